"""index.csv: a view of a folder's results, merged from all the runs that write there."""

import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from tfnmf.corpus.folder import read_state, write_state
from tfnmf.corpus.results import Row
from tfnmf.tables import is_formula, write_table

COLUMNS = [field.name for field in fields(Row) if not field.kw_only]


def write_index(root: Path, rows: list[Row], inputs: set[str]) -> list[Row]:
    """Merge rows with those of other shards and runs. `inputs` holds all shards' keys."""
    earlier = (Row(**record) for record in read_state(root, "index.json").get("rows", []))
    merged = {row.key: row for row in earlier}
    for row in rows:
        if row.status == "ok" and row.fit_seconds is None and row.key in merged:
            row = replace(row, fit_seconds=merged[row.key].fit_seconds)
        merged[row.key] = row
    claimed = {row.factors for row in rows}
    kept = [
        row
        for key, row in sorted(merged.items())
        if key in inputs or (row.factors not in claimed and os.path.isfile(root / row.factors))
    ]
    write_state(root, "index.json", rows=[_record(row) for row in kept])
    listed = dict.fromkeys(name for row in kept for name in row.columns)
    write_table(root / "index.csv", map(_line, kept), [*COLUMNS, *listed])
    return kept


def clear_index(root: Path) -> None:
    (root / "index.csv").unlink(missing_ok=True)
    write_state(root, "index.json", rows=[])


def _record(row: Row) -> dict[str, Any]:
    extra = {"part": row.part, "columns": dict(row.columns)}
    return {name: getattr(row, name) for name in COLUMNS} | {k: v for k, v in extra.items() if v}


def _line(row: Row) -> dict[str, Any]:
    # Still a path, but no longer a formula.
    factors = "./" * is_formula(row.factors) + row.factors
    return {**row.columns, **_record(row), "factors": factors}
