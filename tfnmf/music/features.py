"""A recording and a score in one form, so that the product of two frames says how alike they are.

A frame holds the peaks of a semitone spectrum, their pitch classes, and what has just begun.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfnmf.audio import STFT
from tfnmf.music.notes import Note

Array = np.ndarray[Any, Any]

ANALYSIS = STFT(1024, 256, power=1.0, sample_rate=11025)
STEP = 256 / 11025
"""Seconds between frames."""
BIN_HZ = np.arange(513) * (11025 / 1024)
RELEASE = 0.08
"""Seconds in which a note falls to 1/e after its end."""

_PITCHES = np.arange(24, 108)  # whole octaves
_ONSET_COLUMNS = slice(-len(_PITCHES), None)
_HARMONICS = np.arange(1, 13)
_RANGE = 20  # Partials count from about this far below a frame's strongest.
_SILENCE = 0.01  # of the level of the loud frames
_DECAY, _SUSTAIN = 0.3, 0.4  # seconds, and the level that a held note decays to
_BASS_DRUMS = (35, 36)
_CLASSES, _ONSETS = 0.4, 0.6  # Weights; the peaks have what the classes leave of 1.


@dataclass(frozen=True)
class Features:
    values: Array  # [T, D]
    sounding: Array  # [T], from 0 in silence to 1
    onsets: Array  # [T], the product that a frame's onsets have with themselves

    def pool(self, frames: float) -> "Features":
        """Means over so many frames each, which need not be whole."""
        edges = np.arange(0, len(self.values) - 0.5, frames).round().astype(int)
        sizes = np.diff(edges, append=len(self.values)).clip(1).astype(np.float32)
        values = np.add.reduceat(self.values, edges) / sizes[:, None]
        onsets = np.square(values[:, _ONSET_COLUMNS]).sum(1)
        return Features(values, np.add.reduceat(self.sounding, edges) / sizes, onsets)

    def reverse(self) -> "Features":
        return Features(self.values[::-1], self.sounding[::-1], self.onsets[::-1])

    def transpose(self, semitones: int) -> "Features":
        """About what the same music would give so much higher."""
        peaks, classes, rises = np.split(self.values, [len(_PITCHES), -len(_PITCHES)], axis=1)
        move = np.eye(len(_PITCHES), k=semitones, dtype=np.float32)
        peaks, classes, rises = peaks @ move, np.roll(classes, semitones, 1), rises @ move
        return Features(np.hstack([peaks, classes, rises]), self.sounding, np.square(rises).sum(1))


def detuning(magnitudes: Array) -> float:
    """How far the peaks of a spectrogram [T, F] lie from equal temperament, in semitones."""
    logs = np.log(magnitudes[:: 1 + len(magnitudes) // 2000] + 1e-20)
    low, mid, high = logs[:, 15:299], logs[:, 16:300], logs[:, 17:301]  # 170 to 3200 Hz
    peaks = (mid > low) & (mid > high)
    low, mid, high = low[peaks], mid[peaks], high[peaks]
    bins = 16 + peaks.nonzero()[1] + 0.5 * (low - high) / (low - 2 * mid + high - 1e-9)
    return mean_fraction(12 * np.log2(bins * BIN_HZ[1] / 440), np.exp(mid))


def mean_fraction(pitches: Array, weights: Array | float = 1.0) -> float:
    """The circular mean of the distances from whole numbers, from −0.5 to 0.5."""
    return float(np.angle((weights * np.exp(2j * np.pi * pitches)).sum()) / (2 * np.pi))


def recording_features(magnitudes: Array, tuning: float) -> Features:
    """Of a spectrogram [T, F] by `ANALYSIS`, played `tuning` semitones above the score."""
    bands = magnitudes @ band_filters(_PITCHES + tuning)
    level = np.quantile(bands.max(1), 0.95) or bands.max()
    return _features(bands / max(level, 1e-30))


def score_features(notes: Sequence[Note], origin: float, stretch: float) -> Features:
    """Of the notes as a plain synthesizer would play them, at the times (t − origin)·stretch."""
    from scipy.ndimage import gaussian_filter1d

    frames = round((max(note.end for note in notes) - origin) * stretch / STEP) + 12
    sounds = list(dict.fromkeys(map(_sound, notes)))
    rolls = {sound: np.zeros(frames, np.float32) for sound in sounds}
    # A note is drawn up to the next note of its pitch, so the work stays linear.
    limits = dict.fromkeys(sounds, frames)
    for note in sorted(notes, key=lambda note: -note.start):
        sound, first = _sound(note), round((note.start - origin) * stretch / STEP)
        length = 0 if note.drum else (note.end - note.start) * stretch
        age = np.arange(min(limits[sound] - first, round((length + 4 * RELEASE) / STEP))) * STEP
        rolls[sound][first : first + len(age)] += envelope(age, length)
        limits[sound] = first if len(age) > 3 else limits[sound]
    spectra = np.stack([_spectrum(*sound) for sound in sounds]).astype(np.float32)
    roll = gaussian_filter1d(np.stack(list(rolls.values()), 1), 0.8, axis=0, mode="constant")
    bands, pitched = spectra @ band_filters(_PITCHES), np.array([not drum for _, drum in sounds])
    whole = _features(roll @ bands)
    if pitched.all():
        return whole
    tones = _features((roll * pitched) @ bands)  # Of a drum, only the onset is known.
    tones.values[:, _ONSET_COLUMNS] = whole.values[:, _ONSET_COLUMNS]
    return Features(tones.values, tones.sounding, whole.onsets)


def envelope(age: Array, length: Array | float) -> Array:
    """The level of a synthesized note so many seconds after its start."""
    level = _SUSTAIN + (1 - _SUSTAIN) * np.exp(-age / _DECAY)
    return level * np.exp(-(age - length).clip(0) / RELEASE)


def _sound(note: Note) -> tuple[float, bool]:
    return round(4 * note.pitch) / 4, note.drum


def _spectrum(pitch: float, drum: bool) -> Array:
    if drum:
        return (
            0.5 / (1 + (BIN_HZ / 120) ** 2) if pitch in _BASS_DRUMS else 0.1 / (1 + BIN_HZ / 1000)
        )
    partials = 440 * 2 ** ((pitch - 69) / 12) * _HARMONICS
    return np.exp(-0.5 * ((BIN_HZ[:, None] - partials) / (0.8 * BIN_HZ[1])) ** 2) @ (1 / _HARMONICS)


def band_filters(pitches: Array, semitones: float = 1) -> Array:
    """Triangles [F, pitches] that reach so many semitones to each side, and at least a bin."""
    centres = 440 * 2 ** ((pitches - 69) / 12)
    widths = np.maximum(0.06 * semitones * centres, BIN_HZ[1])
    bank = (1 - np.abs(BIN_HZ[:, None] - centres) / widths).clip(0)
    return (bank / np.sqrt(bank.sum(0))).astype(np.float32)


def _features(bands: Array) -> Features:
    """bands: [T, pitches], about 1 at their loudest."""
    # Imported here, since it would add half a second to every command.
    from scipy.ndimage import gaussian_filter1d, maximum_filter1d, uniform_filter1d

    level = bands.max(1, keepdims=True)
    sounding = level**2 / (level**2 + _SILENCE**2)
    nearby = maximum_filter1d(level, round(0.5 / STEP), axis=0)
    logs = np.log1p(_RANGE * bands / (uniform_filter1d(nearby, round(1 / STEP), 0) + 3 * _SILENCE))
    peaks = logs - uniform_filter1d(logs, 9, axis=1)
    classes = peaks.reshape(len(peaks), -1, 12).sum(1)

    # Vibrato moves a partial to its neighbour, which is no onset.
    before = np.pad(np.maximum(logs, 0.7 * maximum_filter1d(logs, 3, axis=1)), ((2, 0), (0, 0)))
    rises = gaussian_filter1d((logs - before[:-2]).clip(0), 1.2, axis=0)
    strongest = maximum_filter1d(np.linalg.norm(rises, axis=1), round(2 / STEP))
    rises *= _ONSETS**0.5 / (strongest[:, None] + 0.2)
    parts = [(1 - _CLASSES) ** 0.5 * unit_rows(peaks), _CLASSES**0.5 * unit_rows(classes), rises]
    return Features(np.hstack(parts) * sounding, sounding[:, 0], np.square(rises).sum(1))


def unit_rows(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 0.1)
