"""Small symmetric Toeplitz systems, one for each frame. Frames lie on the last axis."""

import torch
from torch import Tensor

_RIDGE = 1e-14  # Just above float64's rounding, it keeps a rank-deficient system solvable.


def toeplitz(lags: Tensor) -> Tensor:
    """[..., n, T] → [..., n, n, T], with entry (i, j) = lags[|i − j|]."""
    size = lags.shape[-2]
    both_sides = torch.cat([lags[..., 1:, :].flip(-2), lags], -2)
    return both_sides.unfold(-2, size, 1).mT.flip(-3)


def toeplitz_product(lags: Tensor, x: Tensor) -> Tensor:
    """Toe(lags)·x, all [..., n, T]."""
    return (toeplitz(lags) * x[..., None, :, :]).sum(-2)


def toeplitz_solve(lags: Tensor, target: Tensor) -> Tensor:
    """Toe(lags)⁻¹·target, all float64 [..., n, T]. It is zero where the lags are."""
    usable = lags[..., :1, :] > 0
    level = lags[..., :1, :].where(usable, 1)
    unit = torch.cat([torch.full_like(level, 1 + _RIDGE), lags[..., 1:, :] / level], -2)
    columns = (target.where(usable, 0) / level).mT[..., None]
    # `solve_ex` is `solve` without the check that would wait for a GPU.
    return torch.linalg.solve_ex(toeplitz(unit).movedim(-1, -3), columns).result[..., 0].mT
