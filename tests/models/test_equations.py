"""One plain step of each model against autograd and against its equations, written out slowly."""

import itertools
import math

import numpy as np
import pytest
import torch
from sklearn.decomposition import non_negative_factorization
from torchnmf.nmf import NMFD

import tfnmf
from tests.models.cases import (
    CASES,
    assert_near,
    at_beta,
    data,
    divergence,
    gamma,
    literal_spectrogram,
    observed,
    power_response,
    random_factors,
)

BINS, FRAMES = 12, 9
V = data(BINS, FRAMES, dtype=torch.float64)
V /= V.mean()
betas = pytest.mark.parametrize("beta", [0, 0.5, 1, 1.5, 2, 3])


def updated(model, factors, *names, mask=None):
    """The model after a step in which only `names` move."""
    fixed = {k: v for k, v in factors.items() if k not in names}
    return model.fit(
        V, n_iter=1, updates="plain", init=factors, fixed=fixed, mask=mask
    ).reconstruct()


def parts(model, factors):
    L = literal_spectrogram(model, factors)
    return V * L ** (model.beta - 2), L ** (model.beta - 1)


LINEAR = [
    (case, name)
    for case, model in CASES.items()
    if "-" not in case
    for name in model.axes
    if name not in (*model.domains, "centres", "q", "dry")  # L is not linear in those.
]


@betas
@pytest.mark.parametrize(("case", "name"), LINEAR)
def test_the_one_rule(case, name, beta):
    model = at_beta(CASES[case], beta)
    if getattr(model, "harmonic", False):
        model = type(model)(**model.settings() | {"harmonic": False})
    factors = random_factors(model, BINS, FRAMES)
    theta = factors[name].clone().requires_grad_()
    N, D = parts(model, factors)

    # L is affine in θ, so ∂L/∂θ is what L gains from one entry of θ at a time.
    rest = literal_spectrogram(model, factors | {name: torch.zeros_like(theta)})
    negative, positive = torch.zeros_like(theta), torch.zeros_like(theta)
    for index in np.ndindex(theta.shape):
        unit = torch.zeros_like(theta)
        unit[index] = 1
        slope = literal_spectrogram(model, factors | {name: unit}) - rest
        negative[index], positive[index] = (slope * N).sum(), (slope * D).sum()

    cost = divergence(V, literal_spectrogram(model, factors | {name: theta}), beta).sum()
    assert_near(positive - negative, torch.autograd.grad(cost, theta)[0], 1e-9)
    moved = (theta * (negative / positive) ** gamma(beta)).nan_to_num()
    assert_near(
        updated(model, factors, name), literal_spectrogram(model, factors | {name: moved}), 1e-8
    )


@betas
@pytest.mark.parametrize("name", ["ma", "ar"])
def test_arma_filter_update(name, beta):
    model = tfnmf.ARMANMF(2, 3, 2, beta=beta)
    factors = random_factors(model, BINS, FRAMES)
    N, D = parts(model, factors)
    w, c = factors["templates"], factors[name].clone().requires_grad_()
    A, B = (power_response(factors[key], BINS) for key in ("ar", "ma"))
    lags = torch.arange(c.shape[-1], dtype=torch.float64)
    per_bin = [torch.cos(math.pi * f / (BINS - 1) * (lags[:, None] - lags)) for f in range(BINS)]

    moved, gradient = torch.zeros_like(c), torch.zeros_like(c)
    for r, t in np.ndindex(2, FRAMES):
        weight = w[:, r] / A[r, t] if name == "ma" else w[:, r] * B[r, t] / A[r, t] ** 2
        by_n, by_d = (sum(weight[f] * X[f, t] * per_bin[f] for f in range(BINS)) for X in (N, D))
        left, right = (by_d, by_n) if name == "ma" else (by_n, by_d)
        moved[r, t] = torch.linalg.solve(left, right @ c[r, t])
        gradient[r, t] = 2 * factors["activations"][r, t] * (left - right) @ c[r, t]

    before, after = (literal_spectrogram(model, factors | {name: x}) for x in (c, moved))
    assert_near(gradient, torch.autograd.grad(divergence(V, before, beta).sum(), c)[0], 1e-6)
    fell = divergence(V, after, beta).sum(0) <= divergence(V, before, beta).sum(0)
    assert fell.any()
    assert_near(updated(model, factors, name), after.where(fell, before), 1e-5)


