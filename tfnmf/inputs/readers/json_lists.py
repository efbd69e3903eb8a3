"""JSON lists: a record a line (NeMo, Hugging Face), an array, or records by id (SpeechBrain)."""

import json
import re
from collections.abc import Iterator
from typing import Any

from tfnmf.audio.formats import named_like_audio
from tfnmf.inputs.entry import Entry
from tfnmf.inputs.listing import Listing
from tfnmf.inputs.readers.records import Record, from_records, path_column

SUFFIXES = (".json", ".jsonl", ".ndjson", ".manifest")
_SPACE = re.compile(r"\s*")


def recognises(listing: Listing) -> bool:
    return True


def entries(listing: Listing) -> Iterator[Entry]:
    return from_records(listing, records(listing))


def records(listing: Listing) -> Iterator[Record]:
    for number, value in _values(listing):
        if (items := _items(value)) is None:
            yield f"line {number}", _record(value)
        else:
            for count, item in enumerate(listing.sample(items), 1):
                yield f"item {count}", _record(item)


def _record(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {"path": value}


def _items(value: Any) -> list[Any] | None:
    """The records in a value that is not one itself."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else None
    files = (isinstance(inner, str) and named_like_audio(inner) for inner in value.values())
    if not value or "id" in value or any(files) or path_column(list(value)) is not None:
        return None
    if all(isinstance(inner, dict) for inner in value.values()):
        return [{"id": name, **inner} for name, inner in value.items()]
    lists = [inner for inner in value.values() if isinstance(inner, list)]
    return lists[0] if len(lists) == 1 else None


def _values(listing: Listing) -> Iterator[tuple[int, Any]]:
    lines = ((n, line) for n, line in listing.numbered_lines() if not line.startswith(("#", "//")))
    for count, (number, line) in enumerate(lines):
        try:
            yield number, json.loads(line)
        except (ValueError, RecursionError):
            if count:
                raise listing.error(number, "is not one JSON value") from None
            yield from _spread_out(listing, number)
            return


def _spread_out(listing: Listing, number: int) -> Iterator[tuple[int, Any]]:
    """Values that take several lines each, from line `number` on."""
    text, at, first = "\n".join(listing.lines[number - 1 :]).strip(), 0, number
    while at < len(text):
        try:
            value, end = json.JSONDecoder().raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            line = first + getattr(error, "lineno", 1) - 1
            raise listing.error(line, f"is not JSON ({getattr(error, 'msg', error)})") from None
        yield number, value
        end += len(_SPACE.match(text, end)[0])  # type: ignore[index]
        number, at = number + text.count("\n", at, end), end
