"""Shifted copies along the last axis, and the adjoint that sums them back."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def shifted(x: Tensor, count: int) -> Tensor:
    """[..., n] → [..., count, n], with out[τ, k] = x[k − τ]; what passes the edge drops out."""
    if count == 1:
        return x[..., None, :]
    if isinstance(n := x.shape[-1], torch.SymInt):  # `unfold` would fix a graph's free length.
        return torch.stack([pad(x, (shift, 0)).narrow(-1, 0, n) for shift in range(count)], -2)
    backwards = torch.arange(count - 1, -1, -1, device=x.device)
    return pad(x, (count - 1, 0)).unfold(-1, n, 1).index_select(-2, backwards)


def unshifted(y: Tensor) -> Tensor:
    """[..., count, n] → [..., n], with out[k] = Σ_τ y[τ, k + τ]."""
    count, n = y.shape[-2:]
    if count == 1:
        return y[..., 0, :]
    # Read back with rows one entry longer, row τ starts τ entries further on.
    flat = pad(y, (0, count, 0, 1)).flatten(-2)[..., : count * (n + count + 1)]
    return flat.unflatten(-1, (count, n + count + 1))[..., :n].sum(-2)
