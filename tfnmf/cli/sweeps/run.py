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
from tfnmf.cli.messages import complain
from tfnmf.cli.sweeps.comparison import rankings
from tfnmf.cli.sweeps.figure import write_figure
from tfnmf.cli.sweeps.jobs import MAX_JOBS, JobRunner
from tfnmf.cli.sweeps.ranking import ranking_text
from tfnmf.cli.sweeps.results import JobResult
from tfnmf.cli.sweeps.search import Search
from tfnmf.cli.sweeps.tables import foreign_table, write_tables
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
    if any(axis.key_or_group == "rank_by" for axis in axes):
        raise InputError("rank_by= takes one score. The same sweep with another runs no job again")
    jobs = JobRunner(configs, Path(arguments.paths["output"]), shared)

    search = Search(jobs, axes) if has_sweeper_plugin(config) else None
    results = search.results if search else _grid(jobs, axes)
    call = search.call if search else _first_call(results)
    _prepare_folder(jobs.root, call)
    try:
        search.run() if search else jobs.run(results)
    finally:
        if results:
            _report(jobs.root, results, call, searched=bool(search))
    return Outcome(failed=sum(result.status != "ok" for result in results))


def _report(root: Path, trials: list[JobResult], call: Call, *, searched: bool) -> None:
    jobs = list({job.folder: job for job in trials}.values())  # A search may repeat a job.
    groups = rankings(jobs)
    write_tables(root, trials, groups)
    if groups:
        call.say(ranking_text(groups))
    write_figure(root, groups, searched=searched)
    for job in jobs:
        if job.error:
            complain(f"failed: {job.folder}: {job.error}")
        elif math.isnan(job.score):
            complain(f"warning: {job.folder} has no {job.outcome.rank_by}, so it is not ranked")
    others = ", and beside it comparison.csv, all_scores.csv, sweep.png and sweep.pdf"
    call.say(f"See {root / 'sweep.csv'}{others * bool(groups)}")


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
    if (table := foreign_table(root)) and not call.overwrite:
        raise InputError(f"{table} is not a sweep's; choose another output, or add overwrite=true")
    make_folder(root)


def _may_exist(item: str) -> bool:
    return os.path.lexists(os.path.expanduser(item)) or re.search(r"[*?[]", item) is not None
