"""The intervals, against Student's and against simulated datasets whose true mean is known."""

import math

import numpy as np
import pytest
from scipy import stats

from tfnmf.evaluation.intervals import Sample, estimate, paired_difference


def samples_of(scores):
    """From [tracks, sources, seeds]."""
    return {
        str(track): [Sample(str(source), x) for source, seeds in enumerate(sources) for x in seeds]
        for track, sources in enumerate(scores)
    }


def coverage(tracks, datasets, skewed=False):
    """How often the interval holds the true mean, 0. A track's scores share most of their error."""
    rng, held = np.random.default_rng(tracks), 0
    for _ in range(datasets):
        shape = (tracks, 1, 1)
        own = 3 * (rng.exponential(size=shape) - 1 if skewed else rng.normal(size=shape))
        found = estimate(samples_of(own + rng.normal(size=(tracks, 2, 4))))
        held += found.low <= 0 <= found.high
    return held / datasets


@pytest.mark.parametrize("tracks", [3, 10])
def test_the_interval_holds_the_true_mean_in_95_percent_of_datasets(tracks):
    assert coverage(tracks, 400) == pytest.approx(0.95, abs=0.033)  # three standard errors


def test_a_difference_is_paired_on_the_tracks_that_both_have():
    rng = np.random.default_rng(0)
    first = 20 * rng.normal(size=(8, 1, 1)) + rng.normal(size=(8, 2, 3))
    second = (first - 1 + rng.normal(size=first.shape))[:6]
    found = paired_difference(samples_of(second), samples_of(first))
    expected = stats.ttest_rel(second.mean((1, 2)), first[:6].mean((1, 2))).confidence_interval()
    assert (found.low, found.high) == pytest.approx(tuple(expected), abs=0.03)


def test_pooled_scores_are_weighted_within_each_source():
    first = [Sample("kick", 1, 90), Sample("snare", 0.5, 10), Sample("tom", 0, 0)]
    found = estimate({"a": first, "b": [Sample("kick", 0, 10)]}, "pooled")
    assert found.value == pytest.approx((0.9 + 0.5 + 0) / 3)
    assert found.margin > 0


def test_medians_are_taken_by_source_and_one_track_has_no_interval():
    scores = np.array([[1, 10], [2, 20], [900, 30]])[..., None]
    assert estimate(samples_of(scores), "median").value == 11
    assert estimate(samples_of(scores[:1])).value == 5.5
    assert math.isnan(estimate(samples_of(scores[:1])).margin)
    assert math.isnan(paired_difference({"a": [Sample("", 1)]}, {"b": [Sample("", 2)]}).value)
