"""From the words of a call to an exit status: 0, 1 if anything failed, 2 for a wrong call."""

import atexit
import errno
import gc
import os
import sys
from collections.abc import Sequence

from tfnmf import __version__
from tfnmf.cli.arguments import parse_arguments
from tfnmf.cli.commands import load_command
from tfnmf.cli.help import help_text
from tfnmf.errors import InputError
from tfnmf.terminal import printable

_RESUME = " Finished files are kept, and the same command continues from there."


def main(argv: Sequence[str] | None = None) -> int:
    """Run `tfnmf` with these words (by default, the process's) and return the exit status."""
    if argv is None:
        atexit.register(gc.freeze)  # Collecting torch's objects at exit would only delay it.
    words = list(sys.argv[1:] if argv is None else argv)
    resume = _RESUME if words[:1] in (["decompose"], ["separate"]) else ""
    try:
        return _run(words)
    except KeyboardInterrupt:
        return _stop(f"interrupted.{resume}", 130)
    except BrokenPipeError:
        return 1
    except Exception as error:
        if os.environ.get("TFNMF_TRACEBACK"):
            raise
        return _stop(describe(error, resume), 2 if isinstance(error, InputError) else 1)


def describe(error: BaseException, resume: str = "") -> str:
    """An error as a sentence for the user."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        where = f" ({error.filename})" if error.filename else ""
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            return f"the disk is full{where}: {error.strerror}. Free some space.{resume}"
        return f"{error.strerror}{where}"
    return f"{type(error).__name__}: {error} (set TFNMF_TRACEBACK=1 to see where)"


def _stop(message: str, status: int) -> int:
    print(printable(f"tfnmf: {message}"), file=sys.stderr)
    return status


def _run(words: list[str]) -> int:
    if words[:1] in (["--version"], ["-V"]):
        print(f"tfnmf {__version__}")
        return 0
    arguments = parse_arguments(words)
    if arguments.help:
        print(help_text(arguments.command))
        return 0 if words else 2

    # Imported late, so that help and plain mistakes wait for neither Hydra nor torch.
    from tfnmf.cli.compose import composer

    with composer(arguments) as configs:
        if arguments.multirun:
            from tfnmf.cli.sweep import sweep

            return int(sweep(arguments, configs).failed > 0)
        if arguments.show_config:
            print(configs.as_yaml(arguments.overrides), end="")
            return 0
        call = configs.call(arguments.overrides)
    return int(load_command(call.command).run(call).failed > 0)
