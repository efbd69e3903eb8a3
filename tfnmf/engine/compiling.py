"""When a model's steps are compiled, and the sizes that let many fits share a compiled step."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from time import monotonic
from typing import TYPE_CHECKING, Any, TypeVar

import torch

from tfnmf.engine import graphs
from tfnmf.errors import CannotCompile

if TYPE_CHECKING:
    from tfnmf.engine.model import Model
    from tfnmf.engine.tiles import Tiles

Result = TypeVar("Result")

PATIENCE = {"cpu": 300.0, "cuda": 120.0}
"""The seconds that "auto" spends on fits of one kind before it expects compiling to repay."""

_spent: dict[tuple[str, int, str], float] = defaultdict(float)
_failed: set[str] = set()  # kinds of device on which "auto" has given up


@dataclass(frozen=True)
class _Session:
    kind: type["Model"]
    device: str
    required: bool
    from_start: bool
    began: float

    @property
    def is_on(self) -> bool:
        due = self.from_start or monotonic() - self.began > PATIENCE[self.device]
        return self.required or (due and self.device not in _failed)


_session: ContextVar[_Session | None] = ContextVar("compiling", default=None)


@contextmanager
def session(model: "Model", V: torch.Tensor, option: bool | str) -> Iterator[None]:
    """Within it, `fused` follows the `compile` option for this model's fit of V [B, F, T]."""
    device, current = V.device.type, None
    work = (repr(model), V.shape[1], device)
    if option is True and not model.compiled_on:
        warnings.warn(f"compile is ignored: model {model.name} has no compiled steps", stacklevel=2)
    elif option is True or (option == "auto" and device in model.compiled_on):
        from_start = option is True or _spent.get(work, 0) > PATIENCE[device]
        current = _Session(type(model), device, option is True, from_start, monotonic())
    token = _session.set(current)
    try:
        yield
    finally:
        _session.reset(token)
        if current:
            _spent[work] += monotonic() - current.began


def is_on() -> bool:
    """Whether steps are being compiled, so that a new shape is costly."""
    current = _session.get()
    return current is not None and current.is_on


def bucket(size: int) -> int:
    """`size`, or while compiling the least of 1, 2, 3, 4, 6, 8, 12, 16, … that holds it."""
    if not is_on():
        return size
    step = 1 << max((size - 1).bit_length() - 2, 0)
    return -(-size // step) * step


def fused(function: Callable[..., Result], model: "Model", data: "Tiles", *others: Any) -> Result:
    """function(model, data, *others), compiled if that is due and the data is one tile.

    The function must read no values on the host, change no argument, and work under autograd.
    """
    current = _session.get()
    if not (current and current.is_on and isinstance(model, current.kind)) or len(data.values) > 1:
        return function(model, data, *others)
    # What is known of the lengths would make each length a new graph.
    any_lengths = replace(data, longest=data.frames, ragged=True, _buffers={})
    token = _session.set(None)  # What the function calls becomes part of its graph.
    try:
        return graphs.run(function, model, any_lengths, *others)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        # A fault of the step itself, or of the device, is raised here as it is.
        result = function(model, data, *others)
        cause = next(iter(str(error).strip().splitlines()), type(error).__name__)
        if current.required:
            needs = "a C++ compiler" + " and Triton" * (current.device == "cuda")
            raise CannotCompile(
                f"cannot compile the fit on {current.device} ({cause}). That needs {needs}; "
                "to go without, set fit.compile=false, or compile=False in Python"
            ) from error
        _failed.add(current.device)
        return result
    finally:
        _session.reset(token)
