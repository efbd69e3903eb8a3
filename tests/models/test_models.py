"""What is particular to each model."""

import itertools
import math

import pytest
import torch

import tfnmf
from tests.models.cases import assert_near, assert_sound, data, literal_spectrogram, random_factors
from tfnmf.engine.rule import Rule
from tfnmf.ops.harmonics import bumps

RATE = 16000
LOG = tfnmf.STFT(2048, 256, power=1.0, sample_rate=RATE, bins_per_octave=36)


def tone(hertz):
    """Harmonics of a pitch given for each sample."""
    phase = (2 * math.pi * hertz.double() / RATE).cumsum(0)
    return sum((n * phase).sin() / n for n in range(1, 9)).float()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tfnmf.NMF(0), "rank must be at least 1"),
        (lambda: tfnmf.NMF(2.5), "rank must be a whole number"),
        (lambda: tfnmf.NMF(10**6), "limit"),
        (lambda: tfnmf.NMF(beta=math.nan), "beta must be a finite number"),
        (lambda: tfnmf.NMF(continuity=-1), "continuity"),
        (lambda: tfnmf.ARMANMF(ar_order=-1), "ar_order"),
        (lambda: tfnmf.MarkovNMF(topology="ring"), "ergodic, left_to_right, cyclic"),
        (lambda: tfnmf.MarkovNMF(states=3, topology=[[1, 1], [0, 1]]), "states=3"),
        (lambda: tfnmf.MarkovNMF(states=2, topology=[[1, 1], [0, 0]]), "move from each state"),
        (lambda: tfnmf.SourceFilterNMF(split="shift"), "filter, excitation"),
        (lambda: tfnmf.ShiftedNMF(rank="auto"), "whole number"),
        (lambda: tfnmf.MarkovNMF(1, 5, "left_to_right").fit(data(8, 4)), "cannot visit 5 states"),
        (lambda: tfnmf.ShiftedNMF(1, 3).fit(data(8, 4)).pitch(), "logarithmic"),
        (lambda: tfnmf.ShiftedNMF(harmonic=True).adapt((1025, 9), tfnmf.STFT()), "linear"),
        (lambda: tfnmf.ARMANMF().adapt((LOG.bins, 9), LOG), "linear frequency axis"),
        (lambda: tfnmf.ARMANMF(1).fit(data(8, 4)).resonances(), "sample_rate"),
    ],
)
def test_bad_settings_name_their_cause(make, message):
    with pytest.raises(tfnmf.InputError, match=message):
        make()


@pytest.mark.parametrize(("ar_order", "ma_order"), [(0, 0), (3, 0), (0, 2), (3, 2)])
def test_arma_result_is_normalised(ar_order, ma_order):
    fit = tfnmf.ARMANMF(2, ar_order, ma_order).fit(data(33, 20), n_iter=40)
    assert_sound(fit)
    assert (fit.factors["ar"][..., 0] == 1).all()
    assert (fit.factors["ma"][..., 0] == 1).all()
    assert_near(fit.factors["templates"].norm(dim=0), torch.ones(2), 1e-5)
    assert fit.poles().shape == (2, 20, ar_order)
    assert (fit.poles().abs() < 1).all()
    assert (fit.zeros().abs() < 1).all()
    assert fit.n_parameters == 2 * 33 + 2 * 20 * (ar_order + ma_order + 1)
    spectra = fit.factors["templates"].T[..., None]
    assert_near(spectra * fit.time_frequency_activations(), fit.components(), 1e-5)


def test_arma_without_filters_is_nmf():
    V = data(33, 20, dtype=torch.float64)
    models = tfnmf.ARMANMF(2, 0, 0), tfnmf.NMF(2, beta=0.5)
    arma, nmf = (model.fit(V, n_iter=20, updates="plain").reconstruct() for model in models)
    assert_near(arma, nmf, 1e-9)


