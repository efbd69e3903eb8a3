"""How far a score over a few tracks may be from the score over all music of their kind.

Whole tracks are resampled, since a track's sources and seeds are not independent.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

CONFIDENCE = 0.95
_RESAMPLES = 4000
_VALUES_AT_ONCE = 2**22


class Sample(NamedTuple):
    """One source's score in one track, with one seed."""

    source: str
    score: float
    weight: float = 1.0


Samples = Mapping[str, Sequence[Sample]]
"""By track."""

Average = Literal["mean", "median", "pooled"]
"""The mean of all scores; or the mean over the sources of each one's median, or weighted mean."""

_Statistic = Callable[[np.ndarray], np.ndarray]
"""From the numbers of some tracks [..., n] to their score [...]."""


class Estimate(NamedTuple):
    """The interval is value ± margin. With fewer than two tracks, the margin is NaN."""

    value: float
    margin: float

    @property
    def low(self) -> float:
        return self.value - self.margin

    @property
    def high(self) -> float:
        return self.value + self.margin


def estimate(samples: Samples, average: Average = "mean") -> Estimate:
    return _bootstrap(_statistic(samples, list(samples), average), len(samples))


def paired_difference(ours: Samples, theirs: Samples, average: Average = "mean") -> Estimate:
    """Our score less theirs, on the tracks that both have."""
    tracks = [track for track in ours if track in theirs]
    first, second = (_statistic(samples, tracks, average) for samples in (ours, theirs))
    return _bootstrap(lambda drawn: first(drawn) - second(drawn), len(tracks))


def _statistic(samples: Samples, tracks: Sequence[str], average: Average) -> _Statistic:
    totals: dict[str, np.ndarray] = {}  # for each source: its sum, weight and count in each track
    for number, track in enumerate(tracks):
        for source, score, weight in samples[track]:
            name = "" if average == "mean" else source
            if name not in totals:
                totals[name] = np.zeros((3, len(tracks)))
            totals[name][:, number] += weight * score, weight, 1

    def of_source(sums: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
        if average == "median":
            return np.nanmedian(sums / weights, -1)
        return np.where(counts.any(-1), sums.sum(-1) / weights.sum(-1).clip(1e-300), np.nan)

    def statistic(drawn: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # A draw may miss a rare source.
            return np.nanmean([of_source(*own[:, drawn]) for own in totals.values()], 0)

    return statistic


def _bootstrap(statistic: _Statistic, tracks: int) -> Estimate:
    """Student's interval on the bootstrap's standard error.

    The bootstrap's own percentiles are too narrow for few tracks: with three, they hold the true
    mean in three cases of four.
    """
    from scipy import stats

    every = np.arange(tracks)
    if tracks < 2:
        return Estimate(float(statistic(every)) if tracks else math.nan, math.nan)
    error = stats.bootstrap(
        (every,),
        lambda drawn, axis: statistic(drawn.astype(int)),
        n_resamples=_RESAMPLES,
        batch=max(1, _VALUES_AT_ONCE // tracks),
        method="percentile",
        rng=0,
    ).standard_error
    unbiased = error * math.sqrt(tracks / (tracks - 1))
    quantile = stats.t.ppf((1 + CONFIDENCE) / 2, tracks - 1)
    return Estimate(float(statistic(every)), float(quantile * unbiased))
