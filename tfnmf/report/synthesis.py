"""A plain synthesizer, so that a page can play notes."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from tfnmf.music import Note

_RELEASE = 0.04  # seconds
_TABLE = 2048  # samples in one period of a tone
_DRUM_SOUNDS = {36: (55, 0.0, 0.07), 38: (190, 0.6, 0.05)}  # Hz, share of noise, seconds of decay
_CYMBAL = 0, 0.5, 0.02


def synthesize(notes: Sequence[Note], rate: int, samples: int) -> np.ndarray:
    """[samples], with a peak of 1 or in silence. Amplitude goes with the square of velocity."""
    audio, period = np.zeros(samples, np.float32), cache(partial(_period, rate))
    for note in notes:
        if (first := round(note.start * rate)) >= samples:
            continue
        seconds = 0.3 if note.drum else note.end - note.start + _RELEASE
        time = np.arange(min(round(seconds * rate), samples - first)) / rate
        if note.drum:
            sound = _stroke(note.pitch, time)
        else:
            envelope = np.minimum(np.minimum(time / 0.005, (seconds - time) / _RELEASE), 1)
            phase = (time * (note.hz * _TABLE)).astype(int) % _TABLE
            sound = period(note.hz)[phase] * envelope / (1 + 1.5 * time)
        audio[first : first + len(time)] += sound * ((note.velocity or 80) / 127) ** 2
    return audio / max(abs(audio).max(), 1e-9)


def _period(rate: int, hz: float) -> np.ndarray:
    partials = np.arange(1, 1 + min(8, int(0.45 * rate / hz)))
    return partials**-1.5 @ np.sin(np.outer(partials, np.arange(_TABLE) * 2 * np.pi / _TABLE))


def _stroke(key: float, time: np.ndarray) -> np.ndarray:
    hz, noisy, decay = _DRUM_SOUNDS.get(round(key), _CYMBAL)
    noise = np.random.default_rng(0).uniform(-1, 1, len(time) + 2)
    noise = noise[2:] if hz else np.diff(noise, 2) / 2
    # The pitch falls at first, so that a small loudspeaker can play a kick.
    tone = np.sin(2 * np.pi * hz * (time + 0.03 * (1 - np.exp(-time / 0.02))))
    return ((1 - noisy) * tone + noisy * noise) * np.exp(-time / decay)
