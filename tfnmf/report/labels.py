"""Naming a component by its spectrum: a note, or else a band of frequencies."""

import re

import numpy as np

from tfnmf.report.charts import NOTES
from tfnmf.report.display_grid import DisplayGrid

_PITCHES = (38.0, 4200.0)  # Hz
_PARTIALS = 12
_HARMONICS = 16
_IN_PEAKS = 0.6  # of a pitched sound's energy
_ON_HARMONICS = 0.85  # of its peaks, weighted so that a weak fundamental still counts
_MISTUNING = 0.015
_STRONGEST_HARMONIC = 8
_DETUNINGS = np.linspace(0.98, 1.02, 17)  # A low peak's frequency is only roughly known.
_STIFFNESSES = np.array([0, 1e-4, 2e-4, 4e-4])  # as of a piano's strings


def named_pitch(name: str) -> float | None:
    """The frequency of the note with which a name ends, as "bassoon G2" does."""
    if not (note := re.search(r"\b([ACDFG]#?|[BE])(\d)$", name)):
        return None
    return 440 * 2 ** (int(note[2]) - 4 + (NOTES.index(note[1]) - 9) / 12)


def label_frequency(label: str) -> float | None:
    """Where a label sorts from low to high: at its note, or by its band's edges in turn."""
    if band := re.search(r"([\d,]+)(?:–([\d,]+))? Hz$", label):
        low, high = (float((edge or band[1]).replace(",", "")) for edge in band.groups())
        return low + 1e-6 * high
    return named_pitch(label)


def band_label(spectrum: np.ndarray, grid: DisplayGrid) -> str:
    """Such as "300–900 Hz": where the middle 80% of the energy lies."""
    if not (grid.has_units and spectrum.any()):
        return ""
    below = np.cumsum((spectrum.astype(float) / spectrum.max()) ** (2 / grid.power))
    edges = grid.frequencies[np.searchsorted(below, [0.1 * below[-1], 0.9 * below[-1]])]
    low, high = (f"{float(f'{hertz:.2g}'):,.0f}" for hertz in edges)
    return f"{low} Hz" if low == high else f"{low}–{high} Hz"


def fundamental(spectrum: np.ndarray, grid: DisplayGrid) -> float | None:
    """The highest frequency in Hz whose harmonics hold nearly all of the spectrum's peaks."""
    if not grid.has_units:
        return None
    amplitudes = (spectrum.astype(float) / (spectrum.max() or 1)) ** (1 / grid.power)
    before, at, after = (np.log(amplitudes + 1e-9)[a:b] for a, b in ((0, -2), (1, -1), (2, None)))
    peaks = np.flatnonzero((at > before) & (at >= after))
    peaks = peaks[np.argsort(-at[peaks])[:_PARTIALS]]
    peaks = peaks[amplitudes[peaks + 1] > 0.05]
    if not len(peaks):
        return None
    before, at, after, peaks = before[peaks], at[peaks], after[peaks], peaks + 1
    vertices = peaks + (before - after) / (2 * (before - 2 * at + after))
    hertz = np.interp(vertices, np.arange(grid.bins), grid.frequencies)
    weights, spacing = np.sqrt(amplitudes[peaks]), np.gradient(grid.frequencies)

    near = np.abs(grid.frequencies[:, None] - hertz) <= 1.5 * spacing[:, None] + 0.01 * hertz
    if (amplitudes[near.any(1)] ** 2).sum() < _IN_PEAKS * (amplitudes**2).sum():
        return None
    for divisor in range(1, _STRONGEST_HARMONIC + 1):
        pitches = hertz[0] / divisor * _DETUNINGS[:, None]
        orders = (hertz / pitches).round()
        # The partials of a stiff string lie at n·f·√(1 + B·n²). [stiffnesses, pitches, peaks]
        stretched = orders * np.sqrt(1 + _STIFFNESSES[:, None, None] * orders**2)
        slack = np.minimum(_MISTUNING * hertz + 0.1 * spacing[peaks], 0.1 * pitches)
        on = (np.abs(hertz - stretched * pitches) <= slack) & (orders >= 1) & (orders <= _HARMONICS)
        best = np.unravel_index((on @ weights).argmax(), on.shape[:2])
        if weights @ (matched := on[best]) < _ON_HARMONICS * weights.sum():
            continue
        order = stretched[best][matched]
        pitch = float(np.average(hertz[matched] / order, weights=weights[matched]))
        # Partials that are closer than the window's main lobe cannot be told from a hump.
        resolved = pitch >= 3 * np.interp(pitch, grid.frequencies, spacing)
        # The notes of a chord are harmonics too, of a pitch that does not sound.
        sounds = order.min() < 2.5
        if sounds and resolved and _PITCHES[0] <= pitch <= _PITCHES[1]:
            return pitch
    return None
