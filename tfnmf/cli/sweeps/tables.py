"""A sweep's tables, with a row for each job, for each configuration, and for each track."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from tfnmf.cli.sweeps.comparison import SEED, Configuration
from tfnmf.cli.sweeps.results import JobResult, differing_keys, is_number, keys_of
from tfnmf.tables import write_table

# Each file, and what its first line has if a sweep wrote it.
_HEADERS = {
    "sweep.csv": rb"status\W+place\b",
    "comparison.csv": rb"\bdifference_low\b",
    "all_scores.csv": rb"\bfolder\W+track\b",
}

Row = dict[str, Any]


def foreign_table(root: Path) -> Path | None:
    """A file that a sweep would replace, and that no sweep wrote."""
    for name, header in _HEADERS.items():
        if (root / name).is_file():
            with open(root / name, "rb") as file:
                if not re.search(header, file.readline()):
                    return root / name
    return None


def write_tables(
    root: Path, trials: Sequence[JobResult], groups: Sequence[Sequence[Configuration]]
) -> None:
    """`trials` has a job once for each time that a search chose it."""
    jobs = list({job.folder: job for job in trials}.values())
    varied = {key.lstrip("+") for job in jobs for key in job.overrides}
    others = [key for key in differing_keys(jobs, lacking=True) if key not in varied]
    placed = [
        (entry, {"place": place if len(group) > 1 or len(groups) == 1 else None, "group": number})
        for number, group in enumerate(groups, 1)
        for place, entry in enumerate(group, 1)
    ]
    places = {job.folder: place for entry, place in placed for job in entry.jobs}
    scores = keys_of(job.outcome.scores for job in jobs)
    tables = {
        "sweep.csv": [
            _cells(job.overrides)
            | {"status": job.status}
            | places.get(job.folder, {"place": None, "group": None})
            | {name: job.outcome.scores.get(name) for name in scores}
            | {"folder": job.folder, "error": job.error}
            | _settings(job, others)
            for job in trials
        ],
        "comparison.csv": [
            _comparison_row(entry) | place | _settings(entry.jobs[0], others)
            for entry, place in placed
        ],
        "all_scores.csv": [row for job in jobs for row in _track_rows(job, others)],
    }
    for name, rows in tables.items():
        if rows:
            write_table(root / name, map(_without_nan, rows))
        else:
            (root / name).unlink(missing_ok=True)


def _comparison_row(entry: Configuration) -> Row:
    (low, high), difference = entry.interval, entry.difference
    return (
        _cells(entry.values)
        | {entry.outcome.rank_by: entry.score.value, "low": low, "high": high}
        | {"tracks": entry.tracks, "seeds": len(entry.jobs), "difference": difference.value}
        | {"difference_low": difference.low, "difference_high": difference.high}
        | {name: entry.mean(name) for name in ("parameters", "seconds")}
    )


def _track_rows(job: JobResult, others: Sequence[str]) -> Iterator[Row]:
    shared = _cells(job.overrides) | _settings(job, others)
    shared |= {SEED: job.settings.get(SEED), "folder": job.folder}
    return (shared | {"track": row["track"]} | row for row in job.outcome.rows)


def _settings(job: JobResult, keys: Sequence[str]) -> Row:
    return {key: job.settings.get(key) for key in keys}


def _cells(values: Mapping[str, str]) -> Row:
    """A negative number stays a number; as text it would be guarded like a formula."""
    return {
        key.lstrip("+"): float(text) if text.startswith("-") and is_number(text) else text
        for key, text in values.items()
    }


def _without_nan(row: Row) -> Row:
    return {k: None if isinstance(x, float) and math.isnan(x) else x for k, x in row.items()}
