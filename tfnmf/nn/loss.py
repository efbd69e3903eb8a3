"""The β-divergence as a loss."""

import torch
from torch import Tensor, nn

from tfnmf.engine.inputs import as_tensor
from tfnmf.engine.settings import one_of, real_number
from tfnmf.engine.tiles import FLOOR
from tfnmf.errors import InputError
from tfnmf.nn.padding import item_lengths
from tfnmf.nn.transforms import can_read
from tfnmf.ops.divergence import beta_divergence

REDUCTIONS = ("mean", "sum", "item", "none")


class BetaDivergence(nn.Module):
    """d(target | estimate) between non-negative tensors [..., F, T], in at least float32.

    As in a fit, 1e-12 of each item's mean target is added to both, so that silence has a finite
    loss and gradient.

    Args:
        beta: 2 is half the squared error, 1 Kullback-Leibler, 0 Itakura-Saito.
        reduction: the "mean" or "sum" over observed entries, each "item"'s sum [...] (which is
            a fit's `cost`), or "none".
    """

    def __init__(self, beta: float = 1.0, reduction: str = "mean") -> None:
        super().__init__()
        one_of("reduction", reduction, REDUCTIONS)
        self.beta, self.reduction = real_number("beta", beta, -10, 10), reduction

    def forward(
        self,
        estimate: Tensor,
        target: Tensor,
        mask: Tensor | None = None,
        lengths: Tensor | None = None,
    ) -> Tensor:
        """`mask` (true = observed) broadcasts to the target; `lengths` [...] hides padding."""
        estimate, target = as_tensor("estimate", estimate), as_tensor("target", target)
        if estimate.shape != target.shape or estimate.device != target.device:
            raise InputError(
                f"expected an estimate like the target, {list(target.shape)} on {target.device}, "
                f"got {list(estimate.shape)} on {estimate.device}"
            )
        if estimate.is_complex() or target.is_complex():
            raise InputError("the divergence compares magnitudes or powers: take .abs() first")
        seen = _observed(target, mask, lengths)
        result = torch.promote_types(torch.result_type(estimate, target), torch.float32)
        # Outside this range of β, powers of the floor overflow float32.
        working = result if 0 <= self.beta <= 3 else torch.float64
        V, L = (x.to(working).where(seen, 0) for x in (target, estimate))
        if can_read(V) and can_read(L):
            for name, values in (("target", V), ("estimate", L)):
                if (values < 0).any():
                    raise InputError(
                        f"expected a non-negative {name}, got {float(values.detach().min()):.4g}; "
                        "the divergence compares magnitudes or powers, not decibels"
                    )

        item = tuple(range(max(V.ndim - 2, 0), V.ndim))
        mean = V.detach().sum(item, keepdim=True) / seen.sum(item, keepdim=True).clamp_min(1)
        scale = mean.where(mean > 0, 1)
        costs = beta_divergence(V / scale + FLOOR, L / scale + FLOOR, self.beta) * scale**self.beta
        costs = costs.where(seen, 0)
        if self.reduction == "item":
            costs = costs.sum(item)
        elif self.reduction != "none":
            costs = costs.sum() / (seen.sum().clamp_min(1) if self.reduction == "mean" else 1)
        return costs.to(result)

    def extra_repr(self) -> str:
        return f"beta={self.beta}, reduction={self.reduction!r}"


def _observed(target: Tensor, mask: Tensor | None, lengths: Tensor | None) -> Tensor:
    seen = torch.ones((), dtype=torch.bool, device=target.device).expand(target.shape)
    if mask is not None:
        mask = as_tensor("mask", mask)
        fits = all(m in (1, t) for m, t in zip(mask.shape[::-1], target.shape[::-1], strict=False))
        if mask.dtype != torch.bool or mask.ndim > target.ndim or not fits:
            raise InputError(
                f"expected a boolean mask that broadcasts to {list(target.shape)}, "
                f"got {mask.dtype} {list(mask.shape)}"
            )
        seen = seen & mask.to(target.device)
    if lengths is not None:
        ends = item_lengths(lengths, target)[..., None, None]
        seen = seen & (torch.arange(target.shape[-1], device=target.device) < ends)
    return seen
