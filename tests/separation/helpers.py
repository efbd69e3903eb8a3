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


def singer(pitches=(62, 65, 69, 0, 67, 64), seconds=0.6):
    """Notes with vibrato, where 0 is a rest: the audio and its pitch in Hz, [samples] each."""
    notes = np.repeat(pitches, round(seconds * RATE))
    t = np.arange(len(notes)) / RATE
    hz = 440 * 2 ** ((notes - 69 + 0.4 * np.sin(2 * np.pi * 5.5 * t)) / 12) * (notes > 0)
    phase = 2 * np.pi * hz.cumsum() / RATE
    gate = (2 * np.convolve(notes > 0, np.full(640, 1 / 640), "same") - 1).clip(0)  # no clicks
    voice = sum(np.sin(n * phase) / n for n in range(1, 9)) * gate
    return levelled(voice), torch.from_numpy(hz)


def band(seconds=3.6):
    """Piano chords and drums."""
    chords = [sum(note("piano", root + n, 0.9) for n in (-12, 0, 4, 7)) for root in (48, 53)]
    piano = levelled(np.resize(np.concatenate(chords), round(seconds * RATE)))
    return levelled((piano + 0.5 * drums(seconds)).numpy())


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
