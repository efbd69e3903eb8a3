"""index.csv: a view of a folder's results, merged from all the runs that write there.

A run appends its rows to a journal of its own, which takes no lock. The view is written from the
journals and index.json, into which a run that is alone folds them. Rows are merged in sorted
order and kept packed, so a million take little memory.
"""

import heapq
import json
import os
from array import array
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import fields
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np

from tfnmf.corpus.folder import FORMAT_VERSION, STATE, read_state, write_state
from tfnmf.corpus.results import Row
from tfnmf.files import atomic_path
from tfnmf.inputs.source import item_key
from tfnmf.packed import PackedList, in_blocks, sort_packed
from tfnmf.tables import is_formula, write_table

Record = dict[str, Any]

COLUMNS = [field.name for field in fields(Row) if not field.kw_only]
_FIRST_LINE = f'{{"version": {FORMAT_VERSION}, "rows": [\n'


def append_rows(root: Path, run: str, rows: Sequence[Row]) -> None:
    if rows:
        with open(root / STATE / f"rows-{run}.jsonl", "a", encoding="utf-8") as journal:
            journal.write(json.dumps([_record(row) for row in rows]) + "\n")


def write_index(root: Path, inputs: Container[str], *, alone: bool) -> Sequence[Record]:
    """The folder's rows, sorted. `inputs` holds all shards' keys; other rows need their factors."""
    journals = _journals(root)
    # Journals first: what another run folds and removes meanwhile is then in index.json.
    newer = sort_packed(chain.from_iterable(map(_read_journal, journals)), _key)
    records = _merge(heapq.merge(sort_packed(_read_index(root), _key), newer, key=_key))
    kept = _without_strays(root, records, inputs)
    is_number = _write_records(root, kept)
    write_state(root, "columns.json", numbers=[name for name in is_number if is_number[name]])
    for path in journals if alone else ():
        path.unlink(missing_ok=True)
    write_table(root / "index.csv", map(_line, kept), [*COLUMNS, *is_number])
    return kept


def recover_index(root: Path) -> None:
    """Write the index for a run that was killed before it could, keeping every row."""
    if _journals(root):
        write_index(root, _Everything(), alone=False)


class _Everything:
    def __contains__(self, key: object) -> bool:
        return True


def _key(record: Record) -> str:
    return item_key(record["path"], record.get("part", ""))


def _merge(records: Iterable[Record]) -> Iterator[Record]:
    """Each key's last record. A run that skipped a file keeps the time that it took before."""
    for _, (last, *later) in groupby(records, _key):
        for record in later:
            if record["status"] == "ok" and record["fit_seconds"] is None:
                record["fit_seconds"] = last["fit_seconds"]
            last = record
        yield last


def _without_strays(
    root: Path, records: Iterable[Record], inputs: Container[str]
) -> PackedList[Record]:
    """A row of another run's input stays while it has factors that none of `inputs` has taken."""
    every, is_input, factors = PackedList[Record](), bytearray(), array("q")
    for block in in_blocks(records):
        every.extend(block)
        is_input.extend(_key(record) in inputs for record in block)
        factors.extend(hash(record["factors"]) for record in block)
    if all(is_input):
        return every
    is_taken = np.isin(factors, np.asarray(factors)[np.asarray(is_input, bool)])
    return PackedList(
        record
        for record, own, taken in zip(every, is_input, is_taken, strict=True)
        if own or (not taken and os.path.isfile(os.path.join(root, record["factors"])))
    )


def _write_records(root: Path, records: Iterable[Record]) -> dict[str, bool]:
    """Write index.json. Gives each of the lists' columns, and whether it holds only numbers."""
    is_number: dict[str, bool] = {}
    with atomic_path(root / STATE / "index.json") as partial, open(partial, "w") as file:
        file.write(_FIRST_LINE)
        for number, block in enumerate(in_blocks(records)):
            file.write(f"{',' * bool(number)}{json.dumps(block)[1:-1]}\n")
            for record in block:
                for name, value in record.get("columns", {}).items():
                    if is_number.setdefault(name, True) and record["status"] == "ok":
                        is_number[name] = isinstance(value, int | float | None) or value == ""
        file.write("]}\n")
    return is_number


def _read_index(root: Path) -> Iterator[Record]:
    """Line by line, if `_write_records` wrote it."""
    with suppress(FileNotFoundError), open(root / STATE / "index.json", "rb") as file:
        if file.readline(len(_FIRST_LINE) + 1).strip() != _FIRST_LINE.strip().encode():
            yield from read_state(root, "index.json").get("rows", ())
            return
        for line in file:
            with suppress(ValueError):  # The last one closes the list.
                yield from json.loads(b"[%s]" % line.lstrip(b","))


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
    stems = {"stem_files": "|".join(row.stem_files)} if row.stem_files else {}
    extra = {"part": row.part, "columns": {**stems, **row.columns}}
    return {name: getattr(row, name) for name in COLUMNS} | {k: v for k, v in extra.items() if v}


def _line(record: Record) -> Record:
    if "columns" in record:
        record = record["columns"] | record
    if is_formula(record["factors"]):  # Still a path, but no longer a formula.
        record = record | {"factors": f"./{record['factors']}"}
    return record
