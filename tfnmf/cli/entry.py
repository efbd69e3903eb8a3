"""From the words of a call to an exit status: 0, 1 if anything failed, 2 for a wrong call.

A run that a signal stopped gives 128 and that signal's number, as a shell would.
"""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from tfnmf import __version__
from tfnmf.cli.arguments import parse_arguments
from tfnmf.cli.commands import COMMANDS, load_command
from tfnmf.cli.help import help_text
from tfnmf.cli.messages import complain, describe
from tfnmf.errors import InputError
from tfnmf.signals import Terminated, sigterm_as_interrupt

_RESUME = " Finished work is kept, and the same command continues from there."


def main(argv: Sequence[str] | None = None) -> int:
    """Run `tfnmf` with these words (by default, the process's) and return the exit status."""
    if argv is None:
        atexit.register(gc.freeze)  # Collecting torch's objects at exit would only delay it.
    words = list(sys.argv[1:] if argv is None else argv)
    resume = _RESUME * any(word in COMMANDS and COMMANDS[word].resumes for word in words[:1])
    with sigterm_as_interrupt():
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
                return _run(words)
        except Terminated:
            return _stop(f"stopped by SIGTERM.{resume}", 128 + signal.SIGTERM)
        except KeyboardInterrupt:
            return _stop(f"interrupted.{resume}", 128 + signal.SIGINT)
        except BrokenPipeError:
            return 1
        except Exception as error:
            if os.environ.get("TFNMF_TRACEBACK"):
                raise
            return _stop(describe(error, resume), 2 if isinstance(error, InputError) else 1)


def _stop(message: str, status: int) -> int:
    complain(f"tfnmf: {message}")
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
            from tfnmf.cli.sweeps.run import sweep

            return int(sweep(arguments, configs).failed > 0)
        if arguments.show_config:
            print(configs.as_yaml(arguments.overrides), end="")
            return 0
        call = configs.call(arguments.overrides)
    return int(load_command(call.command).run(call).failed > 0)
