"""Batches of small symmetric Toeplitz systems."""

import torch
from torch import Tensor


def toeplitz(lags: Tensor) -> Tensor:
    """[..., n] → [..., n, n], with entry (i, j) = lags[|i − j|]."""
    mirrored = torch.cat([lags[..., 1:].flip(-1), lags], -1)
    return mirrored.unfold(-1, lags.shape[-1], 1).flip(-1)


def toeplitz_step(left: Tensor, right: Tensor, x: Tensor) -> Tensor:
    """Toe(left)⁻¹ · Toe(right) · x, all [..., n]. Where that is not finite, x stays.

    Computed as x + Toe(left)⁻¹ · Toe(right − left) · x: the same, but exact at a fixed point
    however ill-conditioned the system is.
    """
    usable = left[..., :1] > 0
    level = torch.where(usable, left[..., :1], 1)
    change = toeplitz(torch.where(usable, right - left, 0) / level) @ x[..., None]
    # The ridge, just above float64's rounding, keeps an empty or rank-deficient system solvable.
    ridge = 1e-14 * torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    moved = x + torch.linalg.solve_ex(toeplitz(left / level) + ridge, change).result[..., 0]
    return torch.where(moved.isfinite().all(-1, keepdim=True), moved, x)
