"""The resonant model, on sounds that went through a known moving filter."""

from functools import cache

import numpy as np
import pytest
import torch

import tfnmf
from scripts.inputs.effects import plant_wah, sweep
from tests.models.cases import data
from tests.recordings import RATE, melody
from tfnmf import InputError

STFT = tfnmf.STFT(1024, 256, power=1.0, sample_rate=RATE)
CENTRES = sweep(3 * RATE, RATE)


@cache
def wah(kind):
    breath = 0.003 * np.random.default_rng(0).standard_normal(3 * RATE)
    dry = melody("cello", 3) + melody("guitar", 3) + breath
    return torch.tensor(plant_wah(dry, CENTRES, RATE, kind)).float()


def share_within_a_semitone(fit, true=CENTRES):
    true = torch.tensor(true[:: round(fit.stft.hop * RATE / fit.stft.sample_rate)])
    return ((fit.resonance()[: len(true)] / true).log2().abs() < 1 / 12).float().mean()


@pytest.mark.parametrize(
    ("kind", "q", "dry"), [("band-pass", 5, 0), ("low-pass", 3, 0), ("peak", 4, 0.2)]
)
def test_noise_shows_a_filters_shape(kind, q, dry):
    noise = np.random.default_rng(0).standard_normal(3 * RATE)
    fit = tfnmf.ResonantNMF(1).fit(STFT(plant_wah(noise, CENTRES, RATE, kind)), stft=STFT, n_iter=0)
    assert fit.factors["q"][0, 0] == pytest.approx(q, abs=1)
    assert fit.factors["dry"][0, 0] == pytest.approx(dry)


@pytest.mark.parametrize("kind", ["band-pass", "low-pass", "peak"])
def test_the_path_of_a_planted_filter_is_found(kind):
    fit = tfnmf.ResonantNMF().fit(STFT(wah(kind)), stft=STFT)
    assert share_within_a_semitone(fit) > 0.85
    assert fit.cost < 0.7 * tfnmf.NMF(8).fit(STFT(wah(kind))).cost
    np.testing.assert_array_equal(fit.tracks("resonance")["resonance"], fit.resonance())


def test_power_spectrograms_and_hidden_bins_give_the_same_path():
    stft = tfnmf.STFT(1024, 128, sample_rate=RATE)
    V = stft(wah("band-pass"))
    mask = torch.rand(V.shape, generator=torch.Generator().manual_seed(0)) > 0.2
    fit = tfnmf.ResonantNMF(2).fit(V, mask=mask, stft=stft, n_iter=1)
    assert share_within_a_semitone(fit) > 0.85


def test_motion_scales_the_swing_in_octaves_about_the_frames_that_sound():
    audio = torch.cat([wah("band-pass"), torch.zeros(3 * RATE)])
    fit = tfnmf.ResonantNMF(2).fit(STFT(audio), stft=STFT, n_iter=1)
    frozen, kept, doubled = (fit.with_motion(x).resonance()[:180] for x in (0, 1, 2))
    assert frozen.tolist() == pytest.approx([900] * 180, rel=0.06)
    assert torch.equal(kept, fit.resonance()[:180])
    torch.testing.assert_close(doubled / frozen, (kept / frozen) ** 2)


def test_the_audio_of_a_moved_resonance_has_that_resonance():
    audio, model = wah("band-pass"), tfnmf.ResonantNMF(2)
    fit = model.fit(STFT(audio), stft=STFT, n_iter=1)
    edited = tfnmf.resynthesize(audio, RATE, fit, fit.with_motion(0.5))
    again = model.fit(STFT(edited), stft=STFT, n_iter=1)
    assert share_within_a_semitone(again, (900 * CENTRES) ** 0.5) > 0.7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tfnmf.ResonantNMF(lowest=900, highest=800), "below highest"),
        (lambda: tfnmf.ResonantNMF().fit(data(8, 4), stft=tfnmf.STFT(n_mels=8)), "linear"),
        (lambda: tfnmf.ResonantNMF().fit(data(8, 4), n_iter=1).resonance(), "sample rate"),
        (lambda: tfnmf.ResonantNMF().fit(data(8, 2), fixed={"centres": [[0, 9]]}), "above 0"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
