"""-m: a job for each combination of values, or for those that a sweeper plugin chooses."""

import itertools
import math
import os
import re
from pathlib import Path

from hydra.core.override_parser.types import Override

from tfnmf.cli.arguments import Arguments
from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.compose import Composer, has_sweeper_plugin
from tfnmf.cli.sweeps.jobs import MAX_JOBS, JobRunner
from tfnmf.cli.sweeps.ranking import JobResult, write_results
from tfnmf.cli.sweeps.search import Search
from tfnmf.errors import InputError
from tfnmf.files import make_folder


def sweep(arguments: Arguments, configs: Composer) -> Outcome:
    if "output" not in arguments.paths:
        raise InputError("say where to write with output=")
    typed = configs.parse(arguments.overrides)
    # An experiment's own sweep is in its YAML; what is typed replaces it key by key.
    choosing = [
        o.input_line or "" for o in typed if o.key_or_group.startswith(("experiment", "hydra"))
    ]
    config = configs.compose(choosing)
    params = config.hydra.sweeper.get("params") or {}
    planned = configs.parse([f"{key}={values}" for key, values in params.items()])
    overrides = {override.key_or_group: override for override in (*planned, *typed)}.values()
    axes = [override for override in overrides if override.is_sweep_override()]
    shared = [o.input_line or "" for o in overrides if not o.is_sweep_override()]
    jobs = JobRunner(configs, Path(arguments.paths["output"]), shared)

    search = Search(jobs, axes) if has_sweeper_plugin(config) else None
    results = search.results if search else _grid(jobs, axes)
    call = search.call if search else _first_call(results)
    _prepare_folder(jobs.root, call)
    try:
        search.run() if search else jobs.run(results)
    finally:
        write_results(jobs.root, results, call, searched=bool(search))
    return Outcome(failed=sum(result.status != "ok" for result in results))


def _grid(jobs: JobRunner, axes: list[Override]) -> list[JobResult]:
    values = {axis.get_key_element(): _values(axis) for axis in axes}
    if (count := math.prod(map(len, values.values()))) > MAX_JOBS:
        raise InputError(f"this sweep has {count} jobs, and the limit is {MAX_JOBS}; split it")
    points = (dict(zip(values, row, strict=True)) for row in itertools.product(*values.values()))
    results = [jobs.prepare(point) for point in points]
    jobs.total = sum(bool(result.call) for result in results)
    return results


def _values(override: Override) -> list[str]:
    if not override.is_discrete_sweep():
        raise InputError(
            f"{override.input_line} is not a list of values; use a,b or range(a,b), "
            "or search the interval with hydra/sweeper=optuna"
        )
    values = list(itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1))
    if not 0 < len(values) <= MAX_JOBS:
        raise InputError(f"{override.input_line} must give from 1 to {MAX_JOBS} values")
    return list(dict.fromkeys(values))


def _first_call(results: list[JobResult]) -> Call:
    if call := next((result.call for result in results if result.call), None):
        return call
    raise InputError(results[0].error)


def _prepare_folder(root: Path, call: Call) -> None:
    if missing := [item for item in call.inputs if not _may_exist(item)]:
        raise InputError(f"{missing[0]!r} does not exist")
    if _is_foreign(root / "sweep.csv") and not call.overwrite:
        raise InputError(
            f"{root / 'sweep.csv'} is not a sweep's; choose another output, or add overwrite=true"
        )
    make_folder(root)


def _is_foreign(table: Path) -> bool:
    if not table.is_file():
        return False
    with open(table, "rb") as file:
        return not re.search(rb"status\W+place\b", file.readline())


def _may_exist(item: str) -> bool:
    return os.path.lexists(os.path.expanduser(item)) or re.search(r"[*?[]", item) is not None
