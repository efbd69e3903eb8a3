"""What the layers need to know of the tracer or the function transform that calls them."""

import torch
from torch import Tensor


def is_vmapped(*tensors: Tensor | None) -> bool:
    """Whether any has an axis that `torch.vmap` hides."""
    if torch.compiler.is_compiling():
        return False
    return any(torch.func.debug_unwrap(x).ndim > x.ndim for x in tensors if isinstance(x, Tensor))


def can_read(x: Tensor) -> bool:
    """Whether a check may look at the values. Off the CPU, that would wait for the device."""
    return x.is_cpu and not (
        torch.compiler.is_compiling() or torch.jit.is_tracing() or is_vmapped(x)
    )
