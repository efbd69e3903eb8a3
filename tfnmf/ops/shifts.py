"""Shifted copies along the last axis, and the adjoint that sums them back."""

from torch import Tensor
from torch.nn.functional import pad


def shifted(x: Tensor, count: int) -> Tensor:
    """[..., n] → [..., count, n], with out[τ, k] = x[k − τ]; what passes the edge drops out."""
    return pad(x, (count - 1, 0)).unfold(-1, x.shape[-1], 1).flip(-2)


def unshifted(y: Tensor) -> Tensor:
    """[..., count, n] → [..., n], with out[k] = Σ_τ y[τ, k + τ]."""
    count, n = y.shape[-2:]
    # Read back with rows one entry longer, row τ starts τ entries further on.
    flat = pad(y, (0, count, 0, 1)).flatten(-2)[..., : count * (n + count + 1)]
    return flat.unflatten(-1, (count, n + count + 1))[..., :n].sum(-2)
