"""Lists of notes, from Python or from a table as people and spreadsheets save it."""

import csv
import json
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import dropwhile, zip_longest
from pathlib import Path
from typing import Any

from tfnmf.errors import InputError
from tfnmf.files import unicode_encoding

MAX_BYTES = 20_000_000

_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
_PITCH = re.compile(r"([A-Ga-g])([#s♯b♭]?)(\d)")
_ACCIDENTALS = {"": 0, "#": 1, "s": 1, "♯": 1, "b": -1, "♭": -1}
# Nothing is pitched below C0. Smaller numbers are times, in a table with another order of columns.
_LOWEST, _HIGHEST = 12, 127
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:\.\d*)?)")

_FIELDS = ("pitch", "start", "end", "source")
# Each field's titles, in order of preference.
_TITLES = {
    "pitch": ("pitch", "midi", "note"),
    "start": ("start", "onset"),
    "end": ("end", "offset"),
    "duration": ("duration",),
    "source": ("source", "instrument"),
}
# Other units, such as ms or Hz, make a title unknown, so that its column is never misread.
_FILLERS = {"time", "s", "sec", "secs", "seconds", "in", "name", "number"}
_HEADER_WITHIN = 20


def _midi_number(pitch: Any) -> float:
    """60 for 60, "60" or "C4". A sharp is # or s, a flat b."""
    number = _number(pitch)
    if isinstance(pitch, str) and (match := _PITCH.fullmatch(_text(pitch))):
        number = 12 * (int(match[3]) + 1) + _NAMES.index(match[1].upper()) + _ACCIDENTALS[match[2]]
    if not _LOWEST <= number <= _HIGHEST:
        raise InputError(
            f"a pitch is a MIDI number from {_LOWEST} to {_HIGHEST} or a name such as F#4, "
            f"not {pitch!r}"
        )
    return float(number)


def _text(value: Any) -> str:
    """Without the blanks around it, visible or not."""
    text = unicodedata.normalize("NFC", "" if value is None else str(value))
    return re.sub("[\u200b\ufeff\x1a]", "", text).strip()


