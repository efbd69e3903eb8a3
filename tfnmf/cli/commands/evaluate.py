"""tfnmf evaluate DATASET output=DIR"""

from statistics import fmean

from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.commands import evaluate_notes
from tfnmf.cli.requests import check_all_apply, logistics_of, request_of
from tfnmf.corpus.driver import run_job
from tfnmf.corpus.jobs.base import Job, Record
from tfnmf.corpus.jobs.evaluate import Evaluate
from tfnmf.evaluation import tables
from tfnmf.evaluation.scoring import EMPTY
from tfnmf.files import digest
from tfnmf.inputs import absolute

_OF_THE_FIT = ("cost", "parameters", "seconds", "components")


def make_job(call: Call) -> Job:
    return evaluate_notes.make_job(call) if evaluate_notes.is_asked(call) else _of_stems(call)


def _of_stems(call: Call) -> Evaluate:
    name = call.paths.get("score", "false")
    score = {"true": True, "false": False}.get(name.lower(), name)
    request, own = request_of(call, with_score=False), call.settings["evaluate"]
    own = own | call.pick("start", "duration", "channels")
    job = Evaluate(request, call.inputs, absolute(call.output), score=score, **own)
    job = job.with_folder_settings(call.overwrite)
    check_all_apply(call, job.plan)
    return job


def run(call: Call) -> Outcome:
    if evaluate_notes.is_asked(call):
        return evaluate_notes.run(call)
    job, how = _of_stems(call), logistics_of(call)
    summary = run_job(job, how)
    tracks, scores = job.records(job.found([job.output, *how.exclude])[1])
    failed = len(summary.failed)
    if scores and not call.sweep_folder:
        call.say(tables.as_text(tables.means(scores, job.columns), job.columns))
    earlier = f" ({summary.skipped} by an earlier run)" * bool(summary.skipped)
    call.say(
        f"{len(summary.rows) - failed} of {len(summary.rows)} tracks scored{earlier}; "
        f"see {call.output / 'scores.csv'}"
    )
    call.print_failures(summary.failed)
    if not scores:
        return Outcome(failed)
    return _outcome(job, [track for track in tracks if track["status"] == "ok"], scores, failed)


def _outcome(job: Evaluate, tracks: list[Record], scores: list[Record], failed: int) -> Outcome:
    """The job's row in a sweep."""
    overall = [row for row in tables.means(scores, job.columns) if row["source"] == tables.ALL]
    found = {f"{row['grouping']}_{name}": row[name] for row in overall for name in job.columns}
    found |= {name: fmean(track[name] for track in tracks) for name in _OF_THE_FIT}
    for grouping in (row["grouping"] for row in overall):
        empty = {x["track"] for x in scores if (x["grouping"], x["stem"]) == (grouping, EMPTY)}
        found[f"{grouping}_empty_tracks"] = len(empty)
    best = "si_sdr_improvement" if "si_sdr" in job.columns else job.columns[0]
    fits = {track["track"]: {name: track[name] for name in _OF_THE_FIT} for track in tracks}
    plan = job.plan  # A cost is that of one divergence, on one spectrogram of the same audio.
    audio = [job.span, plan.route.name, list(fits)]
    units = digest({"beta": plan.model.beta, "stft": plan.framing.settings(), "audio": audio})
    rows = [row | fits[row["track"]] for row in scores]
    return Outcome(failed, found, f"{overall[0]['grouping']}_{best}", units=units, rows=rows)
