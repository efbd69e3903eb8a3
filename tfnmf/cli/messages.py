"""Errors as sentences for the user."""

import errno
import sys

from tfnmf.errors import InputError, RunStopped
from tfnmf.terminal import say


def describe(error: BaseException, resume: str = "") -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, RunStopped):
        return f"{error}.{resume}"
    if isinstance(error, OSError) and error.strerror:
        where = f" ({error.filename})" if error.filename else ""
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            return f"the disk is full{where}: {error.strerror}. Free some space.{resume}"
        return f"{error.strerror}{where}"
    return f"{type(error).__name__}: {error} (set TFNMF_TRACEBACK=1 to see where)"


def complain(text: str) -> None:
    say(text, sys.stderr)
