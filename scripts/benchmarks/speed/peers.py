"""The other implementations. Each returns a function that gives its reconstruction, untimed."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torchnmf
from sklearn.decomposition import NMF, non_negative_factorization
from torch import Tensor

from tfnmf.ops.toeplitz import toeplitz

Reconstruction = Callable[[], Any]


def scikit_learn(X: np.ndarray, rank: int, beta: float, n_iter: int, seed: int) -> Reconstruction:
    """Multiplicative updates of X [frames, bins], float32, from a random start."""
    H, W, _ = non_negative_factorization(
        X,
        n_components=rank,
        init="random",
        solver="mu",
        beta_loss=beta,
        max_iter=n_iter,
        tol=0,
        random_state=seed,
    )
    return lambda: (H @ W).T


def scikit_learn_by_default(X: np.ndarray, rank: int, beta: float, seed: int) -> Reconstruction:
    """Only the divergence is set, with the solver that it needs."""
    model = NMF(rank, solver="cd" if beta == 2 else "mu", beta_loss=beta, random_state=seed)
    H = model.fit_transform(X)
    return lambda: (H @ model.components_).T


def torch_nmf(X: Tensor, rank: int, beta: float, n_iter: int, seed: int) -> Reconstruction:
    """X is [frames, bins]."""
    torch.manual_seed(seed)
    model = torchnmf.nmf.NMF(X.shape, rank).to(X.device)
    model.fit(X, beta=beta, tol=-math.inf, max_iter=n_iter)
    return lambda: model().T


def torch_nmfd(V: Tensor, rank: int, frames: int, n_iter: int, seed: int) -> Reconstruction:
    torch.manual_seed(seed)
    model = torchnmf.nmf.NMFD((1, *V.shape), rank, frames).to(V.device)
    model.fit(V[None], beta=1, tol=-math.inf, max_iter=n_iter)
    return lambda: model()[0]


def direct_arma(
    V: Tensor, rank: int, ar_order: int, ma_order: int, n_iter: int, seed: int
) -> Reconstruction:
    """The paper's updates at β = 0.5 on whole [T, R, F] tensors, from a random start.

    It has the safeguards without which they end in NaN: float64 systems, filters of unit norm,
    and dropping a filter step in the frames where it raises the cost. It is spared the roots.
    """
    torch.manual_seed(seed)
    X = V.T.contiguous()
    frames, bins = X.shape
    omega = torch.linspace(0, math.pi, bins, dtype=torch.float64, device=V.device)
    w = torch.rand(rank, bins, device=V.device) + 0.01
    gains = (torch.rand(frames, rank, 1, device=V.device) + 0.01) * X.mean() * 4 / rank
    filters = {
        name: torch.eye(order + 1, device=V.device)[0].repeat(frames, rank, 1)
        for name, order in (("b", ma_order), ("a", ar_order))
    }

    def angles(c: Tensor) -> Tensor:
        return torch.arange(c.shape[-1], device=V.device)[:, None] * omega

    def response(c: Tensor) -> Tensor:
        cos, sin = angles(c).cos().float(), angles(c).sin().float()
        return (c @ cos) ** 2 + (c @ sin) ** 2 + 1e-9 * (c**2).sum(-1, keepdim=True)

    def model(h: Tensor) -> Tensor:
        return (w * gains * h).sum(1, keepdim=True) + 1e-12

    def parts(L: Tensor) -> tuple[Tensor, Tensor]:
        D = L.rsqrt()
        return X[:, None] / L * D, D

    def frame_costs(L: Tensor) -> Tensor:
        return ((X[:, None].sqrt() - L.sqrt()) ** 2 * L.rsqrt()).sum(-1, keepdim=True)

    responses = {name: response(c) for name, c in filters.items()}
    for _ in range(n_iter):
        h = responses["b"] / responses["a"]
        N, D = parts(model(h))
        w = (w * (gains * h * N).sum(0) / (gains * h * D).sum(0)).clamp_min(1e-16)
        N, D = parts(model(h))
        gains = (gains * ((w * h * N).sum(2) / (w * h * D).sum(2))[..., None]).clamp_min(1e-16)
        for name, c in filters.items():
            if c.shape[-1] == 1:
                continue
            h = responses["b"] / responses["a"]
            L, weight = model(h), w * h / responses[name]
            by_n, by_d = (toeplitz((weight * x).double() @ angles(c).cos().T) for x in parts(L))
            left, right = (by_d, by_n) if name == "b" else (by_n, by_d)
            moved = (
                torch.linalg.solve_ex(left, right @ c.double()[..., None]).result[..., 0].float()
            )
            trial = responses | {name: response(moved)}
            fell = frame_costs(model(trial["b"] / trial["a"])) <= frame_costs(L)
            kept = moved.where(fell, c)
            size = kept.norm(dim=-1, keepdim=True)
            filters[name] = kept / size
            responses[name] = trial[name].where(fell, responses[name]) / size**2
            gains = gains * size ** (2 if name == "b" else -2)
    return lambda: model(responses["b"] / responses["a"])[:, 0].T
