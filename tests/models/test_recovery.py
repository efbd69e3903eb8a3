"""Each model finds the factors that were planted in synthetic data."""

import math

import pytest
import torch
from scipy.optimize import linear_sum_assignment

import tfnmf
from tests.models.cases import assert_near, assert_sound, literal_spectrogram


def draw(*shape, seed, keep=1.0):
    generator = torch.Generator().manual_seed(seed)
    values, gate = torch.rand((2, *shape), generator=generator)
    return (0.2 + values) * (gate < keep) + 1e-4


def worst_match(found, planted):
    """The lowest cosine similarity once components are paired at their best."""
    found, planted = (torch.nn.functional.normalize(x.flatten(1), dim=1) for x in (found, planted))
    similarity = found @ planted.T
    return similarity[linear_sum_assignment(similarity, maximize=True)].min()


def planted_components(model, factors, axis=0):
    g = factors["activations"]
    solos = (
        g * (torch.arange(g.shape[axis]) == i).view(-1, *[1] * (g.ndim - 1 - axis))
        for i in range(g.shape[axis])
    )
    return torch.stack(
        [literal_spectrogram(model, factors | {"activations": solo}) for solo in solos]
    ).float()


def assert_recovers(model, factors, axis=0, **options):
    components = planted_components(model, factors, axis)
    fit = model.fit(components.sum(0), **{"restarts": 6, "n_iter": 300} | options)
    assert worst_match(fit.components(), components) > 0.98
    return fit


@pytest.mark.parametrize("start", ["random", "nndsvd"])
@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_nmf(beta, start):
    factors = {
        "templates": draw(40, 4, seed=0, keep=0.4),
        "activations": draw(4, 80, seed=1, keep=0.4),
    }
    fit = assert_recovers(tfnmf.NMF(4, beta=beta), factors, start=start)
    assert worst_match(fit.factors["templates"].T, factors["templates"].T) > 0.99
    assert_near(fit.factors["templates"].norm(dim=0), torch.ones(4), 1e-5)


def test_convolutive():
    factors = {
        "templates": draw(30, 2, 4, seed=0, keep=0.3),
        "activations": draw(2, 150, seed=1, keep=0.1),
    }
    assert_recovers(tfnmf.ConvolutiveNMF(2, frames=4), factors, restarts=16)


@pytest.mark.parametrize("topology", ["ergodic", "cyclic"])
def test_markov(topology):
    time = torch.arange(120)
    factors = {
        "templates": draw(60, 2, 1, seed=0, keep=0.3) * draw(60, 2, 3, seed=2),
        "activations": draw(2, 120, seed=1) * torch.stack([time < 80, time >= 40]),
        "states": torch.stack([time // 27, (time - 40).clamp_min(0) // 27]) % 3,
    }
    fit = assert_recovers(tfnmf.MarkovNMF(2, 3, topology), factors)
    assert (
        worst_match(fit.factors["templates"].flatten(1).T, factors["templates"].flatten(1).T) > 0.98
    )


def test_markov_annealing():
    path = (torch.arange(60) // 20)[None]
    factors = {
        "templates": draw(30, 1, 3, seed=0, keep=0.5),
        "activations": draw(1, 60, seed=1),
        "states": path,
    }
    fit = assert_recovers(tfnmf.MarkovNMF(1, 3, "left_to_right", anneal=20), factors)
    assert torch.equal(fit.factors["states"], path)


def test_source_filter():
    slope = torch.linspace(0, 1, 60)
    chosen = torch.eye(6)[torch.arange(90) % 6].T.view(3, 2, 90)
    factors = {
        "excitations": draw(60, 3, seed=0, keep=0.5),
        "filters": torch.stack([(-3 * slope).exp(), (3 * slope - 3).exp()], 1),
        "activations": chosen * draw(90, seed=1),
    }
    fit = assert_recovers(
        tfnmf.SourceFilterNMF(3, 2, filter_bands=12), factors, axis=1, restarts=16
    )
    by_excitation = fit.split_by("excitation")
    assert worst_match(by_excitation.components(), planted_components(fit.model, factors)) > 0.98
    assert_near(by_excitation.components().sum(0), fit.reconstruct(), 1e-5)


def test_shifted():
    templates = draw(50, 1, seed=0, keep=0.3)
    templates[40:] = 0
    activations = torch.eye(6)[torch.arange(60) // 4 % 6].T[None] * draw(60, seed=1)
    fit = assert_recovers(
        tfnmf.ShiftedNMF(1, 6), {"templates": templates, "activations": activations}, restarts=16
    )
    assert torch.equal(fit.factors["activations"].argmax(1), activations.argmax(1))


def test_shifted_source_filter():
    slope = torch.linspace(0, 1, 50)
    factors = {
        "excitations": draw(50, 1, seed=0, keep=0.4),
        "filters": torch.stack([(-6 * slope).exp(), (6 * slope - 6).exp()], 1),
        "activations": torch.eye(8)[torch.arange(64) % 8].T.view(1, 2, 4, 64) * draw(64, seed=1),
    }
    assert_recovers(
        tfnmf.ShiftedSourceFilterNMF(1, 2, 4, filter_bands=12), factors, axis=1, restarts=16
    )


def test_arma_tracks_a_moving_resonance():
    rate, bins = 8000, 257
    hertz = 1500 + 700 * torch.sin(torch.arange(100) * 2 * math.pi / 100)
    angle = 2 * math.pi * hertz / rate
    factors = {
        "templates": draw(bins, 1, seed=0).double(),
        "activations": draw(1, 100, seed=1).double(),
        "ar": torch.stack([angle * 0 + 1, -2 * 0.95 * angle.cos(), angle * 0 + 0.95**2], -1)[
            None
        ].double(),
        "ma": torch.ones(1, 100, 1).double(),
    }
    fit = assert_recovers(tfnmf.ARMANMF(1, ar_order=2), factors, restarts=1)
    assert_sound(fit)
    assert (fit.resonances(rate)[0, :, 0] - hertz).abs().max() < rate / 512
    assert (fit.poles().abs() - 0.95).abs().max() < 0.01
