"""The lead model's melody, against the pitch that was synthesized."""

import itertools

import pytest
import torch

import tfnmf
from tests.models.cases import CASES, assert_near, data, divergence, literal_spectrogram
from tests.recordings import RATE
from tests.separation.helpers import band, singer
from tfnmf.audio.blocks import resampled
from tfnmf.ops.melody import MelodyTracker
from tfnmf.ops.viterbi import viterbi

STFT = tfnmf.STFT(1024, 256, power=1, sample_rate=RATE)


def melody_of(audio, stft=STFT, **settings):
    V = stft(resampled(audio[None], RATE, stft.sample_rate)[0])
    return tfnmf.LeadNMF(**settings).fit(V, stft=stft, n_iter=1).melody()


@pytest.mark.parametrize(
    ("semitones", "stft"),
    [
        (0, STFT),
        (-12, STFT),
        (12, STFT),
        (0, tfnmf.STFT(2048, 441, power=2, sample_rate=44100)),
    ],
)
def test_the_melody_is_what_was_sung(semitones, stft):
    voice, hz = singer([pitch and pitch + semitones for pitch in (62, 65, 69, 0, 67, 64)])
    found = melody_of(voice + band(), stft)
    true = hz[(torch.arange(len(found) - 1) * stft.hop * RATE // stft.sample_rate)]
    cents = 1200 * (found[:-1] / true).log2().abs()
    assert (cents[true > 0] < 30).float().mean() > 0.9
    # At the edges of the rest, a piano note at the melody's pitch can prolong it.
    assert found[:-1][true == 0].isnan().float().mean() > 0.5


@pytest.mark.parametrize("audio", [band(), torch.zeros(RATE), data(1, RATE)[0]], ids=range(3))
def test_no_lead_has_no_melody(audio):
    assert melody_of(audio).isnan().all()


def test_the_range_holds_the_melody():
    found = melody_of(singer()[0], highest=250).nan_to_num(100)
    assert 80 <= found.min() <= found.max() <= 250


def test_the_contract_meets_a_sounding_lead():
    assert CASES["lead"].fit(data(20, 30), n_iter=1).component(0).any(0).all()


def test_the_objective_adds_the_price_of_the_accompaniment():
    model, V = CASES["lead-preferred"], data(20, 30, dtype=torch.float64)
    fit = model.fit(V := V / V.mean(), n_iter=5)
    cost = divergence(V, literal_spectrogram(model, fit.factors), 1).sum()
    assert_near(fit.history[-1], cost + model.preference * fit.component(1).sum(), 1e-6)


def test_blocks_of_frames_change_nothing():
    V = STFT(singer()[0] + band())[None, :320].double()
    tracker, valid = MelodyTracker(15.625, 0.016, 80, 1400, 4), torch.ones_like(V[:, :1])
    assert_near(tracker(V, valid, 50), tracker(V, valid, 1000), 1e-9)


def test_viterbi_with_moves_that_change():
    costs, moves = data(3, 6, dtype=torch.float64), data(3, 3, 5, seed=1, dtype=torch.float64)

    def total(path):
        steps = enumerate(itertools.pairwise(path))
        return costs[path, range(6)].sum() + sum(moves[i, j, t] for t, (i, j) in steps)

    found = viterbi(costs, moves, torch.zeros(3), torch.ones(6, dtype=torch.bool))
    assert tuple(found.tolist()) == min(itertools.product(range(3), repeat=6), key=total)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tfnmf.LeadNMF(lowest=500, highest=400), "below highest"),
        (lambda: tfnmf.LeadNMF().fit(data(20, 4), n_iter=0).melody(), "sample rate"),
        (lambda: tfnmf.LeadNMF().fit(data(20, 4), init={"pitches": data(1, 4)}), "whole numbers"),
        (lambda: melody_of(band(), tfnmf.STFT(sample_rate=RATE, n_mels=40)), "linear"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tfnmf.InputError, match=message):
        call()


def test_one_pitch_at_a_time_learns_a_harmonic_excitation_from_noise():
    stft = tfnmf.STFT(1536, 512, power=1, sample_rate=RATE, bins_per_octave=36)
    V = stft(singer((57, 62, 66, 69), 0.4)[0])
    model = tfnmf.ShiftedSourceFilterNMF(filter_bands=8, monophonic=True)
    fit = model.fit(V, stft=stft, n_iter=20)
    assert (fit.factors["activations"].any(1).sum(1) <= 2).all()
    harmonics = torch.arange(1.0, 6)
    on, between = ((6 + 36 * n.log2()).round().long() for n in (harmonics, harmonics + 0.5))
    excitation = fit.factors["excitations"][:, 0]
    assert (excitation[on] > 5 * excitation[between]).all()
    padded = model.fit(torch.stack([V, V]), lengths=[30, 40], stft=stft, n_iter=5)
    assert_near(
        padded[0].reconstruct(), model.fit(V[:, :30], stft=stft, n_iter=5).reconstruct(), 1e-3
    )
