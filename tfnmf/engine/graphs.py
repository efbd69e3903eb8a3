"""A function of nested tensors, recorded as a graph for each shape and given to `torch.compile`.

Recording first leaves the compiler nothing but tensor operations, whatever Python made them.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

MOST_GRAPHS = 64
"""Past so many, a process runs new shapes eagerly."""

_THIN = 8

_graphs: dict[Hashable, Callable[[list[Tensor]], Any]] = {}


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    """function(*arguments). They may be dataclasses, mappings and sequences of tensors."""
    tensors: list[Tensor] = []
    key = (function, _outline(arguments, tensors))
    if key not in _graphs:
        if len(_graphs) >= MOST_GRAPHS:
            return function(*arguments)
        _graphs[key] = _compiled(function, arguments, tensors)
    # The compiler tells inputs apart by their layouts, and by whether any two are one object.
    return _graphs[key]([x.detach().contiguous() for x in tensors])


def _compiled(
    function: Callable[..., Any], arguments: Any, tensors: list[Tensor]
) -> Callable[[list[Tensor]], Any]:
    from torch.fx.experimental.proxy_tensor import make_fx  # It takes a second to import.

    results = []

    def flat(*inputs: Tensor) -> list[Tensor]:
        outputs: list[Tensor] = []
        results.append(function(*_filled(arguments, iter(inputs))))
        _outline(results[-1], outputs)
        return [x.contiguous() for x in outputs]

    # Under autograd, steps reuse no memory, which leaves that to the compiler.
    with torch.inference_mode(False), torch.enable_grad():
        examples = [x.new_empty(x.shape) for x in tensors]
        graph = make_fx(flat, {torch.ops.aten.bmm.default: _thin_product}, "fake")(*examples)
    # No CUDA graphs: torch replays them from one thread only, and a fit may run in any.
    fast = torch.compile(graph, fullgraph=True, dynamic=False)
    result = results.pop()
    arguments = None  # The graph is kept for good, and the data must not be.
    return lambda inputs: _filled(result, iter(fast(*inputs)))


def _thin_product(a: Tensor, b: Tensor) -> Any:
    """A product with very few terms or rows, written out so that it fuses with its neighbours."""
    thin = _THIN if a.dtype == torch.float64 else 1  # In float32 the libraries are faster.
    if a.shape[2] <= thin:
        first, *others = (a[:, :, k, None] * b[:, None, k] for k in range(a.shape[2]))
        return sum(others, first)
    if a.shape[1] <= thin:
        return torch.stack([(row[..., None] * b).sum(1) for row in a.unbind(1)], 1)
    return NotImplemented


def _outline(value: Any, tensors: list[Tensor]) -> Any:
    """All of `value` but its tensors' contents. Those are appended to `tensors`."""
    if isinstance(value, Tensor):
        tensors.append(value)
        return value.shape, value.dtype, value.device
    if is_dataclass(value):
        return type(value), _outline([getattr(value, f.name) for f in fields(value)], tensors)
    if isinstance(value, Mapping):
        return tuple((name, _outline(value[name], tensors)) for name in sorted(value))
    if isinstance(value, list | tuple):
        return tuple(_outline(part, tensors) for part in value)
    return value


def _filled(value: Any, tensors: Iterator[Tensor]) -> Any:
    """A copy of `value` with other tensors, in the order of `_outline`."""
    if isinstance(value, Tensor):
        return next(tensors)
    if is_dataclass(value) and not isinstance(value, type):
        parts = {f.name: _filled(getattr(value, f.name), tensors) for f in fields(value)}
        return replace(value, **parts)
    if isinstance(value, Mapping):
        return {name: _filled(value[name], tensors) for name in sorted(value)}
    if isinstance(value, list | tuple):
        return type(value)(_filled(part, tensors) for part in value)
    return value
