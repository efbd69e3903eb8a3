"""Synthetic sources whose true stems are known, and a score that does not use the package."""

import itertools

import numpy as np
import torch

from tests.recordings import INSTRUMENTS, RATE, drum, note


def tune(instrument, seed, seconds=6.0):
    """A melody [samples] with an RMS of 0.1, and its rows (pitch, start, end, instrument)."""
    random, pitches = np.random.default_rng(seed), INSTRUMENTS[instrument][0]
    pieces, rows, start = [], [], 0.0
    for pitch in itertools.chain.from_iterable(random.permutation(pitches) for _ in range(99)):
        if start >= seconds:
            break
        pieces.append(note(instrument, pitch, random.uniform(0.3, 0.6)))
        rows.append((int(pitch), start, start := start + len(pieces[-1]) / RATE, instrument))
    return levelled(np.concatenate(pieces)[: round(seconds * RATE)]), rows


def duet(first="cello", second="flute", seconds=6.0):
    """Sources [2, samples]. Under about 6 s, too few notes recur to tell them from chords."""
    return torch.stack([tune(first, 1, seconds)[0], tune(second, 2, seconds)[0]])


def drums(seconds=6.0):
    return levelled(np.resize(np.concatenate([drum(1), drum(80), drum(4)]), round(seconds * RATE)))


def levelled(samples):
    return torch.from_numpy(0.1 * samples / samples.std()).float()


def snr(true, stems):
    """Each stem's plain signal-to-error ratio in dB, in order."""
    true, stems = true.flatten(1), stems.flatten(1)
    return 10 * (true.square().sum(1) / (true - stems).square().sum(1)).log10()


def best_snr(true, stems):
    """The worst source's ratio, under the best order."""
    orders = itertools.permutations(range(len(true)))
    return max(float(snr(true, stems[list(order)]).min()) for order in orders)


def assert_sums_to(stems, audio):
    assert stems.shape[1:] == audio.shape
    torch.testing.assert_close(stems.sum(0), audio, rtol=0, atol=2e-5 * float(audio.abs().max()))
