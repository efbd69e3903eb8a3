"""The β-divergence, the two parts of its gradient, and the bound behind the updates."""

import torch
from torch import Tensor


def beta_divergence(
    V: Tensor, L: Tensor, beta: float, out: tuple[Tensor | None, Tensor | None] = (None, None)
) -> Tensor:
    """d(V|L) = (V^β + (β−1)·L^β − β·V·L^(β−1)) / (β(β−1)) for each positive entry.

    β = 0 and 1 are its limits. `out` lends two buffers of L's shape, which may be overwritten.
    """
    first, second = out
    if beta == 2:
        return torch.mul(torch.square(torch.sub(V, L, out=first), out=first), 0.5, out=first)
    if beta not in (0, 0.5, 1):
        # Near the limits the three terms cancel, and float32 would leave only noise.
        wide = torch.float64 if min(abs(beta), abs(beta - 1)) < 0.1 else L.dtype
        v, model = V.to(wide), L.to(wide)
        terms = v**beta + model ** (beta - 1) * ((beta - 1) * model - beta * v)
        return (terms / (beta * (beta - 1))).to(L.dtype)

    # Written in r = V/L, so that rounding shrinks as the fit gets closer.
    if beta == 0.5:  # 2·L·(√r − 1)² / √L
        gap = torch.sub(torch.rsqrt(torch.div(L, V, out=first), out=first), 1, out=first)
        weight = torch.mul(torch.rsqrt(L, out=second), L, out=second)
        return torch.mul(torch.mul(torch.square(gap, out=first), weight, out=first), 2, out=first)
    ratio = torch.div(V, L, out=first)
    log = torch.log(ratio, out=second)
    if beta == 0:  # (r − 1) − log r
        return torch.sub(torch.sub(ratio, 1, out=first), log, out=first)
    log = torch.mul(log, V, out=second)  # V·log r − L·(r − 1)
    return torch.addcmul(log, L, torch.sub(ratio, 1, out=first), value=-1, out=first)


def gradient_parts(
    V: Tensor, L: Tensor, beta: float, out: tuple[Tensor | None, Tensor | None] = (None, None)
) -> tuple[Tensor, Tensor | None]:
    """N = V·L^(β−2) and D = L^(β−1), so that ∂d/∂L = D − N. D is None where it is 1 (β = 1).

    `out` lends the buffers of N and D; D's may be L itself.
    """
    for_n, for_d = out
    if beta == 2:
        return V, L
    if beta == 1:
        return torch.div(V, L, out=for_d), None
    ratio = torch.div(V, L, out=for_n)
    if beta == 0:
        D = torch.reciprocal(L, out=for_d)
    elif beta == 0.5:
        D = torch.rsqrt(L, out=for_d)
    else:
        D = torch.pow(L, beta - 1, out=for_d)
    return torch.mul(ratio, D, out=for_n), D


def bound_orders(beta: float) -> tuple[float, float]:
    """The powers p and q of the bound in `cost_bound`."""
    return max(beta, 1), min(beta - 1, 1)


def safe_exponent(beta: float) -> float:
    """γ = 1/(p − q): with it, θ·(negative/positive)^γ minimises the bound."""
    p, q = bound_orders(beta)
    return 1 / (p - q)


def power_log(x: Tensor, order: float) -> Tensor:
    """(x^order − 1) / order, which is log x at order 0."""
    return x.log() if order == 0 else (x**order - 1) / order


def cost_bound(growth: Tensor, negative: Tensor, positive: Tensor, beta: float) -> Tensor:
    """An upper bound, per unit of θ, on the change in cost when θ is multiplied by `growth`.

        positive·(growth^p − 1)/p − negative·(growth^q − 1)/q

    It is a sum over entries, so each entry of θ can be judged alone.
    """
    p, q = bound_orders(beta)
    return positive * power_log(growth, p) - negative * power_log(growth, q)
