"""JSON lists: a record a line (NeMo, Hugging Face), an array, or records by id (SpeechBrain)."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from tfnmf.audio.formats import named_like_audio
from tfnmf.inputs.entry import Entry
from tfnmf.inputs.listing import Listing
from tfnmf.inputs.readers.records import Record, from_records, holds_files, path_column
from tfnmf.packed import in_blocks

SUFFIXES = (".json", ".jsonl", ".ndjson", ".manifest")
_COMMENT = re.compile("#|//")
_SPACE = re.compile(r"\s*")


def recognises(listing: Listing) -> bool:
    return True


def entries(listing: Listing) -> Iterator[Entry]:
    return from_records(listing, records(listing))


def records(listing: Listing) -> Iterator[Record]:
    path_field = None  # A value that has the last record's field for the path is a record too.
    for number, value in _values(listing):
        if isinstance(value, dict) and path_field in value:
            yield f"line {number}", value
            continue
        is_row = listing.join and isinstance(value, dict) and any(map(holds_files, value.values()))
        if is_row or (items := _items(value)) is None:
            names = tuple(record := _record(value))
            path_field = None if (column := path_column(names)) is None else names[column]
            yield f"line {number}", record
        else:
            for count, item in enumerate(listing.sample(items), 1):
                yield f"item {count}", _record(item)


def _record(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {"path": value}


def _items(value: Any) -> list[Any] | None:
    """The records in a value that is not one itself."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else None
    if not value or "id" in value or path_column(tuple(value)) is not None:
        return None
    if any(isinstance(inner, str) and named_like_audio(inner) for inner in value.values()):
        return None
    if all(isinstance(inner, dict) for inner in value.values()):
        return [{"id": name, **inner} for name, inner in value.items()]
    lists = [inner for inner in value.values() if isinstance(inner, list)]
    return lists[0] if len(lists) == 1 else None


def _values(listing: Listing) -> Iterator[tuple[int, Any]]:
    lines = (x for x in listing.numbered_lines() if x[1][0] == "{" or not _COMMENT.match(x[1]))
    for number, line in islice(lines, 1):
        try:
            yield number, json.loads(line)
        except (ValueError, RecursionError):
            yield from _multiline_values(listing, number)
            return
    for block in in_blocks(lines):
        yield from _line_values(listing, block)


def _line_values(listing: Listing, lines: list[tuple[int, str]]) -> list[tuple[int, Any]]:
    """Lines are parsed together, which is twice as fast, and alone only to find a bad one."""
    numbers, texts = zip(*lines, strict=True)
    try:
        return list(zip(numbers, json.loads(f"[{','.join(texts)}]"), strict=True))
    except (ValueError, RecursionError):
        if len(lines) == 1:
            raise listing.error(numbers[0], "is not one JSON value") from None
    return [pair for line in lines for pair in _line_values(listing, [line])]


def _multiline_values(listing: Listing, number: int) -> Iterator[tuple[int, Any]]:
    """Values that take several lines each, from line `number` on."""
    text, at, first = "\n".join(islice(listing.lines, number - 1, None)).strip(), 0, number
    while at < len(text):
        try:
            value, end = json.JSONDecoder().raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            line = first + getattr(error, "lineno", 1) - 1
            raise listing.error(line, f"is not JSON ({getattr(error, 'msg', error)})") from None
        yield number, value
        end += len(_SPACE.match(text, end)[0])  # type: ignore[index]
        number, at = number + text.count("\n", at, end), end