@betas
@pytest.mark.parametrize("switch_penalty", [0, 0.2])
def test_markov_path_against_brute_force(beta, switch_penalty):
    model = tfnmf.MarkovNMF(2, 2, beta=beta, switch_penalty=switch_penalty)
    factors = random_factors(model, BINS, FRAMES)
    N, D = parts(model, factors)
    p, q = max(beta, 1), min(beta - 1, 1)
    path, gains = factors["states"].clone(), factors["activations"].clone()
    for r in range(2):
        cost, best = np.zeros((2, 2, FRAMES))
        for s, t in np.ndindex(2, FRAMES):
            h = factors["templates"][:, r, s]
            C = factors["templates"][:, r, path[r, t]] * gains[r, t]
            a = (D[:, t] * C ** (1 - p) * h**p).sum()
            b = (N[:, t] * C ** (1 - q) * h**q).sum()
            best[s, t] = u = (b / a) ** (1 / (p - q))
            pull = (N[:, t] * C * (u * h).log()).sum() if beta == 1 else b * u**q / q
            cost[s, t] = a * u**p / p - pull
        paths = np.array(list(itertools.product(range(2), repeat=FRAMES)))
        totals = cost[paths, range(FRAMES)].sum(1) + switch_penalty * (np.diff(paths) != 0).sum(1)
        path[r] = torch.tensor(paths[totals.argmin()])
        gains[r] = torch.tensor(best[path[r], range(FRAMES)])
    assert not torch.equal(path, factors["states"])
    expected = literal_spectrogram(model, factors | {"states": path, "activations": gains})
    assert_near(updated(model, factors, "states", "activations"), expected, 1e-8)


def test_penalised_update_is_the_ratio_of_gradient_parts():
    model = tfnmf.NMF(3, continuity=0.01, sparseness=0.02)
    factors = random_factors(model, BINS, FRAMES)
    W, h = factors["templates"], factors["activations"]
    N, D = parts(model, factors)
    E, T = h.square().sum(1, keepdim=True), FRAMES
    rough = h.diff().square().sum(1, keepdim=True)
    around = h[:, [0, *range(T - 1)]] + h[:, [*range(1, T), T - 1]]
    positive = W.T @ D + 0.01 * 4 * T * h / E + 0.02 * (T / E).sqrt()
    negative = W.T @ N + 0.01 * (2 * T * around / E + 2 * T * h * rough / E**2)
    negative += 0.02 * h * T**0.5 * h.sum(1, keepdim=True) / E**1.5
    assert_near(updated(model, factors, "activations"), W @ (h * negative / positive), 1e-8)


def test_masked_update():
    model, mask = tfnmf.NMF(3, beta=0.5), observed(BINS, FRAMES)
    factors = random_factors(model, BINS, FRAMES)
    (N, D), W, H = parts(model, factors), factors["templates"], factors["activations"]
    assert not mask.all()
    expected = W @ (H * (W.T @ (N * mask) / (W.T @ (D * mask))) ** gamma(0.5))
    assert_near(updated(model, factors, "activations", mask=mask), expected, 1e-8)


@betas
def test_plain_nmf_agrees_with_scikit_learn(beta):
    model = tfnmf.NMF(3, beta=beta)
    X = data(40, 150, dtype=torch.float64) * 5 + 0.1
    start = random_factors(model, 40, 150)
    H, W, _ = non_negative_factorization(
        X.T.numpy(),
        start["activations"].T.numpy().copy(),
        start["templates"].T.numpy().copy(),
        init="custom",
        solver="mu",
        beta_loss=beta,
        max_iter=30,
        tol=0,
    )
    fit = model.fit(X, n_iter=30, tol=0, init=start, updates="plain")
    assert_near(fit.reconstruct(), (H @ W).T, 1e-8)
    assert_near(fit.factors["templates"], W.T / np.linalg.norm(W, axis=1), 1e-8)


def test_convolutive_agrees_with_torchnmf():
    X = data(BINS, 40)
    fit = tfnmf.ConvolutiveNMF(3, frames=4).fit(X, n_iter=10)
    theirs = NMFD.reconstruct(fit.factors["activations"][None], fit.factors["templates"])
    assert_near(fit.reconstruct(), theirs[0, :, :40], 1e-5)
