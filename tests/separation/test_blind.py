import itertools

import numpy as np
import pytest
import soxr
import torch
from scipy.signal import fftconvolve

from tests.separation.helpers import RATE, assert_sums_to, best_snr, drums, duet, snr, tune
from tfnmf import NMF, STFT, separate
from tfnmf.audio import spectrogram
from tfnmf.evaluation.measures import best_order
from tfnmf.separation import MixtureMaker, si_sdr
from tfnmf.separation.grouping import partition
from tfnmf.separation.profile import Profile


@pytest.mark.parametrize("pair", [("cello", "flute"), ("piano", "violin"), ("guitar", "trumpet")])
def test_a_duet_comes_apart(pair):
    true = duet(*pair)
    stems = separate(true.sum(0), RATE, 2, n_iter=50)
    assert_sums_to(stems, true.sum(0))
    assert best_snr(true, stems) > 7  # Halving the mixture gives 3.


def test_the_loudest_source_comes_first():
    true = duet()
    for gains, order in (([[1], [0.5]], [0, 1]), ([[0.5], [1]], [1, 0])):
        scaled = true * torch.tensor(gains)
        assert snr(scaled[order], separate(scaled.sum(0), RATE, 2, n_iter=50)).min() > 5


def test_a_quiet_source_is_not_lost(shared):
    maker = MixtureMaker(tracks=3, instruments=("clarinet", "guitar", "violin"), seed=3)
    gains = []
    for _, stems in maker.make(shared / "audio"):
        true = torch.cat(list(stems.values())) * torch.tensor([[1], [0.3]])
        gains.append(snr(true, separate(true.sum(0), RATE, 2, n_iter=60))[1])
    assert np.median(gains) > 3  # Half of the mixture would give −5.


def test_a_room_lowers_the_trust_in_positions():
    panned = torch.tensor([[1], [0.4]]) * duet(seconds=2).sum(0)
    responses = np.random.default_rng(0).normal(size=(2, 2000))
    echoing = torch.from_numpy(fftconvolve(panned.numpy(), responses, "same", axes=1)).float()
    stft = STFT(1024, 256, power=1.0, sample_rate=RATE)
    fit = NMF(12).fit(spectrogram(panned, stft), stft=stft, n_iter=30)
    assert Profile.of(fit, panned).dryness == pytest.approx(1, abs=1e-3)
    assert Profile.of(fit, echoing).dryness < 0.4


def test_position_parts_what_nothing_else_can():
    """Four tones that come and go at random. Only their places say which belong together."""
    random, time = np.random.default_rng(0), np.arange(4 * RATE) / RATE
    swells = np.sin(2 * np.pi * random.uniform(0.7, 2, (4, 1)) * time + random.random((4, 1)) * 6)
    tones = swells.clip(0) * np.sin(2 * np.pi * np.array([[300], [470], [710], [1130]]) * time)
    pans = np.array([[1, 0.1], [0.1, 1]])[..., None]
    for left in ([0, 1], [0, 2], [0, 3]):
        sides = np.stack([tones[left].sum(0), np.delete(tones, left, 0).sum(0)])
        true = torch.from_numpy(pans * sides[:, None]).float()
        assert best_snr(true, separate(true.sum(0), RATE, 2, model=NMF(4), n_iter=50)) > 10


def test_the_sample_rate_and_the_level_do_not_matter():
    true = duet()
    stems = separate(true.sum(0), RATE, 2, n_iter=50)
    quiet = separate(1e-6 * true.sum(0), RATE, 2, n_iter=50)
    assert snr(stems, 1e6 * quiet).min() > 40
    fast = torch.from_numpy(soxr.resample(true.T.numpy(), RATE, 44100)).T
    assert best_snr(fast, separate(fast.sum(0), 44100, 2, n_iter=50)) > best_snr(true, stems) - 3


@pytest.mark.parametrize("count", [2, 3])
def test_the_partition_is_the_best_of_all(count):
    random = np.random.default_rng(count)
    affinity, weights = random.normal(size=(7, 7)), random.uniform(0.1, 1, 7)
    affinity += affinity.T

    def merit(owners):
        groups = [weights * (np.array(owners) == k) for k in range(count)]
        return sum(w @ np.triu(affinity, 1) @ w for w in groups)

    every = (x for x in itertools.product(range(count), repeat=7) if len(set(x)) == count)
    found = partition(torch.from_numpy(affinity), torch.from_numpy(weights), count)
    assert merit(found.tolist()) == pytest.approx(max(map(merit, every)))


def test_harmonic_comes_before_percussive():
    true = torch.stack([tune("violin", 0)[0], drums()])
    stems = separate(true.sum(0), RATE, "harmonic_percussive", n_iter=50)
    assert_sums_to(stems, true.sum(0))
    assert snr(true, stems).min() > 9


def test_without_drums_little_is_percussive():
    harmonic, percussive = separate(duet().sum(0), RATE, "harmonic_percussive", n_iter=50)
    assert percussive.square().sum() < 0.02 * harmonic.square().sum()


def test_real_duets_of_instruments_that_tuning_has_not_heard(shared):
    maker = MixtureMaker(tracks=6, instruments=("clarinet", "guitar", "horn", "violin"), seed=7)
    gains = []
    for _, stems in maker.make(shared / "audio"):
        true = torch.cat(list(stems.values()))
        found = separate(true.sum(0), RATE, 2, n_iter=60)
        gains.append(si_sdr(true, found[best_order(true, found)]) - si_sdr(true, true.sum(0)))
    assert torch.cat(gains).mean() > 7
