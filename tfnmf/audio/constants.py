"""Windows, filterbanks and kernels, sent to each device once: an upload waits for the device."""

from collections.abc import Callable, Hashable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

Maker = Callable[..., np.ndarray]


def uploaded(values: Tensor, device: torch.device) -> Tensor:
    """`values` on a device. From pinned memory, the copy does not wait for queued work."""
    if values.is_cpu and device.type == "cuda":
        return values.contiguous().pin_memory().to(device, non_blocking=True)
    return values.to(device)


def constant(like: Tensor, make: Maker, *arguments: Hashable) -> Tensor:
    """`make(*arguments)` with the device and the dtype of `like`. It is cached: never modify it."""
    if _is_tracing():
        return torch.tensor(make(*arguments), dtype=like.dtype, device=like.device)
    return _cached_constant(like.device, like.dtype, make, *arguments)


def _is_tracing() -> bool:
    """Whether new tensors are a tracer's placeholders, which must not meet the cache's."""
    is_recorded = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return is_recorded or type(torch.empty(0, device="cpu")) is not Tensor


@lru_cache(maxsize=32)
def _cached_constant(
    device: torch.device, dtype: torch.dtype, make: Maker, *arguments: object
) -> Tensor:
    with torch.inference_mode(False):  # A later call may need gradients.
        return uploaded(torch.tensor(make(*arguments), dtype=dtype, device="cpu"), device)
