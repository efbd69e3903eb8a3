"""Tables and plain lists of files, as people, spreadsheets and Common Voice save them."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice, pairwise
from typing import NamedTuple

from tfnmf.audio.formats import named_like_audio
from tfnmf.errors import InputError
from tfnmf.inputs.entry import Entry
from tfnmf.inputs.joining import HOW_TO_JOIN, split_files
from tfnmf.inputs.listing import BLANK, Listing
from tfnmf.inputs.readers.records import Record, from_records, path_column

SUFFIXES = (".txt", ".csv", ".tsv", ".lst", ".list")
_DELIMITERS = ("\t", ",", ";", "|")
# Cells between these are text as it stands: a quote in a sentence opens nothing.
_UNQUOTED = ("\t", "|")
_HEADER_WITHIN = 20
_MOST_LINES_IN_A_ROW = 100
_MOST_LINES_IN_A_CELL = 100_000
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')


class _Shape(NamedTuple):
    """The rows begin at line `first`, counted from 0. `header` is empty if there is none."""

    first: int
    mark: str
    column: int
    header: list[str]


def recognises(listing: Listing) -> bool:
    return True


def entries(listing: Listing) -> Iterable[Entry]:
    filled = ((n, line) for n, line in enumerate(listing.lines) if line.strip(BLANK + ',;"'))
    top = dict(islice(filled, _HEADER_WITHIN))
    if top and top[min(top)].lower().startswith("sep="):  # Excel's hint
        del top[min(top)]
    shape = _by_title(listing, top) or _by_files(listing, top) or _by_suffix(top)
    if shape is None:
        return _path_lines(listing, min(top, default=0), titled=True)
    if len(shape.header) == 1:
        return _path_lines(listing, shape.first, titled=False)
    names = _names(shape.header, shape.column + 1)
    return from_records(listing, _records(listing, shape), names[shape.column])


def _split(line: str, mark: str) -> list[str]:
    with suppress(csv.Error):
        if '"' in line and mark not in _UNQUOTED:
            return next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    return line.split(mark)


def _by_title(listing: Listing, top: dict[int, str]) -> _Shape | None:
    rows = (
        (number, mark, _split(line, mark)) for number, line in top.items() for mark in _DELIMITERS
    )
    shapes = [
        _Shape(number + 1, mark, column, row)
        for number, mark, row in rows
        if (column := path_column(tuple(row))) is not None and not listing.file(row[column])
    ]
    return min(shapes, key=lambda shape: (shape.first, -len(shape.header)), default=None)


def _by_files(listing: Listing, top: dict[int, str]) -> _Shape | None:
    """With no known title, the column is the one that holds existing files."""
    if any(map(listing.file, top.values())) and not (listing.join and _has_titles(top)):
        return None
    for mark in _DELIMITERS:
        rows = {number: _split(line, mark) for number, line in top.items()}
        for number, row in rows.items():
            found = [column for column, cell in enumerate(row) if listing.file(cell)]
            if len({row[column] for column in found}) > 1 and not listing.join:
                raise InputError(
                    f"{listing.path} has several columns of files; name the one to read `path`, "
                    f"or {HOW_TO_JOIN}"
                )
            if found and len(row) > 1:
                return _shape_around(rows, number, mark, found[0])
    return None


def _has_titles(top: dict[int, str]) -> bool:
    """Whether a line of titles stands above as many cells."""
    return any(
        0 < above.count(mark) == below.count(mark)
        and not named_like_audio(above.strip(BLANK + '"'))
        for above, below in pairwise(top.values())
        for mark in _DELIMITERS
    )


def _by_suffix(top: dict[int, str]) -> _Shape | None:
    """None of the first files exists, but a column is named like them."""
    if any(
        named_like_audio(line.rstrip(BLANK + ',;"')) and "\t" not in line for line in top.values()
    ):
        return None
    for mark in _DELIMITERS:
        rows = {number: _split(line, mark) for number, line in top.items()}
        for number, row in rows.items():
            found = [n for n, cell in enumerate(row) if named_like_audio(cell.strip(BLANK + '"'))]
            if len(found) == 1 < len(row):
                return _shape_around(rows, number, mark, found[0])
    return None


def _shape_around(rows: dict[int, list[str]], known: int, mark: str, column: int) -> _Shape:
    """The table that has a file in line `known`: where it begins, and the header above that."""
    files = (n for n, row in rows.items() if column < len(row) and _has_suffix(row[column]))
    first = min(known, next(files, known))
    above = [row for number, row in rows.items() if number < first]
    return _Shape(
        first, mark, column, above[-1] if above and len(above[-1]) == len(rows[known]) else []
    )


def _has_suffix(entry: str) -> bool:
    return re.search(r"\.[A-Za-z]\w{1,4}$", entry.strip(BLANK + '"')) is not None


def _names(header: list[str], width: int) -> list[str]:
    names: dict[str, None] = {}
    for number in range(max(width, len(header))):
        name = header[number].strip(BLANK + '"') if number < len(header) else ""
        names[f"{name or 'column'}_{number + 1}" if not name or name in names else name] = None
    return list(names)


def _records(listing: Listing, shape: _Shape) -> Iterator[Record]:
    names, column, skipped = _names(shape.header, 0), shape.column, []
    untitled = [name for name, title in zip(names, shape.header, strict=True) if not title]
    header, width = shape.header, len(names)
    split = _unquoted_rows if shape.mark in _UNQUOTED else _quoted_rows
    for number, row in split(listing, shape):
        cell = row[column] if column < len(row) else ""
        if not cell[:1].isalnum():
            if not cell.strip(BLANK):
                text = "".join(row).strip(BLANK + ",;")
                skipped += [number] if text and not text.startswith("#") else []
                continue
            if _is_comment(listing, cell):
                continue
        if row != header:
            titles = names if len(row) <= width else _names(header, len(row))
            fields = dict(zip(titles, row))  # noqa: B905 (a keyword makes zip a third slower)
            for name in untitled:  # Spreadsheets add empty columns.
                if fields.get(name) == "":
                    del fields[name]
            yield f"line {number}", fields
    if skipped:
        listing.warn(f"names no file in {len(skipped):,} of its rows, first at line {skipped[0]}")


def _unquoted_rows(listing: Listing, shape: _Shape) -> Iterator[tuple[int, list[str]]]:
    """Quotes are taken off only where a program must have put them."""
    all_quoted = any(title.startswith('"') for title in shape.header)
    lines, number, ahead = islice(listing.lines, shape.first, None), shape.first, deque[str]()
    while (line := ahead.popleft() if ahead else next(lines, None)) is not None:
        row, count = line.split(shape.mark), 1
        if is_open := line.count('"') % 2:
            ahead += islice(lines, _MOST_LINES_IN_A_ROW - 1 - len(ahead))
        if is_open and (broken := _multiline_row([line, *ahead], shape)):
            row, count = broken
            for _ in range(count - 1):
                ahead.popleft()
        elif '"' in line:
            for column, cell in enumerate(row):
                if (found := _QUOTED.fullmatch(cell)) and (all_quoted or '""' in found[1]):
                    row[column] = found[1].replace('""', '"')
        yield number + 1, row
        number += count


def _multiline_row(lines: list[str], shape: _Shape) -> tuple[list[str], int] | None:
    """A row whose quoted cell holds line breaks, as pandas writes it, and its count of lines."""
    width = len(shape.header)
    reader = csv.reader((line + "\n" for line in lines), delimiter=shape.mark, strict=True)
    with suppress(csv.Error):
        row, taken = next(reader), lines[: reader.line_num]
        if len(taken) > 1 and len(row) == width == 1 + "".join(taken).count(shape.mark):
            return row, len(taken)
    return None


def _quoted_rows(listing: Listing, shape: _Shape) -> Iterator[tuple[int, list[str]]]:
    """A cell may hold line breaks, but never the rows below it."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for line in islice(listing.lines, shape.first, None):
            taken.append(line)
            if len(taken) > _MOST_LINES_IN_A_CELL:
                raise csv.Error
            yield line + "\n"

    first = shape.first
    try:
        for row in csv.reader(lines(), delimiter=shape.mark, skipinitialspace=True):
            has_breaks = len(taken) > 1 or (row and "\n" in row[-1])
            if has_breaks and _swallows_rows(listing, shape, taken, row):
                raise csv.Error
            yield first + 1, row
            first += len(taken)
            taken.clear()
    except csv.Error:
        raise listing.error(first + 1, f"has an unclosed quote: {taken[0][:60]!r}") from None


