"""A sweep whose jobs a Hydra sweeper plugin, such as Optuna's, chooses from their scores."""

import itertools
import logging
import math
from collections.abc import Sequence
from typing import Any
from unittest import mock

from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig

from tfnmf.cli.batch import MAX_JOBS, Jobs, Point
from tfnmf.cli.call import Call
from tfnmf.cli.commands import COMMANDS, load_command
from tfnmf.cli.ranking import JobResult
from tfnmf.engine.settings import whole_number
from tfnmf.errors import InputError

_MOST_PROBES = 8  # of an axis's values


class Search:
    """It stands in for the plugin's launcher, so that a trial is a job like any in a grid.

    results: one for each trial so far. A trial that repeats another shares its result.
    """

    def __init__(self, jobs: Jobs, axes: list[Override]) -> None:
        self._jobs, self._axes = jobs, axes
        self.results: list[JobResult] = []
        self.call = self._probed()
        self._config, self._context = jobs.for_hydra({})
        self._maximizes = self._configure(self._config.hydra.sweeper)

    def run(self) -> None:
        plugins, level = Plugins.instance(), logging.root.manager.disable
        with mock.patch.object(plugins, "instantiate_launcher", return_value=self):
            sweeper = plugins.instantiate_sweeper(
                hydra_context=self._context, task_function=print, config=self._config
            )
        logging.disable(logging.INFO)
        try:
            sweeper.sweep([axis.input_line or "" for axis in self._axes])
        except Exception:
            # A plugin that got no score has no best trial; the table says why they failed.
            if not self.results or any(math.isfinite(result.score) for result in self.results):
                raise
        finally:
            logging.disable(level)

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[Any]:
        known = {tuple(result.overrides.items()): result for result in self.results}
        points = [tuple(word.partition("=")[::2] for word in words) for words in job_overrides]
        new: dict[Any, JobResult] = {
            point: self._jobs.prepare(dict(point)) for point in points if point not in known
        }
        trials = [(known | new)[point] for point in points]
        self.results += trials
        self._jobs.run(list(new.values()))
        return [self._answer(*pair) for pair in zip(trials, job_overrides, strict=True)]

    def _answer(self, trial: JobResult, words: Sequence[str]) -> JobReturn:
        scored = (result.outcome for result in self.results if math.isfinite(result.score))
        first, own = next(scored, trial.outcome), trial.outcome
        if math.isfinite(trial.score) and (own.rank_by, own.units) == (first.rank_by, first.units):
            value = trial.score if own.higher_is_better == self._maximizes else -trial.score
            return JobReturn(words, status=JobStatus.COMPLETED, _return_value=value)
        error = RuntimeError(trial.error or "its score cannot be compared with the others")
        return JobReturn(words, status=JobStatus.FAILED, _return_value=error)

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
        wanted = "maximize" if COMMANDS[self.call.command].maximizes else "minimize"
        if "hydra.sweeper.direction" in typed and sweeper.direction != wanted:
            raise InputError(
                f"a search with `tfnmf {self.call.command}` must {wanted} its score; "
                "leave hydra.sweeper.direction out"
            )
        sweeper.direction = wanted
        return wanted == "maximize"

    def _probed(self) -> Call:
        """A call that the search could make. A hopeless search is refused before it starts."""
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
        if not COMMANDS[first.command].maximizes:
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
    values = list(itertools.islice(axis.sweep_string_iterator(), _MOST_PROBES))
    if not values:
        raise InputError(f"{axis.input_line} gives no values")
    return [values.pop(len(values) // 2), *values]


def _units(call: Call) -> tuple[object, ...]:
    plan = load_command(call.command).make_job(call).plan
    return plan.model.beta, plan.framing, call.pick("start", "duration", "spatial")
