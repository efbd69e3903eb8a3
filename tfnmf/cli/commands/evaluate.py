"""tfnmf evaluate DATASET output=DIR"""

from statistics import fmean

from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.requests import check_all_apply, logistics_of, request_of
from tfnmf.corpus.driver import run_job
from tfnmf.corpus.jobs.evaluate import Evaluate
from tfnmf.evaluation import tables
from tfnmf.inputs import absolute


def make_job(call: Call) -> Evaluate:
    name = call.paths.get("score", "false")
    score = {"true": True, "false": False}.get(name.lower(), name)
    request, own = request_of(call, with_score=False), call.settings["evaluate"]
    own = own | call.pick("start", "duration")
    job = Evaluate(request, call.inputs, absolute(call.output), score=score, **own)
    job = job.with_folder_settings(call.overwrite)
    check_all_apply(call, job.plan)
    return job


def run(call: Call) -> Outcome:
    job, how = make_job(call), logistics_of(call)
    summary = run_job(job, how)
    tracks, scores = job.records(job.found([job.output, *how.exclude])[1])
    means, failed = tables.means(scores, job.columns), len(summary.failed)
    if scores and not call.sweep_folder:
        call.say(tables.as_text(means, job.columns))
    earlier = f" ({summary.skipped} by an earlier run)" * bool(summary.skipped)
    call.say(
        f"{len(summary.rows) - failed} of {len(summary.rows)} tracks scored{earlier}; "
        f"see {call.output / 'scores.csv'}"
    )
    call.print_failures(summary.failed)
    if not scores:
        return Outcome(failed)
    done = [track for track in tracks if track["status"] == "ok"]
    overall = [row for row in means if row["source"] == tables.ALL]
    found = {f"{row['grouping']}_{name}": row[name] for row in overall for name in job.columns}
    found |= {name: fmean(x[name] for x in done) for name in ("cost", "parameters", "seconds")}
    best = "si_sdr_improvement" if "si_sdr" in job.columns else job.columns[0]
    return Outcome(failed, found, f"{overall[0]['grouping']}_{best}")
