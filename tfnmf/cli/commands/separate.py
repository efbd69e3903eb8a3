"""tfnmf separate INPUT... output=DIR"""

from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.commands.decompose import run_corpus
from tfnmf.corpus.job import Job
from tfnmf.corpus.manifests import absolute


def run(call: Call) -> Outcome:
    report = call.config.report
    job = Job(call.recipe(), absolute(call.output), True, report, tuple(call.settings_words))
    return run_corpus(call, job, call.output / ("report.html" if report else "index.csv"))
