"""Temporal continuity and sparseness of activations (Virtanen, 2007).

Each row h of `gains` [..., T] counts over its own n frames, where `valid` is 1, and is zero on
the others. With E = Σ h² and Δ = Σ (h_t − h_(t−1))²:

    continuity = n·Δ/E          sparseness = Σh / √(E/n)
"""

import torch
from torch import Tensor

_TINY = 1e-30


def _totals(gains: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """n, E, Σh and the steps h_t − h_(t−1)."""
    energy = gains.square().sum(-1, keepdim=True) + _TINY
    steps = gains.diff(dim=-1) * valid[..., 1:]
    return valid.sum(-1, keepdim=True), energy, gains.sum(-1, keepdim=True), steps


def penalty(gains: Tensor, valid: Tensor, continuity: float, sparseness: float) -> Tensor:
    """The weighted sum of both penalties for each row, [..., 1]."""
    n, energy, total, steps = _totals(gains, valid)
    roughness = steps.square().sum(-1, keepdim=True)
    return continuity * n * roughness / energy + sparseness * total * (n / energy).sqrt()


def penalty_parts(
    gains: Tensor, valid: Tensor, continuity: float, sparseness: float
) -> tuple[Tensor, Tensor]:
    """The negative and positive parts of the penalty's gradient, each [..., T]."""
    n, energy, total, steps = _totals(gains, valid)
    roughness = steps.square().sum(-1, keepdim=True)
    # The first and last frames are their own neighbours.
    before = torch.cat([gains[..., :1], gains[..., :-1]], -1)
    after = torch.cat([gains[..., :-1] + steps, gains[..., -1:]], -1)
    smooth, sparse = continuity * 2 * n / energy, sparseness * (n / energy).sqrt()
    share = gains / energy
    negative = smooth * (before + after + share * roughness) + sparse * share * total
    return negative, 2 * smooth * gains + sparse
