"""Exact coordinate steps for the squared error (hierarchical alternating least squares)."""

import torch
from torch import Tensor

from tfnmf.engine.rule import TINY, Factors, Rule
from tfnmf.engine.tiles import Tiles


def _sweep_rows(rows: Tensor, gram: Tensor, target: Tensor, floor: Tensor, first: int) -> Tensor:
    """Lower ½·tr(Xᵀ·gram·X) − tr(Xᵀ·target) by solving for each row of X in turn.

    rows (X), target, floor: [B, K, n]; gram: [B, K, K]. Zeros, and rows before `first`, stay.
    """
    diagonal = gram.diagonal(dim1=1, dim2=2)[..., None] + TINY
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    couplings = (gram / diagonal * (1 - identity)).split(1, 1)
    targets = (target / diagonal).split(1, 1)
    lows, highs = floor.split(1, 1), (rows.detach().sign() * 1e30).split(1, 1)
    rows = rows.clone()
    for k in range(first, gram.shape[-1]):
        best = torch.baddbmm(targets[k], couplings[k], rows, alpha=-1).clamp(lows[k], highs[k])
        if torch.is_grad_enabled():
            rows = rows.clone()
        rows[:, k : k + 1] = best
    return rows


def least_squares_step(factors: Factors, data: Tiles, rule: Rule) -> Factors:
    """One sweep over the activations and one over the templates of plain NMF at β = 2."""
    W, H = factors["templates"].mT, factors["activations"]
    if rule.learns("activations"):
        H = _sweep_rows(
            H, W @ W.mT, data.project(W), rule.floor("activations", H), rule.held("activations")
        )
    if rule.learns("templates"):
        W = _sweep_rows(
            W, H @ H.mT, data.accumulate(H), rule.floor("templates", W), rule.held("templates", 2)
        )
    return {"templates": W.mT, "activations": H}
