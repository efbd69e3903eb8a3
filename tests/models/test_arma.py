"""What is special to ARMA: its start, and how little it lets rounding grow."""

import math
from dataclasses import replace

import pytest
import scipy.linalg
import torch

import tfnmf
from tests.models.cases import assert_near, assert_sound, data
from tfnmf.engine import Schedule


def plucked_notes():
    """A power spectrogram [257, 126] that spans 80 dB."""
    t, k = torch.arange(8000) / 16000, torch.arange(1, 9)[:, None]
    notes = [
        (2 * math.pi * k * hz * t).sin() * (-3 * k * t).exp() / k for hz in (220, 262, 330, 196)
    ]
    noise = torch.randn(32000, generator=torch.Generator().manual_seed(0))
    return tfnmf.STFT(512, 256, power=2)(torch.cat(notes, 1).sum(0) + 1e-3 * noise)


def distance(fit, other):
    return (fit.reconstruct() - other.reconstruct()).norm() / other.reconstruct().norm()


def test_padding_and_threads_usually_move_a_float32_fit_by_under_a_thousandth(monkeypatch):
    V, model, options = plucked_notes(), tfnmf.ARMANMF(2), {"n_iter": 100, "tol": 0}
    alone = model.fit(V[:, :80], **options)
    padded = model.fit(torch.stack([V, V.flip(1)]), lengths=[80, 126], **options)[0]
    assert distance(padded, alone) < 1e-3
    twice = torch.cat([V, V], 1)[:129, :160]
    ones = [model.fit(twice, seed=seed, **options) for seed in range(5)]
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    gaps = sorted(distance(model.fit(twice, seed=s, **options), x) for s, x in enumerate(ones))
    # About one start in 16 ends further off, and which one depends on the machine's rounding.
    assert gaps[2] < 1e-3
    assert gaps[-1] < 1e-2


def test_the_first_filters_predict_the_templates_and_leave_the_nmf_as_it_was():
    V = plucked_notes().double()
    first, flat = (tfnmf.ARMANMF(2, order).fit(V, n_iter=0, start="random") for order in (3, 0))
    assert_near(first.reconstruct(), flat.reconstruct(), 1e-6)
    for template, ar in zip(flat.factors["templates"].T, first.factors["ar"][:, 5], strict=True):
        lags = (
            torch.arange(4)[:, None] * torch.arange(257).double() * math.pi / 256
        ).cos() @ template
        predictor = scipy.linalg.solve_toeplitz(lags[:3].numpy(), lags[1:].numpy())
        assert_near(-ar[1:] / ar[0], predictor * [0.9, 0.81, 0.729], 1e-3)


@pytest.mark.parametrize("beta", [0, 0.5, 2])
def test_steps_on_bands_improve_a_long_items_start(beta):
    def warmed(steps):
        class Brief(tfnmf.ARMANMF):
            def schedule(self, start):
                stages = super().schedule(start).stages
                return Schedule(
                    tuple(replace(x, steps=steps if x.stride == 1 else 10) for x in stages)
                )

        return Brief(1, 2, beta=beta)

    V = data(2, 257, 560, dtype=torch.float64)
    V[1, :, :100] = 0
    batch = warmed(5).fit(V, n_iter=0, lengths=[560, 515])
    assert_sound(batch)
    alone = warmed(5).fit(V[1, :, :515], n_iter=0)
    assert_near(batch[1].reconstruct(), alone.reconstruct(), 1e-6)
    assert alone.cost < 0.9 * warmed(0).fit(V[1, :, :515], n_iter=0).cost


def test_a_long_silence_stays_silent():
    fit = tfnmf.ARMANMF(1, 2).fit(torch.zeros(257, 512))
    assert_sound(fit)
    assert not fit.reconstruct().any()


def swept_drone(frames=120):
    """Two combs, each through a sharp resonance that moves: power [257, frames]."""
    omega, t = torch.linspace(0, math.pi, 257)[:, None], torch.arange(frames)
    noise = 0.5 + torch.rand(257, frames, generator=torch.Generator().manual_seed(0))
    parts = []
    for spacing, centre in ((7, 0.3), (11, 1.2)):
        pole = 0.97 * torch.exp(1j * centre * (1 + 0.4 * (t / spacing).sin()))
        response = (
            (1 - pole * (-1j * omega).exp()) * (1 - pole.conj() * (-1j * omega).exp())
        ).abs()
        parts.append(((torch.arange(257) % spacing == 0)[:, None] + 0.01) / response**2 * noise)
    return parts


@pytest.mark.parametrize(("rank", "updates"), [(1, "fast"), (2, "fast"), (1, "plain")])
def test_its_own_dictionary_returns_to_the_free_fits_cost(rank, updates):
    V, model = sum(swept_drone()[:rank]), tfnmf.ARMANMF(rank, 2)
    free = model.fit(V)
    again = model.fit(
        V, fixed=free.dictionary, updates=updates, n_iter=30 if updates == "fast" else 150
    )
    assert again.cost < 1.05 * free.cost


@pytest.mark.parametrize("rank", [1, 3])
def test_a_real_recordings_dictionary_returns_to_the_free_fits_cost(rank, shared):
    audio, _ = tfnmf.load_audio(
        shared / "audio/phrases/jaw_harp.mp3", 11025, start=0.5, duration=3.3
    )
    V, model = tfnmf.STFT(1024, 256, power=2)(audio.mean(0)), tfnmf.ARMANMF(rank, 3)
    free = model.fit(V / V.mean())
    assert free.cost < 9200  # The minimum at rank 1 is 9,169.
    assert model.fit(V / V.mean(), fixed=free.dictionary, n_iter=40).cost < 1.05 * free.cost
