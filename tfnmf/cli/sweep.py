"""-m: a job for each combination of values, run by Hydra's launcher, each in its own folder."""

import hashlib
import itertools
import json
import math
import os
import re
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from tfnmf.cli.arguments import Arguments
from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.commands import load_command
from tfnmf.cli.compose import Composer
from tfnmf.cli.messages import complain, describe
from tfnmf.cli.ranking import JobResult, conclude
from tfnmf.cli.requests import logistics_of
from tfnmf.errors import InputError
from tfnmf.files import atomic_path, make_folder

MAX_JOBS = 10_000
_LONGEST_FOLDER_NAME = 120


def sweep(arguments: Arguments, configs: Composer) -> Outcome:
    if "output" not in arguments.paths:
        raise InputError("say where to write with output=")
    root = Path(arguments.paths["output"])
    axes, constant = _grid(arguments.overrides, configs)
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    results = [JobResult(_folder_name(point), point) for point in points]

    jobs: list[tuple[JobResult, list[str], Call]] = []
    for result in results:
        words = [*constant, *(f"{key}={value}" for key, value in result.overrides.items())]
        try:
            call = configs.call(words, root / result.folder)
            load_command(call.command).make_job(call).check()
            logistics_of(call)
            jobs.append((result, words, call))
        except InputError as error:
            result.error = str(error)
    if not jobs:
        raise InputError(results[0].error)
    if missing := [item for item in arguments.inputs if not _may_exist(item)]:
        raise InputError(f"{missing[0]!r} does not exist")

    if _is_foreign(root / "sweep.csv") and not jobs[0][2].overwrite:
        raise InputError(
            f"{root / 'sweep.csv'} is not a sweep's; choose another output, or add overwrite=true"
        )

    make_folder(root)
    with tempfile.TemporaryDirectory(prefix=".sweep-", dir=root) as outcomes:
        task = _Task([call for _, _, call in jobs], Path(outcomes).absolute(), os.getcwd())
        try:
            _launch(configs, task, [words for _, words, _ in jobs], root)
        except Exception as error:  # a launcher's process died, and took some jobs with it
            if not any(Path(outcomes).iterdir()):
                raise
            complain(f"the launcher stopped: {describe(error)}")
        finally:
            for number, (result, _, _) in enumerate(jobs):
                task.collect(number, result)
            conclude(root, results, jobs[0][2])
    return Outcome(failed=sum(result.status != "ok" for result in results))


def _is_foreign(table: Path) -> bool:
    if not table.is_file():
        return False
    with open(table, "rb") as file:
        return not re.search(rb"status\W+place\b", file.readline())


def _may_exist(item: str) -> bool:
    return os.path.lexists(os.path.expanduser(item)) or re.search(r"[*?[]", item) is not None


def _grid(words: list[str], configs: Composer) -> tuple[dict[str, list[str]], list[str]]:
    """The keys that vary with their values, and the overrides that every job shares."""
    typed = configs.parse(words)
    # An experiment's own sweep is in its YAML; what is typed replaces it key by key.
    choosing = [
        o.input_line or "" for o in typed if o.key_or_group.startswith(("experiment", "hydra"))
    ]
    params = configs.compose(choosing).hydra.sweeper.get("params") or {}
    planned = configs.parse([f"{key}={values}" for key, values in params.items()])
    overrides = {override.key_or_group: override for override in (*planned, *typed)}.values()
    axes = {o.get_key_element(): _values(o) for o in overrides if o.is_sweep_override()}
    if (count := math.prod(map(len, axes.values()))) > MAX_JOBS:
        raise InputError(f"this sweep has {count} jobs, and the limit is {MAX_JOBS}; split it")
    return axes, [o.input_line or "" for o in overrides if not o.is_sweep_override()]


def _values(override: Override) -> list[str]:
    if not override.is_discrete_sweep():
        raise InputError(f"{override.input_line} is not a list of values; use a,b or range(a,b)")
    values = list(itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1))
    if not 0 < len(values) <= MAX_JOBS:
        raise InputError(f"{override.input_line} must give from 1 to {MAX_JOBS} values")
    return list(dict.fromkeys(values))


def _folder_name(point: dict[str, str]) -> str:
    """Named by its values, so that a sweep can be extended and still finds its finished jobs."""
    exact = ",".join(f"{key}={value}" for key, value in point.items()) or "job"
    safe = re.sub(r"[^\w.,=+-]", "_", exact, flags=re.A)[:_LONGEST_FOLDER_NAME]
    return safe if safe == exact else f"{safe}~{hashlib.sha256(exact.encode()).hexdigest()[:8]}"


@dataclass(frozen=True)
class _Task:
    """What the launcher calls, in any process. Each result is left in `outcomes` as it comes."""

    calls: list[Call]
    outcomes: Path
    directory: str

    def __call__(self, _: DictConfig) -> None:
        number = HydraConfig.get().job.num
        call = self.calls[number]
        os.chdir(self.directory)  # a launcher may reuse a process that was started elsewhere
        call.say(f"Job {number + 1} of {len(self.calls)}: {call.output.name}")
        report: dict[str, object]
        try:
            report = {"outcome": asdict(load_command(call.command).run(call))}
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


def _launch(configs: Composer, task: _Task, jobs: list[list[str]], root: Path) -> None:
    from hydra._internal.callbacks import Callbacks

    # Spelt in hexadecimal, a path passes Hydra's grammar and interpolation whatever it holds.
    OmegaConf.register_new_resolver("tfnmf_path", _from_hex, replace=True)
    folder = f"hydra.sweep.dir=${{tfnmf_path:x{os.fsencode(root.absolute()).hex()}}}"
    config = configs.compose([*jobs[0], folder])
    context = HydraContext(configs.loader, Callbacks(config))
    launcher = Plugins.instance().instantiate_launcher(context, task, config)
    for launched in launcher.launch(
        [[*configs.base, *configs.complete(words)] for words in jobs], 0
    ):
        launched.return_value  # noqa: B018 (raises what went wrong outside the job's own work)


def _from_hex(text: str) -> str:
    return os.fsdecode(bytes.fromhex(text.removeprefix("x")))
