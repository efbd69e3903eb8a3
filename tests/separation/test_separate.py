"""The contract of tfnmf.separate, on hard inputs."""

import numpy as np
import pytest
import torch

import tfnmf
from tests.separation.helpers import RATE, assert_sums_to, duet, snr
from tfnmf import NMF, STFT, InputError, separate
from tfnmf.separation import split

MODELS = [
    NMF(4, beta=0),
    NMF("auto"),
    tfnmf.ARMANMF(2, 1, 1),
    tfnmf.MarkovNMF(2, 2),
    tfnmf.SourceFilterNMF(3, 2),
    tfnmf.ShiftedNMF(2, 12),
    tfnmf.ShiftedSourceFilterNMF(1, 2, 12),
    tfnmf.ConvolutiveNMF(2, 3),
    tfnmf.LeadNMF(2, 2),
]
WAYS = {
    "components": {},
    "blind": {"sources": 3},
    "percussive": {"sources": "harmonic_percussive"},
    "lead": {"sources": "lead"},
    "misi": {"sources": 2, "misi": 2},
    "score": {"score": [(60, 0, 1)], "free": 1},
}


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


HARD = {
    "silence": torch.zeros(2, 3000),
    "one sample": torch.ones(1, 1),
    "less than a window": noise(2, 100),
    "constant": torch.ones(1, 3000),
    "one click": torch.eye(3000)[[1500]],
    "a silent channel": noise(2, 3000) * torch.tensor([[1], [0]]),
    "opposite channels": noise(1, 3000) * torch.tensor([[1], [-1]]),
    "eight channels": noise(8, 3000),
    "very loud": 1e10 * noise(2, 3000),
    "very quiet": 1e-15 * noise(2, 3000),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("case", HARD)
def test_hard_audio_gives_stems_that_sum_to_it(case, way):
    assert_sums_to(separate(HARD[case], 8000, **WAYS[way], n_iter=5), HARD[case])


@pytest.mark.filterwarnings("ignore:the score")
@pytest.mark.parametrize("asked", [*WAYS.values(), {"sources": 2, "spatial": True}], ids=str)
def test_a_training_scripts_settings_leave_the_stems_alone(asked):
    low, high = duet(seconds=0.5)
    audio = torch.stack([low + high.roll(3), low.roll(2) + high]).float()
    expected = separate(audio, RATE, **asked, n_iter=3)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(separate(audio, RATE, **asked, n_iter=3), expected)
    with torch.device("meta"):
        assert torch.equal(separate(audio, RATE, **asked, n_iter=3), expected)
    torch.set_default_dtype(torch.float64)
    try:
        assert_sums_to(separate(audio, RATE, **asked, n_iter=3), audio)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_every_model_can_be_grouped(model):
    audio = duet(seconds=0.5)
    for sources in (2, "harmonic_percussive"):
        stems = separate(audio, RATE, sources, model=model, n_iter=5)
        assert len(stems) == 2
        assert_sums_to(stems, audio)


@pytest.mark.parametrize("rate", [1, 100, 11025, 192000])
def test_any_sample_rate(rate):
    for sources in (2, "harmonic_percussive", "lead"):
        audio = noise(2, 400 if sources == 2 else min(400, 2 * rate))  # These resample it.
        assert_sums_to(separate(audio, rate, sources, n_iter=2), audio)


def test_one_source_is_the_input():
    audio = duet(seconds=0.5)
    torch.testing.assert_close(separate(audio, RATE, 1, n_iter=5), audio[None])


def test_arrays_and_precisions():
    audio = duet(seconds=0.5).sum(0)
    stems = separate(audio, RATE, np.int64(2), n_iter=5)
    assert stems.shape == (2, len(audio))
    assert torch.equal(separate(audio.numpy(), RATE, 2, n_iter=5), stems)
    assert separate(audio.double(), RATE, 2, n_iter=5).dtype == torch.float64
    assert_sums_to(separate(audio.half(), RATE, 2, n_iter=5), audio.half().float())
    assert not separate(audio.requires_grad_(), RATE, 2, n_iter=5).requires_grad


def test_nothing_outside_is_touched():
    audio = duet(seconds=0.5)
    before = audio.clone(), torch.get_rng_state(), np.random.get_state()[1].copy()
    separate(audio, RATE, 2, n_iter=5)
    assert torch.equal(audio, before[0])
    assert torch.equal(torch.get_rng_state(), before[1])
    assert (np.random.get_state()[1] == before[2]).all()


def test_a_long_recording_is_grouped_in_blocks_with_the_same_result(monkeypatch):
    audio = torch.tensor([[1, 0.4], [0.3, 1]]) @ duet()
    options = {"model": NMF(8), "stft": STFT(512, 128, power=1.0), "n_iter": 20}
    whole = separate(audio, RATE, 2, **options)
    monkeypatch.setattr(split, "cells_at_once", lambda device: 257 * 40)
    assert snr(whole, separate(audio, RATE, 2, **options)).min() > 80


def test_the_masks_are_the_components_shares():
    audio, stft = duet(seconds=1).sum(0), STFT(512, 128, power=1.0, sample_rate=RATE)
    parts = NMF(3).fit(stft(audio), n_iter=10).components() ** 2
    masked = stft.complex(audio) * parts / parts.sum(0)
    expected = torch.istft(masked, 512, 128, window=torch.hann_window(512), length=len(audio))
    stems = separate(audio, RATE, model=NMF(3), stft=stft, exponent=2, n_iter=10)
    assert snr(expected[:, 512:-512], stems[:, 512:-512]).min() > 60


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"audio": "song.wav"}, "load_audio"),
        ({"audio": torch.ones(4000, 2)}, "audio.T"),
        ({"audio": torch.ones(2, 0)}, "channels, samples"),
        ({"audio": torch.ones(2, 2, 99)}, "channels, samples"),
        ({"audio": torch.tensor([0, torch.nan])}, "NaN"),
        ({"sample_rate": 0}, "sample_rate"),
        ({"sources": 0}, "sources"),
        ({"sources": 2.5}, "sources"),
        ({"sources": 10**9}, "32"),
        ({"sources": "kazoo"}, "harmonic_percussive"),
        ({"sources": 3, "model": NMF(2)}, "raise its rank"),
        ({"sources": 2, "model": NMF(5000)}, "at most 1024"),
        ({"model": "nmf"}, "tfnmf.NMF"),
        ({"stft": STFT(256, 256)}, "hop"),
        ({"free": 2}, "dictionary or a score"),
        ({"misi": -1}, "misi"),
        ({"exponent": 0}, "exponent"),
        ({"exponent": "2"}, "exponent"),
    ],
)
def test_a_wrong_call_is_refused_before_the_fit(options, message, monkeypatch):
    monkeypatch.setattr(NMF, "fit", None)
    with pytest.raises(InputError, match=message):
        separate(**{"audio": torch.ones(4000), "sample_rate": RATE} | options)
