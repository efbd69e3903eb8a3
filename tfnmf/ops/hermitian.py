"""Small Hermitian matrices as real vectors, so that sums over frames are real matrix products.

A is packed as Re A + Im A, flattened. One part is symmetric and the other antisymmetric, so nothing
is lost, and the dot product of two packed matrices is tr(A·B).
"""

import math

import torch
from torch import Tensor


def exact_matmul(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, in double precision while the host program lets torch round to TF32 or bfloat16.

    Products of packed matrices need it: their terms cancel, and what is left tells sources apart.
    """
    settings = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    if a.is_mps or all(x.fp32_precision in ("none", "ieee") for x in settings):
        return a @ b
    double = torch.promote_types(a.dtype, torch.float64)
    return (a.to(double) @ b.to(double)).to(a.dtype)


def pack(A: Tensor) -> Tensor:
    """[..., M, M] → [..., M²]."""
    return (A.real + A.imag).flatten(-2)


def unpack(vector: Tensor) -> Tensor:
    """[..., M²] → complex [..., M, M]."""
    half = vector.unflatten(-1, (math.isqrt(vector.shape[-1]), -1)) / 2
    return torch.complex(half + half.mT, half - half.mT)


def outer_products(x: Tensor) -> Tensor:
    """x·xᴴ for each column of x [..., M, t], packed: [..., M², t]."""
    a, b = x.real.contiguous(), x.imag.contiguous()
    products = a.unsqueeze(-2) * (a - b).unsqueeze(-3)
    return products.addcmul_(b.unsqueeze(-2), (a + b).unsqueeze(-3)).flatten(-3, -2)


def squared(x: Tensor) -> Tensor:
    """|x|², without the square root of `abs`."""
    return torch.addcmul(x.real.square(), x.imag, x.imag)


def identity(like: Tensor) -> Tensor:
    """I [M, M], for matrices [..., M, M]."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def mean_diagonal(A: Tensor) -> Tensor:
    """tr A / M, [..., 1, 1]."""
    return A.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]


def inverse(A: Tensor) -> Tensor:
    """A⁻¹, without the check that would wait for the device."""
    return torch.linalg.inv_ex(A).inverse


def inverse_and_log_det(A: Tensor) -> tuple[Tensor, Tensor]:
    """Of positive definite matrices [..., M, M], by Gauss-Jordan elimination.

    They need no pivoting, so all matrices go through each step together. For a few channels that is
    several times as fast as LAPACK, which takes them one by one.
    """
    work = A.movedim((-2, -1), (0, 1)).clone(memory_format=torch.contiguous_format)
    log_det = torch.zeros_like(work[0, 0].real)
    for k, unit in enumerate(identity(A)):
        column = work[:, k].clone()
        work[:, k] = unit.view(-1, *[1] * log_det.ndim)
        row = work[k] * column[k].real.reciprocal()
        work.addcmul_(column[:, None], row, value=-1)[k] = row
        log_det += column[k].real.log()
    return work.movedim((0, 1), (-2, -1)), log_det


def iterative_projection(Q: Tensor, U: Tensor) -> Tensor:
    """One sweep of iterative projection (Ono, 2011), which lowers Σ_m q_mᴴ·U_m·q_m − log|det Q|².

        q = (Q·U_m)⁻¹·e_m        row m of Q ← qᴴ / sqrt(qᴴ·U_m·q)

    Q: [..., M, M]. U: [..., M, M, M], with m first.
    """
    Q = Q.clone()
    for m, (covariance, unit) in enumerate(zip(U.unbind(-3), identity(Q), strict=True)):
        q = torch.linalg.solve_ex(Q @ covariance, unit.expand(Q.shape[:-1])).result
        power = (q.conj()[..., None] * covariance * q[..., None, :]).sum((-2, -1)).real
        Q[..., m, :] = q.conj() * power.rsqrt()[..., None]
    return Q
