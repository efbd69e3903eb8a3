"""tfnmf evaluate DATASET output=DIR transcribe=true"""

from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.commands import COMMANDS
from tfnmf.cli.commands.transcribe import job_of_kind
from tfnmf.cli.requests import logistics_of
from tfnmf.corpus.driver import run_job
from tfnmf.corpus.folder import read_state
from tfnmf.corpus.jobs.evaluate_notes import EvaluateNotes
from tfnmf.errors import InputError
from tfnmf.evaluation.transcriptions import COLUMNS, Score, summarize

_OWN_KEYS = ("transcribe", "rank_by", "hydra", *COMMANDS["transcribe"].keys)


def is_asked(call: Call) -> bool:
    """By its settings, or by the folder that the call continues."""
    if "transcribe" in call.settings:
        return bool(call.settings["transcribe"])
    stored = {} if call.overwrite else read_state(call.output, "settings.json", required=False)
    return bool(call.pick("instrument", "threshold") or "transcribe" in stored.get("settings", ()))


def make_job(call: Call) -> EvaluateNotes:
    for key in sorted({*call.typed_keys, *call.paths}):
        if key.replace("/", ".").partition(".")[0] not in _OWN_KEYS:
            raise InputError(f"{key}= is for scoring separations, and not transcriptions")
    return job_of_kind(call, EvaluateNotes)


def run(call: Call) -> Outcome:
    job = make_job(call)
    summary = run_job(job, logistics_of(call))
    scores, failed = job.scores([row.factors for row in summary.rows]), len(summary.failed)
    means = summarize(scores)
    if means and not call.sweep_folder:
        call.say(_as_text(means))
    earlier = f" ({summary.skipped} by an earlier run)" * bool(summary.skipped)
    call.say(
        f"{len(summary.rows) - failed} of {len(summary.rows)} tracks scored{earlier}; "
        f"see {call.output / ('scores.csv' if means else 'index.csv')}"
    )
    call.print_failures(summary.failed)
    if not means:
        return Outcome(failed)
    overall = {name: means[-1][name] for name in COLUMNS if name in means[-1]}
    return Outcome(failed, overall, "onset_f1", rows=[row | _weights(row) for row in scores])


def _weights(row: Score) -> Score:
    """A drum's hits are pooled over the tracks, which weighs each track by these counts."""
    true, found = row["true"], row["found"]
    counts = {"f1": true + found, "precision": found, "recall": true}
    return {} if row["source"] == "notes" else {f"onset_{k}_weight": n for k, n in counts.items()}


def _as_text(means: list[Score]) -> str:
    columns = [x for x in (*COLUMNS[:3], "note_f1", "frame_f1") if x in means[0]]
    lines = [f"{'source':<8}{'tracks':>7}" + "".join(f"{name:>17}" for name in columns)]
    for row in means:
        cells = "".join(f"{row[name]:>17.3f}" for name in columns)
        lines.append(f"{row['source']:<8}{row['tracks']:>7}{cells}")
    return "\n".join(lines)
