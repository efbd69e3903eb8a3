"""Text that holds notes, as people, spreadsheets and programs save it: rows and perhaps titles."""

import csv
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tfnmf.errors import InputError
from tfnmf.files import unicode_encoding
from tfnmf.music.notes import as_pitch, as_seconds, as_text, check_count
from tfnmf.music.titles import count_known

_HEADER_WITHIN = 20
_DELIMITERS = "\t;,| "
_JAMS_PITCHES = {"note_midi": "midi", "note_hz": "hz"}


@dataclass(frozen=True)
class Table:
    titles: list[str] | None
    rows: list[list[Any]]
    lines: list[int]  # of each row


def decode_text(data: bytes) -> str:
    try:
        text = data.decode(unicode_encoding(data))
    except UnicodeDecodeError:
        # Excel's Western code page has an accent here and there. Runs of them are another script.
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text and re.search(r"[^\0-\x7f]{3}|Ã[\x80-\xbf]|\ufffd", text):
            raise InputError("its encoding is unknown; save it as UTF-8") from None
    if "\0" in text:
        raise InputError("it is not text, MIDI or MusicXML; save it as one of those")
    return text


def is_json(text: str) -> bool:
    return re.match(r'\s*(\{\s*["}]|\[\s*([\[{\]]|[\d."][^\]]*\]|$))', text) is not None


def json_rows(text: str) -> Any:
    """The notes of a JSON value, or of one on each line."""
    try:
        content = json.loads(text.strip().rstrip("\x1a"))
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        return [json.loads(line) for line in text.splitlines() if as_text(line)]
    try:
        return _rows_within(content) if isinstance(content, Mapping) else content
    except (TypeError, KeyError, AttributeError):
        raise InputError("found no list of notes in it") from None


def _rows_within(content: Mapping[str, Any]) -> Any:
    if "notes" in content:
        return content["notes"]
    if "tracks" in content:
        return [
            {"source": track.get("name") or f"track {number}"} | note
            for number, track in enumerate(content["tracks"], 1)
            for note in track["notes"]
        ]
    if "annotations" in content:  # JAMS
        return [
            {"start": note["time"], "duration": note["duration"], title: note["value"]}
            for annotation in content["annotations"]
            if (title := _JAMS_PITCHES.get(annotation["namespace"]))
            for note in annotation["data"]
        ]
    return content if all(isinstance(x, list) for x in content.values()) else [content]


def text_table(text: str) -> Table:
    """The table starts at its header, or else at its first note. A title may stand above."""
    every = text.splitlines()
    check_count(sum(map(bool, every)) - _HEADER_WITHIN)
    lines = [(number, line.strip(" ")) for number, line in enumerate(every, 1) if _is_row(line)]
    for index, (_, line) in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS:
            cells, rows = _cells(line, delimiter), lines[index + 1 :]
            if _is_comment(line):
                # numpy.savetxt writes a header as it was given, whatever separates the rows.
                titles = _cells(re.sub(r"^[#%/]+\s*", "", line), delimiter)
                if count_known(titles) >= 3 and (found := _delimiter_of(rows, len(titles))):
                    return _table_of(titles, rows, found)
            if _is_header(cells, delimiter, rows[:1]):
                return _table_of(cells, rows, delimiter)
            if not _is_comment(line) and _is_note(cells):
                # From the first line as wide, lest a faulty first note pass for a title.
                wide = (i for i, (_, x) in enumerate(lines) if _is_note(_cells(x, delimiter), 1))
                return _table_of(
                    None, lines[index if delimiter == " " else next(wide) :], delimiter
                )
    if len(lines) > 2 and re.fullmatch(r"[-+\d.eE]+[\s,;]+[-+\d.eE]+", lines[2][1]):
        raise InputError("it has two columns, like a pitch track; notes need pitch, start and end")
    if lines:
        raise InputError("found no columns pitch, start and end")
    return Table(None, [], [])


def _delimiter_of(lines: list[tuple[int, str]], width: int) -> str | None:
    """The one that parts the first row into a note of so many cells."""
    first = next((line for _, line in lines if not _is_comment(line)), "")
    rows = {delimiter: _cells(first, delimiter) for delimiter in _DELIMITERS}
    return next((x for x, cells in rows.items() if len(cells) == width and _is_note(cells)), None)


def _is_header(cells: list[str], delimiter: str, following: list[tuple[int, str]]) -> bool:
    if len(cells) < 3 or count_known(cells) < 2 or _is_note(cells):
        return False
    # A sentence may hold such words too, but the next line is not as wide.
    return delimiter != " " or all(len(_cells(x, " ")) == len(cells) for _, x in following)


def _is_note(cells: list[str], numbers: int = 3) -> bool:
    values = (not (math.isnan(as_seconds(x)) and math.isnan(as_pitch(x))) for x in cells)
    return len(cells) >= 3 and sum(values) >= numbers


def _table_of(titles: list[str] | None, lines: list[tuple[int, str]], delimiter: str) -> Table:
    table = Table(titles, [], [])
    for number, line in lines:
        cells = _cells(line, delimiter)
        if cells == titles or _is_comment(line):
            continue
        if titles and len(cells) > len(titles):
            # Basic Pitch writes a cell for each bend. Else, decimal commas met commas.
            if "bend" not in titles[-1].lower():
                raise InputError(
                    f"line {number} has {len(cells)} cells, but the header {len(titles)}"
                )
            del cells[len(titles) :]
        table.rows.append(cells)
        table.lines.append(number)
    return table


def _is_row(line: str) -> bool:
    """Not empty cells, nor the frequencies that Audacity puts under a label."""
    return bool(as_text(re.sub('[,;|"]', "", line))) and not line.startswith("\\\t")


def _is_comment(line: str) -> bool:
    """A spreadsheet's errors, such as #N/A, are faulty cells."""
    return (
        re.match(r'"*(#(?!N/A|(VALUE|REF|DIV/0|NUM|NULL)!|NAME\?)|%|//)', as_text(line)) is not None
    )


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ")
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [as_text(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells
