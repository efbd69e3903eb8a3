"""What an error in a worker means: a failed item, another attempt, or the end of the run."""

import errno
from pathlib import Path

import torch

from tfnmf.corpus.batching import Item
from tfnmf.corpus.results import RETRY, Row
from tfnmf.errors import CannotCompile
from tfnmf.runners.base import DeviceFailed
from tfnmf.runners.devices import first_sentence, is_device_failure
from tfnmf.runners.memory import is_library_failure, is_out_of_memory

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


def failure_row(item: Item, error: Exception, output: Path) -> Row:
    """The row of an item that met this error. What would fail every item is raised instead.

    An item that runs short of memory, in any stage, is sent back once, to be done by itself.
    """
    if isinstance(error, OSError) and error.errno in _DISK_ERRORS:
        raise OSError(error.errno, error.strerror, str(output)) from None
    if is_device_failure(error) or isinstance(error, CannotCompile):
        raise error
    if not is_out_of_memory(error):
        return Row.failure(item.source, error)
    torch.cuda.empty_cache()
    if not item.is_retry:
        return Row.of(item.source, RETRY)
    if is_library_failure(error):
        raise DeviceFailed(first_sentence(error)) from None
    return Row.failure(item.source, f"out of memory even alone; {item.remedy}")
