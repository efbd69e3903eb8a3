"""tfnmf decompose INPUT... output=DIR"""

import os
from pathlib import Path
from statistics import fmean

from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.commands import COMMANDS
from tfnmf.cli.requests import check_all_apply, logistics_of, request_of
from tfnmf.corpus.driver import run_job
from tfnmf.corpus.jobs.decompose import Decompose
from tfnmf.files import digest
from tfnmf.inputs import absolute

_MOST_NAMED = 20  # inputs in the command that each factor file stores


def make_job(call: Call, kind: type[Decompose] = Decompose) -> Decompose:
    own = call.pick(
        "root", "start", "duration", "channels", "join", *COMMANDS[kind.command].options
    )
    if len(call.inputs) <= _MOST_NAMED:
        own["typed_inputs"] = tuple(str(absolute(os.path.expanduser(x))) for x in call.inputs)
    job = kind(
        request_of(call), call.inputs, absolute(call.output), words=call.settings_words, **own
    )
    job = job.with_folder_settings(call.overwrite)
    check_all_apply(call, job.plan)
    return job


def run(call: Call) -> Outcome:
    return run_files(call, make_job(call), call.output / "index.csv")


def run_files(call: Call, job: Decompose, start_here: Path) -> Outcome:
    summary = run_job(job, logistics_of(call))
    failed, any_done = summary.failed, any(row.status == "ok" for row in summary.iter_rows())
    call.say(f"{summary}. See {start_here if any_done else call.output / 'index.csv'}")
    call.print_failures(failed)
    if not (any_done and call.sweep_folder):  # Only a sweep uses the scores.
        return Outcome(len(failed))
    done = [row for row in summary.rows if row.status == "ok"]
    scores = {
        "cost": fmean(row.cost or 0 for row in done),
        "parameters": round(fmean(row.parameters or 0 for row in done)),
        "seconds": round(sum(row.fit_seconds or 0 for row in done), 3),
        "files": len(done),
    }
    # A cost is that of one divergence, on one spectrogram of the same audio.
    stft = job.plan.stft_at(done[0].sample_rate or 0).settings()
    audio = [job.span, job.plan.task.planes(done[0].channels or 1), len(done)]
    units = digest({"beta": job.plan.model.beta, "stft": stft, "audio": audio})
    columns = ("cost", "parameters", "iterations", "fit_seconds")
    rows = [{"track": row.key} | {name: getattr(row, name) for name in columns} for row in done]
    return Outcome(len(failed), scores, "cost", higher_is_better=False, units=units, rows=rows)
