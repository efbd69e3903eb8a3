"""tfnmf separate INPUT... output=DIR"""

from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.commands.decompose import run_corpus
from tfnmf.corpus.job import Job
from tfnmf.inputs.manifests import absolute


def make_job(call: Call) -> Job:
    stems, words = call.stems(), tuple(call.settings_words)
    return Job(call.recipe(stems), absolute(call.output), stems, call.config.report, words)


def run(call: Call) -> Outcome:
    start_here = "report.html" if call.config.report else "index.csv"
    return run_corpus(call, make_job(call), call.output / start_here)
