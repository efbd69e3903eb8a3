"""Small symmetric Toeplitz systems, one for each frame. Frames lie on the last axis."""

import torch
from torch import Tensor

_RIDGE = 1e-14  # Just above float64's rounding, it keeps a rank-deficient system solvable.


def toeplitz(lags: Tensor) -> Tensor:
    """[..., n, T] → [..., n, n, T], with entry (i, j) = lags[|i − j|]."""
    index = torch.arange(lags.shape[-2], device=lags.device)
    return lags[..., (index[:, None] - index).abs(), :]


def toeplitz_solve(lags: Tensor, target: Tensor) -> Tensor:
    """Toe(lags)⁻¹·target, all float64 [..., n, T]. It is zero where the lags are.

    By Gauss-Jordan elimination, which needs no pivoting for a positive definite matrix. Unlike a
    library's solver, it runs along the frames, and a compiler can fuse it.
    """
    usable = lags[..., :1, :] > 0
    level = lags[..., :1, :].where(usable, 1)
    unit = torch.cat([torch.full_like(level, 1 + _RIDGE), lags[..., 1:, :] / level], -2)
    rows = torch.cat([toeplitz(unit), (target.where(usable, 0) / level)[..., None, :]], -2)
    for _ in range(lags.shape[-2]):
        # The first column is cleared and dropped, and its row goes to the bottom.
        pivot = rows[..., :1, 1:, :] / rows[..., :1, :1, :]
        others = torch.addcmul(rows[..., 1:, 1:, :], rows[..., 1:, :1, :], pivot, value=-1)
        rows = torch.cat([others, pivot], -3)
    return rows[..., 0, :]


def toeplitz_move(left: Tensor, right: Tensor, x: Tensor) -> Tensor:
    """Toe(left)⁻¹·Toe(right)·x − x, all [..., n, T].

    Computed as Toe(left)⁻¹·Toe(right − left)·x: the same, but exact at a fixed point however
    ill-conditioned the system is.
    """
    return toeplitz_solve(left, (toeplitz(right - left) * x[..., None, :, :]).sum(-2))
