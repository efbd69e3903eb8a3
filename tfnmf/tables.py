"""CSV in which text stays text."""

import csv
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tfnmf.files import atomic_path

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SIGNED_NUMBER = re.compile(r"[-+](\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)


def write_table(
    path: str | os.PathLike[str], rows: Iterable[Mapping[str, Any]], columns: Sequence[str] = ()
) -> None:
    """Write CSV atomically. Text that a spreadsheet would run as a formula gets a leading '.

    On Windows, a table that a spreadsheet has open cannot be replaced. It is then written beside.
    """
    target, rows = Path(path), rows if columns else list(rows)
    names = list(columns) or list(dict.fromkeys(name for row in rows for name in row))
    beside = target.with_suffix(f".latest{target.suffix}")
    with atomic_path(target, otherwise=beside) as partial:
        with open(partial, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
            writer = csv.writer(file)
            writer.writerow(map(_as_text, names))
            writer.writerows(
                [_as_text(x) if isinstance(x, str) else x for x in map(row.get, names)]
                for row in rows
            )
        with suppress(FileNotFoundError, PermissionError):
            beside.unlink()


def is_formula(text: str) -> bool:
    """Whether a spreadsheet would run this text. A number with a sign is only a number."""
    return text.startswith(_FORMULA_STARTS) and not _SIGNED_NUMBER.fullmatch(text)


def as_written(cell: str) -> str:
    """The text that `write_table` was given for a cell."""
    return cell[1:] if cell[:1] == "'" and cell.startswith(_FORMULA_STARTS, 1) else cell


@contextmanager
def long_cells() -> Iterator[None]:
    """Let the csv module read cells of any length. Its limit is global, so it is put back."""
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and is_formula(value) else value
