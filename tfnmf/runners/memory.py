"""How much memory there is to use."""

import errno
import math
import re
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from tfnmf.errors import InputError

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_USABLE_SHARE = 0.8
# torch's words on Linux and on Windows, then those of C++, MKL and CUDA.
_FAILED_ALLOCATION = re.compile(
    "can't allocate memory|not enough memory|bad.alloc|out of memory|ALLOC(ATION)?_FAILED", re.I
)
_LIBRARY_FAILURE = re.compile(
    "CUFFT_INTERNAL_ERROR|CU(BLAS|SOLVER|DNN)_STATUS_(INTERNAL_ERROR|NOT_INITIALIZED)"
)


def usable_memory(device: torch.device) -> int:
    """The default budget in bytes: most of what is free. Asking a GPU leaves a context on it."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return int(_USABLE_SHARE * (torch.cuda.mem_get_info(device)[0] + cached))
    return int(_USABLE_SHARE * min(psutil.virtual_memory().available, _cgroup_limit()))


def _cgroup_limit() -> float:
    """Containers and Slurm jobs are killed at a limit that the machine's figures do not show."""
    limits = [math.inf]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for level in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):  # ValueError: "max"
                        file = Path(f"/sys/fs/cgroup/{controllers}/{level}", name)
                        limits.append(int(file.read_text()))
    return min(limits)


def parse_memory(size: int | str) -> int:
    """Bytes from a number or from text such as 500MB, 4GB or 1.5GiB."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmgt]?)(i?)b?", str(size).lower())
    if not match or float(match[1]) * _UNITS[match[2]] < 1e6:
        raise InputError(f"memory must be a size such as 4GB or 500MB (at least 1MB), not {size!r}")
    unit = 1024 ** list(_UNITS).index(match[2]) if match[3] else _UNITS[match[2]]
    return int(float(match[1]) * unit)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether less work at once, or an emptied cache, may avoid this error."""
    return (
        isinstance(error, MemoryError | torch.OutOfMemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (isinstance(error, RuntimeError) and _FAILED_ALLOCATION.search(str(error)) is not None)
        or is_library_failure(error)
    )


def is_library_failure(error: BaseException) -> bool:
    """CUDA's libraries give these errors both on a broken card and on one that torch has filled."""
    return isinstance(error, RuntimeError) and _LIBRARY_FAILURE.search(str(error)) is not None