def _number(value: Any) -> float:
    """NaN for what is no number. A decimal comma is taken for a point."""
    try:
        return float(_text(value).replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _seconds(value: Any) -> float:
    """Also from minutes:seconds and hours:minutes:seconds."""
    if isinstance(value, str) and (clock := _CLOCK.fullmatch(_text(value).replace(",", "."))):
        return 3600 * float(clock[1] or 0) + 60 * float(clock[2]) + float(clock[3])
    return _number(value)


@dataclass(frozen=True)
class Note:
    """pitch: a MIDI number, or a name such as "F#4". start, end: in seconds.

    source: the stem that the note belongs to. Without one, each pitch gets a stem.
    """

    pitch: float
    start: float
    end: float
    source: str = ""

    def __post_init__(self) -> None:
        start, end = _seconds(self.start), _seconds(self.end)
        if not 0 <= start < end < math.inf:
            raise InputError(
                f"a note needs seconds with 0 ≤ start < end, not {self.start!r} and {self.end!r}"
            )
        values = _midi_number(self.pitch), start, end, _text(self.source)
        for name, value in zip(_FIELDS, values, strict=True):
            object.__setattr__(self, name, value)

    @property
    def hz(self) -> float:
        return 440 * 2 ** ((self.pitch - 69) / 12)

    @property
    def stem(self) -> str:
        octave, step = divmod(round(self.pitch), 12)
        return self.source or f"{_NAMES[step].replace('#', 's')}{octave - 1}"


def as_notes(score: Any) -> tuple[Note, ...]:
    """Notes from a file, or from Notes, rows (pitch, start, end[, source]) or mappings."""
    if isinstance(score, str | os.PathLike):
        return read_score(score)
    if not isinstance(score, Iterable) or isinstance(score, Mapping):
        raise InputError(f"a score is a list of (pitch, start, end), not {type(score).__name__}")
    return _notes("note", enumerate(score, 1))


def _notes(unit: str, rows: Iterable[tuple[int, Any]]) -> tuple[Note, ...]:
    notes = []
    for number, row in rows:
        try:
            notes.append(_as_note(row))
        except InputError as error:
            raise InputError(f"{unit} {number}: {error}") from None
    if not notes:
        raise InputError("the score has no notes")
    return tuple(notes)


def _as_note(row: Any) -> Note:
    if isinstance(row, Note):
        return row
    if isinstance(row, Mapping):
        named = {field: row[title] for field, title in _columns(row).items()}
        if "start" in named and "duration" in named:
            named.setdefault("end", _seconds(named["start"]) + _seconds(named["duration"]))
        if missing := [field for field in _FIELDS[:3] if field not in named]:
            raise InputError(
                f"it has no {missing[0]}; the columns are pitch (a name or MIDI number), "
                "start and end (in seconds), and perhaps source"
            )
        return Note(*(named.get(field, "") for field in _FIELDS))
    values = list(row) if isinstance(row, Iterable) and not isinstance(row, str) else []
    if len(values) not in (3, 4):
        raise InputError(f"expected pitch, start, end and an optional source, got {row!r}")
    return Note(*values)


def _columns(titles: Iterable[Any]) -> dict[str, Any]:
    """The title that stands for each field that has one."""
    known: dict[str, Any] = {}
    for title in titles:
        spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", _text(title))
        words = set(re.findall(r"[^\W_]+", spaced.lower())) - _FILLERS
        if words and words <= set(_TITLES["pitch"]):  # as in "MIDI note"
            words = {min(words, key=_TITLES["pitch"].index)}
        known.setdefault(" ".join(words), title)
    found = {field: [known[x] for x in names if x in known] for field, names in _TITLES.items()}
    return {field: matches[0] for field, matches in found.items() if matches}


def read_score(path: str | os.PathLike[str]) -> tuple[Note, ...]:
    """Read a table (CSV, TSV) or a JSON list with pitch, start, end and optionally source."""
    try:
        with Path(path).expanduser().open("rb") as file:
            text = _decoded(file.read(MAX_BYTES + 1))
        if text.lstrip().startswith(("[", "{")):
            return as_notes(json.loads(text))
        return _notes("line", _rows(text))
    except OSError as error:
        raise InputError(f"cannot read the score {path}: {error.strerror}") from None
    except (ValueError, InputError, csv.Error, RecursionError) as error:
        raise InputError(f"cannot use the score {path}: {error}") from None


def _decoded(data: bytes) -> str:
    if data.startswith(b"MThd"):
        raise InputError("it is a MIDI file; export its notes as a table of pitch, start, end")
    if len(data) > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES // 10**6} MB")
    try:
        text = data.decode(unicode_encoding(data))
    except UnicodeDecodeError:
        # Excel's Western code page has an accent here and there. Runs of them are another script.
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text and re.search(r"[^\0-\x7f]{3}|Ã[\x80-\xbf]|\ufffd", text):
            raise InputError("its encoding is unknown; save it as UTF-8") from None
    if "\0" in text:
        raise InputError("it is not text; save it as CSV")
    return text


def _rows(text: str) -> Iterator[tuple[int, Any]]:
    """Each note's line number and cells, by title if there is a header."""
    numbered = enumerate(map(_trimmed, text.splitlines()), 1)
    lines = [(number, line) for number, line in numbered if line]
    # The table starts at its header, or else at its first note. A title may stand above.
    for place, (_, line) in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in "\t;,| ":
            cells = _cells(line, delimiter)
            if len(cells) < 3:
                continue
            if len(_columns(cells)) > 1 and (delimiter != " " or "pitch" in _columns(cells)):
                for number, below in lines[place + 1 :]:
                    if (row := _cells(below, delimiter)) != cells and not _is_comment(below):
                        yield number, _titled(cells, row, number)
                return
            if not _is_comment(line) and not any(math.isnan(_seconds(x)) for x in cells[1:3]):
                for number, below in (
                    lines[place:] if delimiter == " " else _table(lines, delimiter)
                ):
                    if not _is_comment(below):
                        yield number, _cells(below, delimiter)
                return
    if lines:
        raise InputError("found no columns pitch, start and end")


def _table(lines: list[tuple[int, str]], delimiter: str) -> Iterator[tuple[int, str]]:
    """From the first line with three cells, lest a faulty first note pass for a title."""
    return dropwhile(lambda line: len(_cells(line[1], delimiter)) < 3, lines)


def _trimmed(line: str) -> str:
    """Empty for a row of empty cells."""
    return line.strip(" ") if _text(re.sub('[,;|"]', "", line)) else ""


def _is_comment(line: str) -> bool:
    return _text(line).lstrip('"').startswith("#")


def _cells(line: str, delimiter: str) -> list[str]:
    cells = [_text(x) for x in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _titled(titles: list[str], cells: list[str], number: int) -> dict[str, str]:
    if len(cells) > len(titles):  # as when decimal commas meet commas between the cells
        raise InputError(f"line {number} has {len(cells)} cells, but the header {len(titles)}")
    return dict(zip_longest(titles, cells, fillvalue=""))