def test_reflection_leaves_the_spectrogram():
    model = tfnmf.ARMANMF(2, 3, 2)
    factors = random_factors(model, 33, 20)
    factors["ar"], factors["ma"] = 3 * factors["ar"].flip(-1), factors["ma"].flip(-1)
    done = model.finish({k: v[None] for k, v in factors.items()}, Rule(0.5, fast=True))
    assert not torch.allclose(done["ar"][0], factors["ar"] / factors["ar"][..., :1])
    assert_near(model.spectrogram(done)[0], literal_spectrogram(model, factors), 1e-9)


def test_arma_uses_the_true_bins_of_an_odd_fft():
    stft = tfnmf.STFT(63, 16)
    fit = tfnmf.ARMANMF(1, 2).fit(data(32, 10, dtype=torch.float64), n_iter=5, stft=stft)
    response = torch.fft.rfft(fit.factors["ar"], 63).abs().square().mT
    assert_near(
        fit.time_frequency_activations(), fit.factors["activations"][:, None] / response, 1e-6
    )


@pytest.mark.parametrize(
    ("topology", "moves"),
    [
        ("left_to_right", {(0, 1), (1, 2)}),
        ("cyclic", {(0, 1), (1, 2), (2, 0)}),
        ([[1, 0, 0.5], [0.5, 1, 0], [0, 0.5, 1]], {(0, 2), (2, 1), (1, 0)}),
    ],
)
def test_markov_paths_obey_the_topology(topology, moves):
    V = data(20, 3).repeat_interleave(5, 1).repeat(1, 4)
    path = tfnmf.MarkovNMF(1, 3, topology).fit(V).factors["states"][0].tolist()
    assert {move for move in itertools.pairwise(path) if move[0] != move[1]} == moves


def test_switch_penalty_is_in_the_objective_and_calms_the_path():
    V = data(20, 60)
    free, calm = (tfnmf.MarkovNMF(1, 3, switch_penalty=p).fit(V) for p in (0, 1))
    many, few = (fit.factors["states"].diff().count_nonzero() for fit in (free, calm))
    assert 0 < few < many
    assert_near(calm.history[-1] - calm.cost, few * V.mean(), 1e-5)


def test_penalties_do_what_they_say():
    V = data(30, 80)

    def activations(**weights):
        fit = tfnmf.NMF(4, **weights).fit(V)
        assert_sound(fit)
        return torch.nn.functional.normalize(fit.factors["activations"], dim=1)

    plain = activations()
    assert activations(continuity=10).diff().square().sum() < 0.2 * plain.diff().square().sum()
    assert activations(sparseness=5).sum() < 0.8 * plain.sum()


def test_filters_stay_mixes_of_bumps():
    filters = tfnmf.SourceFilterNMF(2, 2, filter_bands=6).fit(data(50, 40)).factors["filters"]
    basis = bumps(50, 6, None, filters).T
    assert_near(basis @ torch.linalg.lstsq(basis, filters).solution, filters, 1e-4)


def test_combs_start_at_the_pitches_that_are_played():
    pitches = torch.tensor([220.0, 311.0, 415.0])
    stft = tfnmf.STFT(1024, 256, power=1.0, sample_rate=RATE)
    fit = tfnmf.SourceFilterNMF(3, 1, harmonic=True).fit(
        stft(tone(pitches.repeat_interleave(8000))), n_iter=0
    )
    assert (
        stft.frequencies()[fit.factors["excitations"].argmax(0)] - pitches
    ).abs().max() < RATE / 1024


@pytest.mark.parametrize(
    "model",
    [tfnmf.ShiftedNMF(harmonic=True), tfnmf.ShiftedSourceFilterNMF(harmonic=True, filter_bands=24)],
)
def test_pitch_follows_a_glide(model):
    hertz = 150 * torch.linspace(0, 2, 2 * RATE).exp2()
    V = LOG(torch.cat([tone(hertz), torch.zeros(RATE // 2)]))
    pitch = model.fit(V, stft=LOG, n_iter=60).pitch()
    cents = 1200 * (pitch[:125] / hertz[::256]).log2()
    assert cents[4:-4].abs().max() < 30
    assert pitch[-10:].isnan().all()