def _swallows_rows(listing: Listing, shape: _Shape, lines: list[str], row: list[str]) -> bool:
    path = "".join(row[shape.column : shape.column + 1])
    if "\n" in path:
        return not listing.file(path) or path.endswith("\n")
    files = [c for line in lines for c in line.split(shape.mark) if named_like_audio(c.strip('" '))]
    own = [cell for cell in row if "\n" not in cell and named_like_audio(cell.strip(BLANK))]
    return "".join(lines).count('"') % 2 == 1 or len(files) > len(own)


def _is_comment(listing: Listing, entry: str) -> bool:
    return entry.lstrip(BLANK).startswith(("#", "```")) and not listing.file(entry)


def _path_lines(listing: Listing, first: int, *, titled: bool) -> Iterator[Entry]:
    """A path a line. Lines at the top that are neither files nor named like one are a title."""
    for line in islice(listing.lines, first, None):
        if not line.strip(BLANK + ',;"'):
            continue
        bare = line.rstrip(BLANK + ",;")
        if len(bare) > 1 and bare[0] == bare[-1] == '"':
            bare = bare[1:-1].replace('""', '"')
        entry = line if bare != line and listing.file(line) else bare
        titled = titled and not _has_suffix(entry) and not listing.find(entry, listing.folders[0])
        if not titled and not _is_comment(listing, entry):
            if listing.join:
                entry, *others = split_files(entry)
                yield Entry(entry, others=tuple(others))
            else:
                yield Entry(entry)
