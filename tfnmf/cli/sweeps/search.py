"""A sweep whose jobs a Hydra sweeper plugin, such as Optuna's, chooses from their scores."""

import itertools
import logging
import math
from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.types import Override
from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig

from tfnmf.cli.call import Call
from tfnmf.cli.commands import COMMANDS
from tfnmf.cli.sweeps.folders import job_of
from tfnmf.cli.sweeps.jobs import MAX_JOBS, JobRunner, Point
from tfnmf.cli.sweeps.measures import EXPENSES
from tfnmf.cli.sweeps.plugins import make_sweeper, plugin_config
from tfnmf.cli.sweeps.results import JobResult
from tfnmf.engine.settings import whole_number
from tfnmf.errors import InputError

_MAX_SAMPLES = 8  # how many of an axis's values are checked before the search


class Search:
    """Runs the plugin's trials as the jobs of a grid are run, and tells it their scores.

    results: one for each trial so far. A trial that repeats another shares its result.
    """

    def __init__(self, jobs: JobRunner, axes: list[Override]) -> None:
        self._jobs, self._axes = jobs, axes
        self.results: list[JobResult] = []
        self.call = self._check_space()
        self._config = plugin_config(jobs.configs, jobs.shared, jobs.root)
        self._maximizes = self._configure(self._config.hydra.sweeper)

    def run(self) -> None:
        sweeper = make_sweeper(self._jobs.configs, self._config, self._run_trials)
        level = logging.root.manager.disable
        logging.disable(logging.INFO)
        try:
            sweeper.sweep([axis.input_line or "" for axis in self._axes])
        except Exception:
            # A plugin that got no score has no best trial; the table says why they failed.
            if not self.results or any(math.isfinite(result.score) for result in self.results):
                raise
        finally:
            logging.disable(level)

    def _run_trials(self, job_overrides: Sequence[Sequence[str]]) -> list[JobReturn]:
        known = {tuple(result.overrides.items()): result for result in self.results}
        points = [tuple(word.partition("=")[::2] for word in words) for words in job_overrides]
        new: dict[Any, JobResult] = {
            point: self._jobs.prepare(dict(point)) for point in points if point not in known
        }
        trials = [(known | new)[point] for point in points]
        self.results += trials
        self._jobs.run(list(new.values()))
        return [self._job_return(*pair) for pair in zip(trials, job_overrides, strict=True)]

    def _job_return(self, trial: JobResult, words: Sequence[str]) -> JobReturn:
        scored = (result.outcome for result in self.results if math.isfinite(result.score))
        first, own = next(scored, trial.outcome), trial.outcome
        job = JobReturn(words, status=JobStatus.COMPLETED)
        if math.isfinite(trial.score) and (own.rank_by, own.units) == (first.rank_by, first.units):
            sign = 1 if own.higher_is_better == self._maximizes else -1
            job.return_value = sign * trial.score
        else:
            job.status = JobStatus.FAILED
            job.return_value = RuntimeError(trial.error or "its score has other units")
        return job

    def _configure(self, sweeper: DictConfig) -> bool:
        """Set what Optuna's plugin leaves to the user. Returns whether the plugin maximizes."""
        typed = {word.partition("=")[0].lstrip("+") for word in self._jobs.shared}
        if sweeper.get("params"):
            sweeper.params = None  # They are among the axes.
        if "n_trials" in sweeper:
            whole_number("hydra.sweeper.n_trials", sweeper.n_trials, 1, MAX_JOBS)
            whole_number("hydra.sweeper.n_jobs", sweeper.get("n_jobs", 1), 1)
        if "max_failure_rate" in sweeper and "hydra.sweeper.max_failure_rate" not in typed:
            sweeper.max_failure_rate = sweeper.max_failure_rate or 1.0
        if sweeper.get("sampler", {}).get("seed", 0) is None:
            sweeper.sampler.seed = 0  # The same command then meets its finished jobs again.
        if "direction" not in sweeper:
            return False
        wanted = "minimize" if _expense(self.call) else "maximize"
        if "hydra.sweeper.direction" in typed and sweeper.direction != wanted:
            raise InputError(
                f"a search with `tfnmf {self.call.command}` must {wanted} its score; "
                "leave hydra.sweeper.direction out"
            )
        sweeper.direction = wanted
        return wanted == "maximize"

    def _check_space(self) -> Call:
        """Refuse a search that cannot succeed, and otherwise return one of its valid calls."""
        if not self._axes:
            raise InputError("a sweeper needs values to choose from, as in model.rank=range(2,17)")
        samples = {axis.get_key_element(): _samples(axis) for axis in self._axes}
        base: Point = {key: values[0] for key, values in samples.items()}
        points = {
            (key, value): self._jobs.prepare(base | {key: value})
            for key, values in samples.items()
            for value in values
        }
        calls = {place: job.call for place, job in points.items() if job.call}
        if not calls:
            error = next(iter(points.values())).error
            hint = "; an interval of whole numbers is written int(interval(2,16))"
            raise InputError(error + hint * ("whole number" in error))
        first = next(iter(calls.values()))
        if _expense(first) == "cost":
            for (key, _), call in calls.items():
                if _units(call) != _units(first):
                    raise InputError(
                        f"{key} changes the divergence or the spectrogram, whose costs cannot be "
                        "compared. Search it with `tfnmf evaluate`, which scores the stems"
                    )
        return first


def _samples(axis: Override) -> list[str]:
    """A few of an axis's values, its middle one first."""
    if axis.is_interval_sweep():
        span: Any = axis.value()
        if not span.start < span.end or ("log" in span.tags and span.start <= 0):
            raise InputError(f"{axis.input_line} must rise, and start above 0 if it is tagged log")
        middle = type(span.start)((span.start + span.end) / 2)
        return [str(value) for value in (middle, span.start, span.end)]
    values = list(itertools.islice(axis.sweep_string_iterator(), _MAX_SAMPLES))
    if not values:
        raise InputError(f"{axis.input_line} gives no values")
    return [values.pop(len(values) // 2), *values]


def _expense(call: Call) -> str | None:
    """The ranking's score, if it is one of which less is better."""
    name = call.settings.get("rank_by") or (None if COMMANDS[call.command].maximizes else "cost")
    return name if name in EXPENSES else None


def _units(call: Call) -> tuple[object, ...]:
    plan = job_of(call).plan
    return (
        plan.model.beta,
        plan.framing,
        call.pick("start", "duration", "spatial", "channels", "join"),
    )
