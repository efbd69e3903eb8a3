"""Work that is larger than its budget of memory: large tensors are kept in files.

Inside a `Spill`, each torch operation with a large result writes it to a mapped file, through
the operation's `out=` form. Such a tensor is like any other, so the same code gives the same
values. A thread keeps handing the mapped pages back to the system's file cache, which can write
them out. Many small tensors are not caught: collect blocks in one tensor, not in a list.

The files have no names, so nothing is left of them however the process ends.
"""

import ctypes
import math
import mmap
import os
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count, zip_longest
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

# The place that torch's manual gives for it, under "Extending torch".
from torch.utils._python_dispatch import TorchDispatchMode

LARGE_BYTES = 2**24
LEAST_BUDGET = LARGE_BYTES

_RELEASE_SECONDS = 0.02
_RELEASES_A_TRIM = 20
_FILLS = {"empty": None, "zeros": 0, "ones": 1}


class Spill:
    """Keeps large CPU tensors within a third of `budget` bytes, and the others in `folder`."""

    def __init__(self, folder: Path, budget: int) -> None:
        self._folder, self._room, self._most = folder, budget // 3, budget // 8
        self._maps = weakref.WeakSet[mmap.mmap]()
        self._lock = threading.Lock()
        self._unused: list[mmap.mmap] = []

    @contextmanager
    def active(self) -> Iterator[None]:
        """For this thread's operations. Its tensors stay valid afterwards."""
        done = threading.Event()

        def keep_releasing() -> None:
            for turn in count(1):
                if done.wait(_RELEASE_SECONDS):
                    return
                self._release_pages()
                if turn % _RELEASES_A_TRIM == 0:
                    _trim_heap()

        thread = threading.Thread(target=keep_releasing, daemon=True)
        thread.start()
        try:
            with _Redirection(self):
                yield
        finally:
            done.set()
            thread.join()
            self._unused.clear()

    def _release_pages(self) -> None:
        with self._lock:
            maps = list(self._maps)
        for mapped in maps if hasattr(mmap, "MADV_DONTNEED") else ():  # Windows does so itself.
            mapped.madvise(mmap.MADV_DONTNEED)

    def has_room(self, size: int) -> bool:
        """No one tensor takes much of the room, which is best spent on passing results."""
        return size < LARGE_BYTES or size <= min(self._room, self._most)

    def count(self, tensor: Tensor) -> None:
        """Take its memory from the room for as long as it lives."""
        storage = tensor.untyped_storage()
        if (size := storage.nbytes()) >= LARGE_BYTES:
            self._room -= size
            weakref.finalize(storage, self._give_back, size)

    def _give_back(self, size: int) -> None:
        self._room += size

    def empty_like(self, layout: Tensor) -> Tensor:
        """A tensor in a file, with the shape, strides and type of one on the meta device."""
        size = layout.untyped_storage().nbytes()
        mapped = next((x for x in self._unused if len(x) == size), None)
        if mapped is None:
            mapped = self._new_map(size)
        else:
            self._unused.remove(mapped)
        view = memoryview(mapped)
        weakref.finalize(view, self._unused.append, mapped)
        storage = torch.frombuffer(view, dtype=torch.uint8).untyped_storage()
        empty = torch.empty(0, dtype=layout.dtype, device="cpu")
        return empty.set_(storage, 0, layout.shape, layout.stride())

    def _new_map(self, size: int) -> mmap.mmap:
        self._unused.clear()
        with tempfile.TemporaryFile(dir=self._folder) as file:
            # Reserved now, since a mapped write to a full disk would kill the process.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                for _ in range(math.ceil(size / LARGE_BYTES)):
                    file.write(bytes(LARGE_BYTES))
                file.flush()
            mapped = mmap.mmap(file.fileno(), size)
        with self._lock:
            self._maps.add(mapped)
        return mapped


