"""Ranking a sweep's configurations. Jobs that differ only in their seed are repeats of one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import fmean

from tfnmf.cli.call import Outcome
from tfnmf.cli.sweeps.measures import EXPENSES, split_name
from tfnmf.cli.sweeps.results import JobResult, differing_keys, keys_of
from tfnmf.evaluation.intervals import (
    Average,
    Estimate,
    Sample,
    Samples,
    estimate,
    paired_difference,
)
from tfnmf.evaluation.tables import MEDIANS

SEED = "fit.seed"


@dataclass(frozen=True)
class Configuration:
    """values: what tells it from the others. best: the first of its ranking, unless it is that."""

    values: dict[str, str]
    jobs: list[JobResult]
    best: "Configuration | None" = None

    @property
    def outcome(self) -> Outcome:
        return self.jobs[0].outcome

    def mean(self, name: str) -> float:
        """One of the jobs' scores, over the seeds."""
        scores = (job.outcome.scores.get(name, math.nan) for job in self.jobs)
        return fmean([score for score in scores if not math.isnan(score)] or [math.nan])

    @cached_property
    def samples(self) -> Samples:
        grouping, measure = split_name(self.outcome.rank_by)
        samples: dict[str, list[Sample]] = {}
        by_source = grouping or self._average == "pooled"
        for job in self.jobs:
            # A track's own values, such as its cost, stand in each of its rows and count once.
            rows = {
                (row["track"], row["source"] if by_source else ""): row
                for row in job.outcome.rows
                if not grouping or row["grouping"] == grouping
            }
            for (track, source), row in rows.items():
                if (score := row.get(measure)) is not None and math.isfinite(score):
                    sample = Sample(source, score, row.get(f"{measure}_weight", 1))
                    samples.setdefault(track, []).append(sample)
        return samples

    @property
    def tracks(self) -> int:
        return len(self.samples or {row["track"] for row in self.outcome.rows})

    @cached_property
    def score(self) -> Estimate:
        margin = estimate(self.samples, self._average).margin
        return Estimate(self.mean(self.outcome.rank_by), margin)

    @property
    def interval(self) -> tuple[float, float]:
        is_negative = self.outcome.rank_by in EXPENSES and self.score.low < 0
        return 0.0 if is_negative else self.score.low, self.score.high

    @cached_property
    def difference(self) -> Estimate:
        """From the best, paired by track."""
        best = self.best or self
        if not self.samples:
            return Estimate(self.score.value - best.score.value, math.nan)
        return paired_difference(self.samples, best.samples, self._average)

    @property
    def is_tied(self) -> bool:
        """Whether these tracks cannot tell it from the best."""
        return self.best is not None and self.difference.low <= 0 <= self.difference.high

    @property
    def _average(self) -> Average:
        """How the job made its score of its rows. One that pools counts gives their weights."""
        measure = split_name(self.outcome.rank_by)[1]
        if any(f"{measure}_weight" in row for row in self.outcome.rows[:1]):
            return "pooled"
        return "median" if measure in MEDIANS else "mean"


def rankings(jobs: Sequence[JobResult]) -> list[list[Configuration]]:
    """Each group of configurations whose scores can be compared, best first."""
    old_defaults = keys_of(job.old_defaults for job in jobs)
    unequal = [key for key in differing_keys(jobs, lacking=False) if key in old_defaults]
    groups: dict[tuple[str, str], dict[tuple[str, ...], Configuration]] = {}
    for job in (job for job in jobs if math.isfinite(job.score)):
        values = {key.lstrip("+"): value for key, value in job.overrides.items()}
        values |= {key: str(job.settings.get(key, "")) for key in unequal if key not in values}
        values.pop(SEED, None)
        group = groups.setdefault((job.outcome.rank_by, job.outcome.units), {})
        group.setdefault(tuple(values.values()), Configuration(values, [])).jobs.append(job)
    ranked = []
    for group in groups.values():
        best, *others = sorted(group.values(), key=_best_first)
        ranked.append([best, *(replace(other, best=best) for other in others)])
    return ranked


def _best_first(configuration: Configuration) -> float:
    score = configuration.mean(configuration.outcome.rank_by)
    return -score if configuration.outcome.higher_is_better else score
