"""tfnmf separate INPUT... output=DIR"""

from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.commands import decompose
from tfnmf.corpus.jobs.decompose import Decompose
from tfnmf.corpus.jobs.separate import Separate


def make_job(call: Call) -> Decompose:
    return decompose.make_job(call, Separate)


def run(call: Call) -> Outcome:
    job = make_job(call)
    return decompose.run_files(call, job, call.output / job.front_files[-1])
