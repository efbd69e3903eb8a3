"""Exact steps for plain NMF under the squared error."""

import torch
from torch import Tensor

from tfnmf.engine.rule import TINY, Factors, Rule
from tfnmf.engine.tiles import Tiles


def sweep_rows(rows: Tensor, gram: Tensor, target: Tensor, floor: Tensor, first: int) -> Tensor:
    """Lower ½·tr(Xᵀ·gram·X) − tr(Xᵀ·target) by solving for each row of X in turn.

    rows (X), target: [B, K, n]; gram: [B, K, K]. Zeros, and rows before `first`, stay.
    """
    diagonal = gram.diagonal(dim1=1, dim2=2)[..., None] + TINY
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    couplings = (gram / diagonal * (1 - identity)).split(1, 1)
    # A zero gets a target far below it, and its floor is zero too.
    targets = (target / diagonal + (rows.detach().sign() - 1) * 1e30).split(1, 1)
    rows = rows.clone()
    if torch.is_grad_enabled():
        for k in range(first, gram.shape[-1]):
            best = torch.baddbmm(targets[k], couplings[k], rows, alpha=-1)
            rows = rows.slice_scatter(best.relu(), 1, k, k + 1)
    else:
        for best, coupling, place in [*zip(targets, couplings, rows.split(1, 1), strict=True)][
            first:
        ]:
            torch.clamp_min(best.baddbmm_(coupling, rows, alpha=-1), 0, out=place)
    return rows.clamp(min=floor)


def hals_step(factors: Factors, data: Tiles, rule: Rule) -> Factors:
    """β = 2: exact steps for each row of H and then of W (HALS, Cichocki and Phan, 2009)."""
    W, H = factors["templates"].mT, factors["activations"]
    if rule.learns("activations"):
        H = sweep_rows(
            H, W @ W.mT, data.project(W), rule.floor("activations", H), rule.held("activations")
        )
    if rule.learns("templates"):
        W = sweep_rows(
            W, H @ H.mT, data.accumulate(H), rule.floor("templates", W), rule.held("templates", 2)
        )
    return {"templates": W.mT, "activations": H}
