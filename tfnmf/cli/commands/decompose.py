"""tfnmf decompose INPUT... output=DIR"""

from pathlib import Path

from tfnmf.cli.call import Call, Outcome
from tfnmf.corpus.job import Job
from tfnmf.corpus.run import run_job
from tfnmf.inputs.manifests import absolute


def run(call: Call) -> Outcome:
    job = Job(call.recipe(), absolute(call.output), words=tuple(call.settings_words))
    return run_corpus(call, job, call.output / "index.csv")


def run_corpus(call: Call, job: Job, start_here: Path) -> Outcome:
    summary = run_job(
        job,
        call.inputs,
        call.runner(),
        shard=call.shard(),
        overwrite=call.config.overwrite,
        progress=not call.config.quiet,
        exclude=[call.sweep_folder] if call.sweep_folder else [],
    )
    done = [row for row in summary.rows if row.status == "ok"]
    call.say(f"{summary}. See {start_here if done else call.output / 'index.csv'}")
    scores: dict[str, float] = {}
    if done:
        scores = {
            "cost": sum(row.cost or 0 for row in done) / len(done),
            "parameters": round(sum(row.parameters or 0 for row in done) / len(done)),
            "seconds": round(sum(row.fit_seconds or 0 for row in done), 3),
            "files": len(done),
        }
    call.tell_of(summary.failed)
    return Outcome(len(summary.failed), scores, rank_by="cost", higher_is_better=False)
