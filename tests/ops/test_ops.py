"""Seeded property tests of the tensor maths against literal or library versions."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.models.cases import assert_near, divergence, gamma, power_response
from tfnmf.ops.divergence import beta_divergence, cost_bound, gradient_parts, safe_exponent
from tfnmf.ops.harmonics import bumps, linear_combs, log_comb
from tfnmf.ops.penalties import penalty, penalty_parts
from tfnmf.ops.polynomials import from_roots, is_stable, minimum_phase, roots
from tfnmf.ops.shifts import shifted, unshifted
from tfnmf.ops.spectra import Fourier
from tfnmf.ops.toeplitz import toeplitz, toeplitz_product, toeplitz_solve
from tfnmf.ops.viterbi import viterbi

rngs = st.integers(0, 2**31).map(np.random.default_rng)
betas = st.sampled_from([-1, 0, 0.05, 0.3, 0.5, 1, 1.5, 2, 3])


def positive(rng, *shape):
    return torch.tensor(rng.lognormal(size=shape))


def normal(rng, *shape):
    return torch.tensor(rng.normal(size=shape))


@given(rngs, betas)
def test_divergence_and_its_gradient(rng, beta):
    V, L = positive(rng, 20), positive(rng, 20).requires_grad_()
    literal = divergence(V, L, beta)
    assert_near(beta_divergence(V, L, beta), literal, 1e-12)
    buffers = (torch.empty_like(V), torch.empty_like(V))
    assert_near(beta_divergence(V, L.detach(), beta, buffers), literal, 1e-12)
    N, D = gradient_parts(V, L, beta)
    assert_near((1 if D is None else D) - N, torch.autograd.grad(literal.sum(), L)[0], 1e-12)
    assert safe_exponent(beta) == pytest.approx(gamma(beta))


@given(rngs, st.sampled_from([0, 0.5, 1, 2]), st.sampled_from([-1e-6, 1e-6]))
def test_divergence_is_continuous_in_beta_in_float32(rng, beta, nudge):
    V, L = positive(rng, 50).float(), positive(rng, 50).float()
    assert_near(beta_divergence(V, L, beta + nudge), beta_divergence(V, L, beta), 1e-4)


@given(rngs, betas)
def test_the_bound_bounds(rng, beta):
    V, W, H, growth = (positive(rng, *s) for s in ((6, 5), (6, 3), (3, 5), (3, 5)))
    L = W @ H
    parts = W.T @ (V * L ** (beta - 2)), W.T @ L ** (beta - 1)
    change = (divergence(V, W @ (H * growth), beta) - divergence(V, L, beta)).sum()
    assert change <= (H * cost_bound(growth, *parts, beta)).sum() + 1e-9


@given(rngs, st.integers(1, 6))
def test_toeplitz_systems(rng, taps):
    table = Fourier.of(40, 78, taps, normal(rng, 1))
    left, right = (table.lags(positive(rng, 40, 2), taps) for _ in range(2))
    x = normal(rng, taps, 2)
    assert np.array_equal(toeplitz(left)[..., 1], scipy.linalg.toeplitz(left[:, 1]))
    target = scipy.linalg.toeplitz(right[:, 1]) @ x[:, 1].numpy()
    expected = scipy.linalg.solve_toeplitz(left[:, 1].numpy(), target)
    assert_near(toeplitz_solve(left, toeplitz_product(right, x))[:, 1], expected, 1e-9)
    assert not toeplitz_solve(0 * left, x).any()


@given(rngs, st.integers(1, 6))
def test_response_and_lags_are_adjoint(rng, taps):
    c, x = normal(rng, taps), positive(rng, 33)
    table = Fourier.of(33, 64, taps, c)
    response = table.response(c[None, :, None])[0, :, 0]
    assert_near(response, np.abs(np.fft.rfft(c, 64)) ** 2, 1e-8)
    assert_near(c @ toeplitz(table.lags(x[:, None], taps))[..., 0] @ c, x @ response, 1e-12)


@given(rngs, st.integers(1, 7))
def test_roots_and_stability(rng, order):
    c = normal(rng, 8, order + 1)
    c[:, 0] = 2
    radii = np.array([np.sort(np.abs(np.roots(row))) for row in c.numpy()])
    assert_near(roots(c).abs().sort().values, radii, 1e-8)
    assert_near(from_roots(roots(c)), c / 2, 1e-8)
    assert is_stable(c).tolist() == (radii[:, -1] < 1).tolist()


@given(rngs, st.integers(0, 7))
def test_reflection_keeps_the_response(rng, order):
    c = normal(rng, 8, order + 1)
    if order:
        c[0, 0] = 0
    monic, gain = minimum_phase(c, c.dtype)
    assert (monic[:, 0] == 1).all()
    assert all(np.abs(np.roots(row)).max(initial=0) < 1 for row in monic.numpy())
    assert_near(gain[:, None] * power_response(monic, 50), power_response(c, 50), 1e-6)


def test_roots_on_the_circle_end_inside_it_after_rounding():
    z = torch.polar(torch.ones(200).double(), torch.linspace(0, math.pi, 200).double())
    c = from_roots(torch.stack([z, z.conj(), z.real.sign() + 0j], -1))
    monic, _ = minimum_phase(c, torch.float32)
    assert roots(monic).abs().max() < 1


@given(rngs, st.integers(1, 9), st.integers(1, 9))
def test_shifts(rng, n, count):
    x, y = normal(rng, 2, n), normal(rng, 2, count, n)
    copies = shifted(x, count)
    for shift, k in np.ndindex(count, n):
        assert copies[1, shift, k] == (x[1, k - shift] if k >= shift else 0)
    assert float((copies * y).sum()) == pytest.approx(float((x * unshifted(y)).sum()))


@given(rngs, st.integers(1, 3), st.integers(1, 6), st.integers(0, 5))
def test_viterbi_against_brute_force(rng, states, frames, padding):
    costs, moves, entry = (
        normal(rng, 2, states, frames + padding),
        positive(rng, states, states),
        positive(rng, states),
    )
    moves[torch.tensor(rng.random((states, states)) < 0.3).fill_diagonal_(False)] = math.inf
    entry[1:][torch.tensor(rng.random(states - 1) < 0.5)] = math.inf
    found = viterbi(costs, moves, entry, torch.arange(frames + padding) < frames)

    def total(item, path):
        along = sum(costs[item, state, t] for t, state in enumerate(path))
        return entry[path[0]] + along + sum(moves[i, j] for i, j in itertools.pairwise(path))

    for item in range(2):
        best = min(itertools.product(range(states), repeat=frames), key=lambda p: total(item, p))
        assert found[item].tolist() == [*best, *[best[-1]] * padding]


@given(rngs, st.integers(1, 9), st.integers(0, 3))
def test_penalties_against_their_equations_and_autograd(rng, frames, padding):
    h = positive(rng, frames).requires_grad_()
    sigma = h.square().mean().sqrt()
    literal = 0.7 * h.diff().square().sum() / sigma**2 + 0.2 * h.sum() / sigma
    padded = torch.cat([h.detach(), torch.zeros(padding)])
    arguments = (padded, (padded > 0).double(), 0.7, 0.2)
    assert_near(penalty(*arguments)[0], literal, 1e-12)
    negative, positive_part = penalty_parts(*arguments)
    assert (negative >= 0).all()
    gradient = torch.autograd.grad(literal, h)[0]
    assert torch.allclose((positive_part - negative)[:frames], gradient, atol=1e-10)


@pytest.mark.parametrize("bins_per_octave", [None, 36])
def test_bumps_sum_to_one(bins_per_octave):
    assert_near(bumps(200, 12, bins_per_octave, torch.ones(1)).sum(0), torch.ones(200), 1e-5)


def test_combs_peak_at_harmonics():
    def peaks(x):
        return (((x[1:-1] > x[:-2]) & (x[1:-1] > x[2:])).nonzero()[:, 0] + 1).tolist()

    assert peaks(linear_combs(torch.tensor(10.0), 44)) == [10, 20, 30, 40]
    assert peaks(log_comb(82, 36, 6, torch.ones(1))) == [6, 42, 63, 78]
