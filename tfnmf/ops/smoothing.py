"""Medians and moving means."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad


def median_of(tensors: Sequence[Tensor]) -> Tensor:
    """Of a few tensors, element by element; of an even number, the lower of the middle two.

    In deterministic mode, CUDA refuses `torch.median` along an axis.
    """
    left = list(tensors)
    for _ in range(len(left) // 2):
        highest = left.pop()
        for index, other in enumerate(left):
            left[index], highest = torch.minimum(other, highest), torch.maximum(other, highest)
    return reduce(torch.maximum, left)


def moving_mean(x: Tensor, reach: int) -> Tensor:
    """Of x [..., T], over up to `reach` frames on each side.

    Sums of 1, 2, 4, … frames make up the window. Pooling would add every frame of it anew, and
    differences of a running sum would lose a quiet passage that follows a loud one.
    """
    frames, width = x.shape[-1], 2 * reach + 1
    runs, total, first = pad(x, (reach, reach)), torch.zeros_like(x), 0
    for bit in range(width.bit_length()):
        if width >> bit & 1:
            total += runs[..., first : first + frames]
            first += 1 << bit
        runs = runs[..., : -(1 << bit)] + runs[..., 1 << bit :]
    times = torch.arange(frames, device=x.device)
    return total.div_(times.clamp_max(reach) + times.flip(0).clamp_max(reach) + 1)
