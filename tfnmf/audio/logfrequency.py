"""A logarithmic frequency axis, as a filterbank over the bins of an STFT."""

import math
from functools import lru_cache

import numpy as np


def band_count(bins_per_octave: int, f_min: float, f_max: float) -> int:
    return math.floor(bins_per_octave * math.log2(f_max / f_min) + 1e-9) + 1


def band_centres(bins_per_octave: int, f_min: float, f_max: float) -> np.ndarray:
    """f_min·2^(k/bins_per_octave) for every k that stays within f_max."""
    return f_min * 2.0 ** (np.arange(band_count(bins_per_octave, f_min, f_max)) / bins_per_octave)


@lru_cache(maxsize=8)
def filterbank(
    n_fft: int, sample_rate: int, bins_per_octave: int, f_min: float, f_max: float
) -> np.ndarray:
    """Triangles of height 1 over the STFT's bins, [bands, n_fft//2 + 1].

    A triangle reaches its neighbours' centres, and at least one STFT bin to each side. So low
    bands, narrower than a bin, interpolate between two bins and none is empty.
    """
    spacing = sample_rate / n_fft
    centres = band_centres(bins_per_octave, f_min, f_max)[:, None]
    ratio = 2.0 ** (1 / bins_per_octave)
    below = np.maximum(centres * (1 - 1 / ratio), spacing)
    above = np.maximum(centres * (ratio - 1), spacing)
    offset = np.arange(n_fft // 2 + 1) * spacing - centres
    return np.maximum(0, 1 - np.where(offset < 0, -offset / below, offset / above))


def spreading(bank: np.ndarray) -> np.ndarray:
    """From bands to bins, [n_fft//2 + 1, bands]: each bin is a weighted mean of the bands over it.

    Bins under the lowest band or above the highest follow the nearest bin that has one.
    """
    covered = np.flatnonzero(bank.sum(0))
    weights = bank.T[np.clip(np.arange(bank.shape[1]), covered[0], covered[-1])]
    return weights / weights.sum(1, keepdims=True)
