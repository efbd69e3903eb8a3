"""tfnmf learn INPUT... output=FILE"""

import shutil

from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.requests import check_all_apply, request_of
from tfnmf.corpus.jobs.learn import Learn
from tfnmf.engine import read_info
from tfnmf.errors import InputError
from tfnmf.files import make_folder

_UNUSED = ("fit.tol", "fit.restarts", "fit.start", "fit.updates", "fit.compile")


def make_job(call: Call) -> Learn:
    if unused := sorted(call.typed_keys.intersection(_UNUSED)):
        raise InputError(
            f"{unused[0]} does not apply to `tfnmf learn`; more learn.passes fit closer"
        )
    own = call.settings["learn"] | call.pick(
        "device", "root", "start", "duration", "channels", "join"
    )
    checkpoint = call.output.parent / f".{call.output.name}.checkpoints"
    job = Learn(request_of(call), call.inputs, checkpoint=checkpoint, **own)
    check_all_apply(call, job.plan)
    return job


def run(call: Call) -> Outcome:
    job = make_job(call)
    _check_output(call)
    dictionary, summary = job.run(progress=not call.quiet)
    dictionary.save(call.output, {"command": call.command_line})
    shutil.rmtree(str(job.checkpoint), ignore_errors=True)  # with those of abandoned settings
    call.say(f"{summary}. Use it with dictionary={call.output}")
    call.print_failures(summary.failed)
    return Outcome(len(summary.failed))


def _check_output(call: Call) -> None:
    """Only an earlier dictionary is replaced unasked, so a slip cannot destroy a recording."""
    output = call.output
    if output.is_dir():
        raise InputError(
            f"{output} is a folder; name a file, such as {output / 'dictionary.safetensors'}"
        )
    if output.exists() and output.stat().st_size and not call.overwrite:
        try:
            replaceable = "source" not in read_info(output)
        except InputError:
            replaceable = False
        if not replaceable:
            raise InputError(f"{output} exists and is no dictionary; overwrite=true replaces it")
    make_folder(output.parent)
