"""How far a score over a few tracks may be from the score over all music of their kind.

Whole tracks are resampled, since a track's sources and seeds are not independent.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

CONFIDENCE = 0.95
_RESAMPLES = 4000
_VALUES_AT_ONCE = 2**22

Samples = Mapping[str, Sequence[tuple[str, float]]]
"""For each track, pairs of a source's name and its score. A source comes once for each seed."""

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


def estimate(samples: Samples, *, medians: bool = False) -> Estimate:
    """The mean of all scores or, with `medians`, the mean of each source's median."""
    return _bootstrap(_statistic(samples, list(samples), medians), len(samples))


def paired_difference(ours: Samples, theirs: Samples, *, medians: bool = False) -> Estimate:
    """Our score less theirs, on the tracks that both have."""
    tracks = [track for track in ours if track in theirs]
    first, second = (_statistic(samples, tracks, medians) for samples in (ours, theirs))
    return _bootstrap(lambda drawn: first(drawn) - second(drawn), len(tracks))


def _statistic(samples: Samples, tracks: Sequence[str], medians: bool) -> _Statistic:
    if not medians:
        sums = np.array([sum(score for _, score in samples[track]) for track in tracks])
        counts = np.array([len(samples[track]) for track in tracks])
        return lambda drawn: sums[drawn].sum(-1) / counts[drawn].sum(-1)
    sources = sorted({source for track in tracks for source, _ in samples[track]})
    table = np.array(
        [
            [fmean([x for name, x in samples[t] if name == source] or [math.nan]) for t in tracks]
            for source in sources
        ]
    )
    return lambda drawn: np.nanmean([np.nanmedian(row[drawn], -1) for row in table], 0)


def _bootstrap(statistic: _Statistic, tracks: int) -> Estimate:
    """Student's interval on the bootstrap's standard error.

    The bootstrap's own percentiles are too narrow for few tracks: with three, they hold the true
    mean in three cases of four.
    """
    from scipy import stats

    every = np.arange(tracks)
    if tracks < 2:
        return Estimate(float(statistic(every)) if tracks else math.nan, math.nan)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")  # A draw may miss a rare source.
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