def _trim_heap() -> None:
    """Small results that stay between freed tiles can make glibc's heap grow by gigabytes."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class _Redirection(TorchDispatchMode):
    def __init__(self, spill: Spill) -> None:
        super().__init__()
        self._spill = spill

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Nothing is compiled here, and importing the compiler takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not (_allocates(func) and _may_be_large(func, args)):
            return func(*args, **kwargs)
        layouts = _result_layouts(func, args, kwargs)
        if not all(self._spill.has_room(x.untyped_storage().nbytes()) for x in layouts):
            outs = [self._spill.empty_like(layout) for layout in layouts]
            _compute_into(outs, func, args, kwargs)
            return outs[0] if len(outs) == 1 else tuple(outs)
        result = func(*args, **kwargs)
        for tensor in result if isinstance(result, tuple) else (result,):
            self._spill.count(tensor)
        return result


@cache
def _allocates(func: Any) -> bool:
    """Whether its results are all new tensors, and no views."""
    results = func._schema.returns
    is_new = all(str(x.type) == "Tensor" and x.alias_info is None for x in results)
    return bool(results) and is_new and func is not torch.ops.aten._unsafe_view.default


def _may_be_large(func: Any, args: Any) -> bool:
    """A cheap guess, which spares the steps on tiles the search for their results' sizes."""
    tensors: list[Tensor] = []
    for arg, declared in zip(args, func._schema.arguments, strict=False):
        values = arg if isinstance(arg, list | tuple) else (arg,)
        if declared.name == "size":
            return 16 * math.prod(values) >= LARGE_BYTES
        tensors += [value for value in values if isinstance(value, Tensor)]
    axes = zip_longest(*(reversed(x.shape) for x in tensors), fillvalue=1)
    broadcast = math.prod(map(max, axes))  # which also bounds a matrix product
    return 8 * max(broadcast, sum(map(Tensor.numel, tensors))) >= LARGE_BYTES


def _result_layouts(func: Any, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    """The results on the meta device. None are given if their shapes depend on values."""

    def on_meta(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [on_meta(item) for item in value]
        if isinstance(value, Tensor):
            return torch.empty_strided(
                value.shape, value.stride(), dtype=value.dtype, device="meta"
            )
        return value

    options = {name: on_meta(value) for name, value in kwargs.items()}
    if any(x.name == "device" for x in func._schema.arguments):
        options["device"] = torch.device("meta")
    try:
        result = func(*on_meta(args), **options)
    except (RuntimeError, NotImplementedError):
        return []
    layouts = list(result) if isinstance(result, tuple) else [result]
    return layouts if all(x.numel() for x in layouts) else []


def _compute_into(outs: list[Tensor], func: Any, args: Any, kwargs: dict[str, Any]) -> None:
    """The first cases are those whose `out=` form would make the result in memory first."""
    name, out = func.overloadpacket.__name__, outs[0]
    made = name.removeprefix("new_").removesuffix("_like").removesuffix("_strided")
    if made in _FILLS:
        if (value := _FILLS[made]) is not None:
            out.fill_(value)
    elif made == "full":
        out.fill_(args[-1])
    elif name in ("clone", "_to_copy"):
        out.copy_(args[0])
    elif name == "constant_pad_nd" and min(args[1]) >= 0:
        inner = out.fill_(args[2] if len(args) > 2 else 0)
        for axis, before in enumerate(args[1][::2], 1):
            inner = inner.narrow(-axis, before, args[0].shape[-axis])
        inner.copy_(args[0])
    elif found := _out_form(func):
        form, names = found
        form(*args, **kwargs, **dict(zip(names, outs, strict=True)))
    else:
        result = func(*args, **kwargs)
        for place, part in zip(outs, result if len(outs) > 1 else (result,), strict=True):
            place.copy_(part)


@cache
def _out_form(func: Any) -> tuple[Any, list[str]] | None:
    """The overload with the same inputs that writes to given tensors, and their names."""

    def inputs(form: Any) -> list[tuple[str, str]]:
        return [(x.name, str(x.type)) for x in form._schema.arguments if not x.is_out]

    for overload in func.overloadpacket.overloads():
        form = getattr(func.overloadpacket, overload)
        names = [x.name for x in form._schema.arguments if x.is_out]
        if names and inputs(form) == inputs(func):
            return form, names
    return None
