"""tfnmf learn INPUT... output=FILE"""

from tfnmf.cli.call import Call, Outcome
from tfnmf.corpus.folder import make_folder
from tfnmf.corpus.learning import learn_dictionary
from tfnmf.engine import read_info
from tfnmf.errors import InputError

_UNUSED = ("fit.tol", "fit.restarts", "fit.start", "fit.updates")


def run(call: Call) -> Outcome:
    config = call.config
    if unused := sorted(call.typed_keys.intersection(_UNUSED)):
        raise InputError(
            f"{unused[0]} does not apply to `tfnmf learn`; more learn.passes fit closer"
        )
    recipe = call.recipe()
    _check_output(call)
    dictionary, summary = learn_dictionary(
        call.inputs,
        recipe,
        passes=config.learn.passes,
        batch_frames=config.learn.batch_frames,
        updates=config.fit.n_iter if "fit.n_iter" in call.typed_keys else None,
        device=config.device,
        progress=not config.quiet,
    )
    dictionary.save(call.output, {"command": call.command_line})
    call.say(f"{summary}. Use it with dictionary={call.output}")
    call.tell_of(summary.failed)
    return Outcome(len(summary.failed))


def _check_output(call: Call) -> None:
    """Only an earlier dictionary is replaced unasked, so a slip cannot destroy a recording."""
    output = call.output
    if output.is_dir():
        raise InputError(
            f"{output} is a folder; name a file, such as {output / 'dictionary.safetensors'}"
        )
    if output.exists() and output.stat().st_size and not call.config.overwrite:
        try:
            replaceable = "source" not in read_info(output)
        except InputError:
            replaceable = False
        if not replaceable:
            raise InputError(f"{output} exists and is no dictionary; overwrite=true replaces it")
    make_folder(output.parent)
