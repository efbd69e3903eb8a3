"""The jobs of a sweep: each is checked here, and run by Hydra's launcher in its own folder."""

import json
import os
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.commands import load_command
from tfnmf.cli.compose import Composer
from tfnmf.cli.messages import complain, describe
from tfnmf.cli.requests import logistics_of
from tfnmf.cli.sweeps.folders import JobFolders, folder_name, job_of
from tfnmf.cli.sweeps.measures import EXPENSES, find_score, ranked_by
from tfnmf.cli.sweeps.plugins import make_launcher, plugin_config
from tfnmf.cli.sweeps.results import JobResult, flat_settings
from tfnmf.corpus.index import recover_index
from tfnmf.engine import Model
from tfnmf.errors import InputError
from tfnmf.files import atomic_path
from tfnmf.models import MODELS, register
from tfnmf.runners.devices import visible_cards
from tfnmf.runners.local import LocalRunner

MAX_JOBS = 10_000

Point = dict[str, str]
"""The value of each key that varies."""


@dataclass
class JobRunner:
    """`shared` are the overrides that every job has. `total` is how many are planned, if known."""

    configs: Composer
    root: Path
    shared: list[str]
    total: int | None = None
    launched: int = field(default=0, init=False)

    def prepare(self, point: Point) -> JobResult:
        """A job with its call, or else with the reason why it cannot run."""
        result = JobResult(folder_name(point), point)
        try:
            call = self.configs.call(self._words(point), self.root / result.folder)
            job = job_of(call)
            job.check()
            if asked := call.settings.get("rank_by"):
                find_score(asked, [*getattr(job, "score_names", ()), *EXPENSES])
            runner = logistics_of(call).runner
            # Elsewhere, each job tries its own: a cluster's login node has no GPU.
            if (
                isinstance(runner, LocalRunner)
                and "cuda" in runner.device
                and self._is_local(point)
            ):
                visible_cards(runner.device)
            result.call, result.settings = call, flat_settings(job.settings)
        except InputError as error:
            result.error = str(error)
        return result

    def run(self, results: Sequence[JobResult]) -> None:
        """Give each of these that has a call its outcome, or its error."""
        runnable = [result for result in results if result.call]
        if not runnable:
            return
        self._folders.assign(runnable)
        first, self.launched = self.launched, self.launched + len(runnable)
        calls = {n: result.call for n, result in enumerate(runnable, first) if result.call}
        with tempfile.TemporaryDirectory(prefix=".sweep-", dir=self.root) as outcomes:
            models = list(MODELS.registered.values())
            task = _Task(calls, self.total, models, Path(outcomes).absolute(), os.getcwd())
            try:
                config = plugin_config(self.configs, self._words(runnable[0].overrides), self.root)
                launcher = make_launcher(self.configs, config, task)
                words = (self.configs.for_hydra(self._words(job.overrides)) for job in runnable)
                for job in launcher.launch([[*self.configs.base, *own] for own in words], first):
                    job.return_value  # noqa: B018 (raises what went wrong outside the job's work)
            except KeyboardInterrupt:  # A launcher may kill its jobs before they write an index.
                for call in calls.values():
                    recover_index(call.output)
                raise
            except Exception as error:  # a launcher's process died, and took some jobs with it
                if not (first or any(Path(outcomes).iterdir())):
                    raise
                complain(f"the launcher stopped: {describe(error)}")
            finally:
                for number, result in enumerate(runnable, first):
                    task.collect(number, result)

    @cached_property
    def _folders(self) -> JobFolders:
        return JobFolders(self.root)

    def _is_local(self, point: Point) -> bool:
        launcher = self.configs.compose(self._words(point)).hydra.launcher["_target_"]
        return re.search("basic|joblib", launcher) is not None

    def _words(self, point: Point) -> list[str]:
        return [*self.shared, *(f"{key}={value}" for key, value in point.items())]


@dataclass(frozen=True)
class _Task:
    """What the launcher calls, in any process. Each result is left in `outcomes` as it comes."""

    calls: dict[int, Call]
    total: int | None
    models: list[type[Model]]  # A script may have registered some, and only in its own process.
    outcomes: Path
    directory: str

    def __call__(self, _: DictConfig) -> None:
        number = HydraConfig.get().job.num
        call = self.calls[number]
        os.chdir(self.directory)  # a launcher may reuse a process that was started elsewhere
        call.say(f"Job {number + 1}{f' of {self.total}' * bool(self.total)}: {call.output.name}")
        report: dict[str, object]
        try:
            for kind in self.models:
                register(kind)
            outcome = load_command(call.command).run(call)
            report = {"outcome": vars(ranked_by(outcome, call.settings.get("rank_by")))}
        except Exception as error:
            report = {"error": describe(error)}
        with atomic_path(self.outcomes / str(number)) as partial:
            partial.write_text(json.dumps(report, default=float))

    def collect(self, number: int, result: JobResult) -> None:
        path = self.outcomes / str(number)
        report = json.loads(path.read_text()) if path.exists() else {}
        if "outcome" not in report:
            result.error = report.get("error", "did not finish")
        else:
            result.outcome = Outcome(**report["outcome"])
            if failed := result.outcome.failed:
                result.error = f"{failed} input{'s' * (failed != 1)} failed"
