"""index.csv: a view of a folder's results, merged from all the runs that write there.

A run appends its rows to a journal of its own, which takes no lock. The view is written from the
journals and index.json, into which a run that is alone folds them.
"""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from tfnmf.corpus.folder import STATE, read_state, write_state
from tfnmf.corpus.results import Row
from tfnmf.inputs.source import item_key
from tfnmf.tables import is_formula, write_table

Record = dict[str, Any]

COLUMNS = [field.name for field in fields(Row) if not field.kw_only]


def append_rows(root: Path, run: str, rows: Sequence[Row]) -> None:
    if rows:
        with open(root / STATE / f"rows-{run}.jsonl", "a", encoding="utf-8") as journal:
            journal.write(json.dumps([_record(row) for row in rows]) + "\n")


def write_index(root: Path, inputs: set[str], *, alone: bool) -> dict[str, Record]:
    """The folder's rows by key. `inputs` holds all shards' keys; other rows need their factors."""
    journals = _journals(root)
    # Journals first: what another run folds and removes meanwhile is then in index.json.
    newer = [record for path in journals for record in _read_journal(path)]
    merged: dict[str, Record] = {}
    for record in (*read_state(root, "index.json").get("rows", ()), *newer):
        key = item_key(record["path"], record.get("part", ""))
        if record["status"] == "ok" and record["fit_seconds"] is None and key in merged:
            record["fit_seconds"] = merged[key]["fit_seconds"]
        merged[key] = record
    claimed = {record["factors"] for key, record in merged.items() if key in inputs}
    kept = {
        key: record
        for key, record in sorted(merged.items())
        if key in inputs
        or (record["factors"] not in claimed and os.path.isfile(root / record["factors"]))
    }
    write_state(root, "index.json", rows=list(kept.values()))
    for path in journals if alone else ():
        path.unlink(missing_ok=True)
    listed = dict.fromkeys(name for record in kept.values() for name in record.get("columns", ()))
    write_table(root / "index.csv", map(_line, kept.values()), [*COLUMNS, *listed])
    return kept


def clear_index(root: Path) -> None:
    write_state(root, "index.json", rows=[])
    for path in (*_journals(root), root / "index.csv"):
        with suppress(FileNotFoundError, PermissionError):  # as when a spreadsheet has it open
            path.unlink()


def _journals(root: Path) -> list[Path]:
    """Oldest first."""
    times = {}
    for path in (root / STATE).glob("rows-*.jsonl"):
        with suppress(FileNotFoundError):
            times[path] = path.stat().st_mtime_ns
    return sorted(times, key=times.__getitem__)


def _read_journal(journal: Path) -> Iterator[Record]:
    with suppress(FileNotFoundError), open(journal, "rb") as lines:
        for line in lines:
            with suppress(ValueError):  # The last may be half-written.
                yield from json.loads(line)


def _record(row: Row) -> Record:
    extra = {"part": row.part, "columns": dict(row.columns)}
    return {name: getattr(row, name) for name in COLUMNS} | {k: v for k, v in extra.items() if v}


def _line(record: Record) -> Record:
    if "columns" in record:
        record = record["columns"] | record
    if is_formula(record["factors"]):  # Still a path, but no longer a formula.
        record = record | {"factors": f"./{record['factors']}"}
    return record
