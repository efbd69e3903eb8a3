"""Editing a fit, and the audio that follows from it."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import tfnmf
from tests.models.cases import CASES
from tfnmf import InputError, resynthesize
from tfnmf.audio.blocks import resampled
from tfnmf.ops.lattice import from_log_areas, to_log_areas

RATE = 8000
STFT = tfnmf.STFT(256, 64, power=1.0, sample_rate=RATE)
NOISE = torch.randn(2, 2000, generator=torch.Generator().manual_seed(0))


def fit_of(audio, model=CASES["nmf"], stft=STFT):
    return model.fit(stft(audio), stft=stft, n_iter=2)


def louder(fit, gain):
    return fit.with_factors(activations=fit.factors["activations"] * gain)


@pytest.mark.parametrize("model", CASES.values(), ids=CASES)
def test_an_unchanged_fit_gives_the_input_and_a_quieter_one_scales_it(model):
    fit = fit_of(
        NOISE[0], model, replace(STFT, bins_per_octave=12 if "shifts" in model.sizes() else None)
    )
    torch.testing.assert_close(resynthesize(NOISE, RATE, fit, fit), NOISE)
    torch.testing.assert_close(resynthesize(NOISE, RATE, fit, louder(fit, 0.5)), NOISE / 2)


@pytest.mark.parametrize("settings", [{"power": 2}, {"n_mels": 20}, {"sample_rate": None}])
def test_gains_are_amplitudes_on_any_axis(settings):
    stft = replace(STFT, **settings)
    fit = fit_of(NOISE[0], stft=stft)
    edited = resynthesize(NOISE[0].numpy(), RATE, fit, louder(fit, 3**stft.power))
    torch.testing.assert_close(edited, 3 * NOISE[0])


def test_a_muted_component_leaves_the_other_at_the_audios_own_rate():
    t = torch.arange(2 * 22050) / 22050
    low, high = (torch.sin(2 * math.pi * hertz * t) for hertz in (500, 2000))
    low, high = low * (t / 2) ** 2, high * (1 - t / 2) ** 2
    fit = tfnmf.NMF(2).fit(STFT(resampled((low + high)[None], 22050, RATE)[0]), stft=STFT)
    is_low = fit.factors["templates"].argmax(0) < 32
    edited = resynthesize(low + high, 22050, fit, louder(fit, is_low[:, None]))
    assert (edited - low).norm() < 0.05 * low.norm()


def test_each_item_of_a_batch_edits_its_own_audio():
    fit, gains = fit_of(NOISE), torch.tensor([[2.0], [0.0]])
    edited = resynthesize(NOISE, RATE, fit, louder(fit, gains[..., None]))
    torch.testing.assert_close(edited, NOISE * gains)


def test_no_edit_raises_anything_by_more_than_30_db():
    audio = torch.cat([NOISE[0], 1e-6 * NOISE[1], torch.zeros(2000)])
    fit = fit_of(audio)
    loud = fit.with_factors(activations=torch.full_like(fit.factors["activations"], 1e9))
    torch.testing.assert_close(
        resynthesize(audio, RATE, fit, loud), 31.623 * audio, atol=1e-3, rtol=0
    )


def test_a_new_factor_is_copied_and_the_old_fit_stays():
    fit = fit_of(NOISE[0])
    before, ones = fit.reconstruct(), np.ones((129, 3))
    edited = fit.with_factors(templates=ones)
    ones[:] = 0
    torch.testing.assert_close(edited.reconstruct()[5], fit.factors["activations"].sum(0))
    assert torch.equal(fit.reconstruct(), before)


def resonator(radius, hertz):
    angle = 2 * math.pi * hertz / RATE
    return torch.stack([angle * 0 + 1, -2 * radius * angle.cos(), angle * 0 + radius**2], -1)


def test_arma_motion_scales_a_resonances_swing_and_keeps_each_frames_level():
    fit = fit_of(NOISE[0], tfnmf.ARMANMF(1, 2))
    octaves = 0.5 * torch.linspace(0, 4 * math.pi, fit.frames).sin()
    fit = fit.with_factors(ar=resonator(0.98, 600 * octaves.exp2())[None])
    assert torch.equal(fit.with_motion(1).reconstruct(), fit.reconstruct())
    for amount in (0, 0.5, 2):
        edited = fit.with_motion(amount)
        moved = edited.resonances()[0, :, 0].log2()
        torch.testing.assert_close(moved - moved[0], amount * octaves, atol=0.05, rtol=0)
        torch.testing.assert_close(
            edited.reconstruct().sum(0), fit.reconstruct().sum(0), rtol=1e-4, atol=0
        )


def test_arma_filters_stay_stable_at_any_motion():
    fit = fit_of(torch.cat([NOISE[0].cumsum(0), torch.zeros(500)]), tfnmf.ARMANMF(2, 6, 2))
    wild = 3 * torch.randn(fit.factors["ar"].shape, generator=torch.Generator().manual_seed(1))
    edited = fit.with_factors(ar=wild).with_motion(10)
    assert max(edited.poles().abs().max(), edited.zeros().abs().max()) < 1
    assert edited.reconstruct().isfinite().all()


def test_log_areas_give_the_filter_back():
    filters = torch.tensor(np.poly([0.9j, -0.9j, 0.5, -0.99]))
    torch.testing.assert_close(from_log_areas(to_log_areas(filters)), filters)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.with_factors(W=1), "has templates, activations"),
        (lambda fit: fit.with_factors(templates=np.ones((3, 129))), r"\[129, 3\].*got \[3, 129\]"),
        (lambda fit: louder(fit, -1), "negative"),
        (lambda fit: louder(fit, math.nan), "NaN"),
        (lambda fit: louder(fit, 1j), "complex"),
        (lambda fit: fit.with_motion(0), "model=resonant or arma"),
        (lambda fit: fit.with_motion(-1), "motion"),
        (lambda fit: resynthesize(NOISE[0, :900], RATE, fit, fit), "15 frames, and the fit has 32"),
        (lambda fit: resynthesize(NOISE, 2 * RATE, fit, fit), "own sample rate"),
        (lambda fit: resynthesize(NOISE / 0, RATE, fit, fit), "infinity"),
        (lambda fit: resynthesize(NOISE, RATE, fit, fit.factors), "with_factors"),
        (lambda fit: resynthesize(NOISE, RATE, replace(fit, stft=None), fit), "stft="),
        (lambda fit: resynthesize(NOISE, RATE, fit, fit_of(NOISE[0, :900])), "edited one's"),
        (lambda fit: resynthesize(NOISE[0], RATE, *[fit_of(NOISE)] * 2), r"\[2, samples\]"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call(fit_of(NOISE[0]))


@pytest.mark.parametrize(("states", "message"), [(0.5, "whole numbers"), (3, "below states=3")])
def test_a_path_is_checked_by_its_model(states, message):
    fit = fit_of(NOISE[0], CASES["markov"])
    with pytest.raises(InputError, match=message):
        fit.with_factors(states=torch.full((2, fit.frames), states))
