"""What the levels of channels show: which hold only noise, and when one drops out.

Levels are in dB, [frames, bins]. SciPy is imported late, since it would slow every command's start.
"""

from itertools import combinations

import numpy as np

from tfnmf.separation.channel_timing import Array, Span, frame_spectra

RATE, _WINDOW, _HOP = 8000, 256, 128
STEP = _HOP / RATE

_FLOOR = 1e-7  # of the mean power
_DROP = 12.0  # dB below its usual lowest level against the others, at which a channel is out
_UNLIKE = 0.2  # It is also out while it has only this share of its usual likeness to them,
_LIKENESS_FRAMES = 32  # over so many frames.
_LEAST_LIKENESS = 0.3  # Microphones that are usually less alike stand too far apart for that test.


def log_spectrogram(channel: Array) -> Array:
    """From 60 to 3600 Hz, of audio [samples] at `RATE`. Digital silence is at 0 dB."""
    power = np.abs(frame_spectra(channel, _WINDOW, _HOP)[:, 2:-12]) ** 2
    return 10 * np.log10(1 + power / (_FLOOR * power.mean() + 1e-20))


def level_variation(levels: Array) -> float:
    """About the standard deviation of a typical band, once the flutter of noise is averaged out."""
    from scipy.ndimage import uniform_filter

    if not len(levels):
        return 0.0
    smooth = uniform_filter(levels, (6, 9))[::3, ::4]
    return float(np.median(np.subtract(*np.quantile(smooth, [0.95, 0.2], axis=0)))) / 2.5


def level_changes(levels: Array) -> Array:
    """Each bin's rise from frame to frame, which depends neither on phase nor on a filter."""
    return np.diff(levels, axis=0, prepend=levels[:1]).clip(-20, 20)


def find_dropouts(levels: list[Array], skipped: list[Span]) -> tuple[list[list[Span]], Array]:
    """When each channel lacks the sound that the others have, and the frames [T] that all have.

    The channels are in step. skipped: times that some are known to lack.
    """
    from scipy.ndimage import binary_propagation, maximum_filter1d, minimum_filter1d

    loudness = np.array([x.mean(1) for x in levels])
    silent, times = loudness < 0.1, (np.arange(loudness.shape[1]) + 1) * STEP
    loudness -= np.quantile(loudness, 0.95, axis=1, keepdims=True)
    recorded = np.ones(len(times), bool)
    for start, end in skipped:
        recorded &= (times < start - 2 * STEP) | (times > end + 2 * STEP)
    unrest = np.abs(np.diff(loudness, prepend=loudness[:, :1])).clip(max=3)

    outs = []
    for m, likeness in enumerate(_likeness(levels)):
        others = np.sort(np.delete(loudness, m, 0), 0)[(len(levels) - 2) // 2]  # the lower median
        # In a pause, each channel has its own noise. So the others must be well above theirs.
        sounding = recorded & (others > max(-25, np.quantile(others, 0.02) + 8))
        against, usual = loudness[m] - others, np.quantile(likeness, 0.9)
        ordinary = against[sounding & (minimum_filter1d(likeness, 9) > 0.7 * usual)]
        quiet = against < (np.quantile(ordinary, 0.05) if len(ordinary) else 0) - _DROP
        unlike = (likeness < _UNLIKE * usual) & (_mean_nearby(sounding * 1.0) > 0.75)
        unlike &= usual > _LEAST_LIKENESS
        if len(levels) == 2:  # Of two that differ, the second is blamed unless it is livelier.
            unlike &= (unrest[:, unlike].sum(1) * [1.2, 1]).argmin() == m
        out = (quiet & (sounding | silent[m]) & recorded) | unlike
        doubtful = quiet | (likeness < 0.5 * usual)
        if unlike.any():  # Its edges are blurred, and pauses within it show nothing.
            out |= binary_propagation(unlike, mask=unlike | doubtful)
        outs.append(maximum_filter1d(binary_propagation(out, mask=out | quiet), 3) & recorded)
    return [_spans(out, times) for out in outs], recorded & ~np.any(outs, 0)


def _likeness(levels: list[Array]) -> Array:
    """How well each channel's changes correlate with those of its best partner, [channels, T]."""
    changes = [level_changes(x) for x in levels]
    sizes = [np.sqrt(_mean_nearby(np.square(x).sum(1)).clip(0)) + 1e-3 for x in changes]
    best = np.zeros((len(levels), len(levels[0])))
    for a, b in combinations(range(len(levels)), 2):
        products = _mean_nearby(np.einsum("tf,tf->t", changes[a], changes[b]))
        best[[a, b]] = np.maximum(best[[a, b]], products / (sizes[a] * sizes[b]))
    return best


def _mean_nearby(values: Array) -> Array:
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(values, _LIKENESS_FRAMES)


def _spans(marked: Array, times: Array) -> list[Span]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    return [(float(times[first] - STEP), float(times[stop - 1] + STEP)) for first, stop in edges]
