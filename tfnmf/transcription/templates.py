"""The spectra that a transcription starts from. Each column sums to 1."""

from functools import lru_cache

import numpy as np

from tfnmf.transcription.bands import DRUM_BANDS, NOTE_BANDS

LOWEST, KEYS = 21, 88
PITCHES = np.arange(LOWEST, LOWEST + KEYS)
NOISES = 8
COMPRESSION = 0.7
"""Notes are fitted to magnitudes raised to this power, so that weak partials count for more."""


def unit_sum(columns: np.ndarray) -> np.ndarray:
    return (columns / np.maximum(columns.sum(0), 1e-30)).astype(np.float32)


def hz_of(pitch: np.ndarray) -> np.ndarray:
    return 440 * 2 ** ((pitch - 69) / 12)


@lru_cache(maxsize=48)
def note_templates(tuning: float, stiff: bool) -> np.ndarray:
    """A comb for each key, and then smooth bumps that take up noise: [bands, KEYS + NOISES].

    Partial h lies at h·f₀·sqrt((1 + B·h²)/(1 + B)). B is a piano string's stiffness, or 0.
    """
    pitch, h = PITCHES[:, None], np.arange(1, 25)
    B = stiff * (2.6e-4 * np.exp(0.079 * (pitch - 60)) + 4e-5 * np.exp(-0.05 * (pitch - 40)))
    hz = hz_of(pitch + tuning) * h * np.sqrt((1 + B * h**2) / (1 + B))
    heights = np.minimum(1, hz / 150) ** 2 / (h**0.8 * (1 + (hz / 3000) ** 2))
    heard = hz < 7400
    widths = np.hypot(6.25, 0.002 * hz[heard])[:, None]  # the window's main lobe, and mistuning
    distances = ((NOTE_BANDS.bin_hz - hz[heard][:, None]) / widths) ** 2
    power = np.exp(-distances, where=distances < 14, out=np.zeros_like(distances)) / widths
    partials = np.zeros((*hz.shape, len(NOTE_BANDS.hz)), np.float32)
    partials[heard] = np.sqrt(power.astype("f") @ NOTE_BANDS.filterbank().T.astype("f"))
    combs = np.einsum("kh,khf->fk", heights, partials) ** COMPRESSION

    place = np.log1p(NOTE_BANDS.hz / 200)
    place = (NOISES - 1) * (place - place[0]) / (place[-1] - place[0])
    bumps = 1 + np.cos(np.pi * np.minimum(1, abs(place[:, None] - np.arange(NOISES))))
    return unit_sum(np.hstack([combs, bumps]))


def drum_templates() -> np.ndarray:
    """How the spectrum rises at a kick, a snare and a hi-hat: [bands, 3]."""
    hz = DRUM_BANDS.hz

    def bell(centre: float, octaves: float) -> np.ndarray:
        return np.exp(-0.5 * (np.log2(hz / centre) / octaves) ** 2)

    kick = bell(60, 0.7) + 0.02 * bell(1500, 2.5)
    snare = bell(210, 0.45) + 0.3 * bell(1500, 1.7) * (hz > 150)
    hihat = 1 / (1 + (7000 / hz) ** 3)
    return unit_sum(np.stack([kick, snare, hihat], 1) + 1e-4)
