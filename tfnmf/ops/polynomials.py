"""Batches of filter polynomials c₀ + c₁·z⁻¹ + … + cₙ·z⁻ⁿ, stored as [..., n + 1]."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def roots(coefficients: Tensor) -> Tensor:
    """[..., n + 1] → complex128 [..., n]: the eigenvalues of the companion matrices.

    The coefficients must be finite, with c₀ ≠ 0.
    """
    # Many tiny eigenproblems are slow on CUDA, and wait for the host there anyway.
    c = coefficients.cpu().double()
    order = c.shape[-1] - 1
    if order == 0 or c.numel() == 0:
        return coefficients.new_zeros((*c.shape[:-1], order), dtype=torch.complex128)
    below = torch.eye(order - 1, order, dtype=c.dtype, device="cpu").expand(*c.shape[:-1], -1, -1)
    companion = torch.cat([(-c[..., 1:] / c[..., :1])[..., None, :], below], -2)
    return torch.linalg.eigvals(companion).to(coefficients.device)


def from_roots(zs: Tensor) -> Tensor:
    """[..., n] roots, real or in conjugate pairs → the real polynomial with c₀ = 1."""
    c = zs.new_ones((*zs.shape[:-1], 1))
    for z in zs.unbind(-1):
        c = pad(c, (0, 1)) - z[..., None] * pad(c, (1, 0))
    return c.real


def is_stable(coefficients: Tensor) -> Tensor:
    """[..., n + 1] → [...]: whether all roots lie inside the unit circle (Schur-Cohn test)."""
    c = coefficients.detach().double()
    stable = torch.ones_like(c[..., 0], dtype=torch.bool)
    while c.shape[-1] > 1:
        reflection = c[..., -1:] / c[..., :1]
        stable &= reflection[..., 0].abs() < 1
        c = (c - reflection * c.flip(-1))[..., :-1]
    return stable


def minimum_phase(coefficients: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Replace each root z outside the unit circle by 1/conj(z), and make c₀ = 1.

    Returns the new polynomials m [..., n + 1] and the gains g [...] with |c(ω)|² = g·|m(ω)|².
    Both are rounded to `dtype`. Visits the host.
    """
    c = coefficients.double()
    energy = c.square().sum(-1, keepdim=True)
    # A vanishing c₀ is a root at infinity, which a nudge makes finite.
    least = 1e-14 * energy.detach().sqrt()
    head = torch.where(c[..., :1].abs() > least, c[..., :1], least)
    monic = torch.cat([head, c[..., 1:]], -1) / head

    outside = ~is_stable(monic) & monic.isfinite().all(-1)
    zs = roots(monic[outside])
    monic = monic.index_put((outside,), from_roots(zs / zs.abs().square().clamp_min(1)))

    # Rounding can push a root that sits on the circle back over it.
    rounded = monic.to(dtype)
    powers = torch.arange(c.shape[-1], device=c.device, dtype=c.dtype)
    # The test is unsure where several roots are near the circle, so it asks for some room.
    clearance = max(1e-8, 8 * torch.finfo(dtype).eps)
    for margin in (1e-7, 4e-7, 2e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3):
        stable = is_stable(rounded * (1 + clearance) ** powers)[..., None]
        if stable.all():
            break
        rounded = torch.where(stable, rounded, (monic * (1 - margin) ** powers).to(rounded.dtype))

    # Reflection rescales the response evenly, and the response's mean is ‖c‖² (Parseval).
    gain = energy[..., 0] / rounded.double().square().sum(-1)
    return rounded, gain.to(dtype)
