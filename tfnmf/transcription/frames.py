"""Looking at the frames around each frame. Time is the last axis, and its ends repeat."""

import numpy as np
from scipy.ndimage import maximum_filter1d


def _extend(X: np.ndarray, first: int, last: int) -> np.ndarray:
    return X.take(np.arange(first, X.shape[-1] + last), -1, mode="clip")


def mean_over(X: np.ndarray, first: int, last: int) -> np.ndarray:
    """For each t, the mean of frames t + first to t + last."""
    frames, count, extended = X.shape[-1], last - first + 1, _extend(X, first, last)
    total = extended[..., :frames].copy()
    for shift in range(1, count):
        total += extended[..., shift : shift + frames]
    return total / count


def max_over(X: np.ndarray, first: int, last: int) -> np.ndarray:
    """For each t, the largest of frames t + first to t + last."""
    count = last - first + 1
    return maximum_filter1d(_extend(X, first, last), count)[..., count // 2 :][..., : X.shape[-1]]


def window(X: np.ndarray, rows: np.ndarray, t: np.ndarray, first: int, last: int) -> np.ndarray:
    """X[row, t + first … t + last] for each pair, [pairs, frames]. A row outside X is zero."""
    frames = (t[:, None] + np.arange(first, last + 1)).clip(0, X.shape[1] - 1)
    inside = rows.clip(0, len(X) - 1)
    return X[inside[:, None], frames] * (rows == inside)[:, None]


def pad_front(X: np.ndarray, frames: int, value: float = 0) -> np.ndarray:
    """With silence before it, so that a sound in the first frame has an onset."""
    return np.pad(X, [(0, 0)] * (X.ndim - 1) + [(frames, 0)], constant_values=value)
