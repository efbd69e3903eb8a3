"""Pitches and filters, read from fits of sounds in which they are known."""

import numpy as np
import pandas
import pytest
import torch

import tfnmf
from tests.recordings import RATE
from tfnmf import InputError
from tfnmf.cli import main

LOG = tfnmf.STFT.from_ms(93, sample_rate=RATE, power=1.0, bins_per_octave=36)
LINEAR = tfnmf.STFT(1024, 256, sample_rate=RATE)
TIME = np.arange(RATE // 2) / RATE


def tone(hertz, heights):
    return sum(x * np.sin(2 * np.pi * n * hertz * TIME) for n, x in enumerate(heights, 1))


def shifted_fit(audio, rank=1):
    return tfnmf.ShiftedNMF(rank, harmonic=True).fit(LOG(audio).float(), stft=LOG, n_iter=30)


@pytest.mark.parametrize(
    ("hertz", "heights"),
    [
        (98, [0, 0.45, 0.35, 1, 0.5, 1, 0.4, 0.25]),  # a horn: no fundamental
        (196, [0.03, 0.1, 1, 0.1, 0.5, 0.7, 0.1, 0.3, 0.1]),  # a violin's lowest string
        (147, [1, 0.02, 0.8, 0.05, 0.5, 0.05, 0.3]),  # a clarinet: odd harmonics
        (1047, [1, 0.03]),
    ],
)
def test_the_pitch_does_not_depend_on_which_harmonics_are_loud(hertz, heights):
    pitch = shifted_fit(tone(hertz, heights)).pitch()[3:-3]
    assert (1200 * (pitch / hertz).log2()).abs().max() < 25


def test_confidence_is_low_for_noise_and_for_a_faint_hum():
    noise = np.random.default_rng(0).standard_normal(len(TIME))
    audio = np.concatenate([tone(220, [1, 0.5, 0.3]), 0.1 * noise, 0.005 * tone(100, [1, 1])])
    table = shifted_fit(audio).tracks()
    assert list(table) == ["time", "pitch", "activation_0", "confidence"]
    note, hiss, hum = (
        table["confidence"][abs(table["time"] - t) < 0.15] for t in (0.25, 0.75, 1.25)
    )
    assert note.min() > 0.8
    assert max(hiss.max(), hum.max()) < 0.3


def test_each_component_has_its_own_pitch():
    fit = shifted_fit(tone(220, [1, 0.5, 0.3]), rank=2)
    gains = torch.zeros_like(fit.factors["activations"])
    gains[0, 57], gains[1, 75, 10:] = 1, 0.5  # The combs lie six bins above 65.41 Hz.
    table = fit.with_factors(activations=gains).tracks()
    assert np.isnan(table["pitch_1"][:10]).all()
    assert table["pitch_0"] == pytest.approx(220, rel=0.01)
    assert table["pitch_1"][10:] == pytest.approx(311.1, rel=0.01)
    assert table["confidence_1"][9] == 0 < table["confidence_1"][10]


def test_excitations_have_the_pitches_that_were_played():
    heights = 1 / np.arange(1, 9)
    V = LINEAR(np.concatenate([tone(hertz, heights) for hertz in (131, 196, 415)])).float()
    fit = tfnmf.SourceFilterNMF(3, 1, harmonic=True, filter_bands=24).fit(V, stft=LINEAR, n_iter=20)
    assert sorted(fit.fundamentals().tolist()) == pytest.approx([131, 196, 415], rel=0.01)
    flat = fit.with_factors(excitations=torch.ones(513, 3), filters=torch.ones(513, 1))
    assert flat.fundamentals().isnan().all()


def test_a_shifted_excitation_has_the_pitch_of_its_first_shift():
    model = tfnmf.ShiftedSourceFilterNMF(harmonic=True, filter_bands=24)
    fit = model.fit(LOG(tone(220, 1 / np.arange(1, 9))).float(), stft=LOG, n_iter=10)
    assert fit.fundamentals().tolist() == pytest.approx([73.4], rel=0.02)


@pytest.mark.parametrize("power", [1, 2])
def test_filters_are_decibels_of_amplitude_in_python_and_in_the_table(power, tmp_path):
    stft = tfnmf.STFT(8, 2, power=power, sample_rate=8000)
    filters = torch.tensor([[2, 20, 0.2, 0, 10]]).T ** power
    fit = tfnmf.SourceFilterNMF(2, 1).fit(torch.ones(5, 3), stft=stft, fixed={"filters": filters})
    fit.save(factors := tmp_path / "a.safetensors")
    for kind in ("excitations", "filters"):  # The second replaces the first.
        assert main(["report", str(factors), f"output={tmp_path}/a.csv", f"table={kind}"]) == 0
    table = pandas.read_csv(tmp_path / "a.csv")
    assert table["frequency"].tolist() == [0, 1000, 2000, 3000, 4000]
    assert table["filter_0"].tolist() == pytest.approx([-20, 0, -40, -120, -6.02], abs=0.01)
    with pytest.raises(InputError, match="choose filters or excitations"):
        fit.table("notes")
