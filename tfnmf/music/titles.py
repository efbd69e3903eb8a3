"""Which column of a table holds what, from its header."""

import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from tfnmf.errors import InputError
from tfnmf.music.instruments import PROGRAMS
from tfnmf.music.layout import Layout, pitch_units
from tfnmf.music.notes import as_number, as_text, is_pitch_name

# Each field's titles, in order of preference.
_TITLES = {
    "pitch": ("pitch", "midi", "note", "frequency", "freq", "f0", "hz", "value", "key", "label"),
    "start": ("start", "onset", "begin", "note on", "on", "time", "t"),
    "end": ("end", "offset", "stop", "note off", "off"),
    "duration": ("duration", "dur", "length"),
    "source": (
        *("source", "instrument", "stem", "part", "track", "voice", "label"),
        *("inst", "instr", "program", "channel"),
    ),
    "drum": ("drum", "is drum"),
}
_KNOWN = {title for titles in _TITLES.values() for title in titles}
_VELOCITY = {"velocity", "vel"}
_HZ = {"frequency", "freq", "f0", "hz"}
_MILLISECONDS = {"ms", "msec", "millis", "milliseconds"}
# Other units, such as beats, make a title unknown, so that its column is never misread.
_FILLERS = {"time", "s", "sec", "secs", "second", "seconds", "in", "name", "number", "num", "id"}
_MUSICNET = {"start_time", "end_time", "instrument", "note", "start_beat", "end_beat"}
_MUSICNET_RATE = 44100
_MOST_LABELS = 32  # More are lyrics or comments.


@dataclass(frozen=True)
class _Title:
    name: str
    words: frozenset[str]


@lru_cache(maxsize=1024)
def _parse_title(title: str) -> _Title:
    """The plain title behind spellings such as "Onset (s)", "startTime" and "pitch_midi"."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", as_text(title)).lower()
    spaced = re.sub(r"\b(start|end|onset|offset|midi)(?=time|pitch|note)", r"\1 ", spaced)
    words = re.findall(r"[^\W_]+", spaced)
    name = " ".join(word for word in words if word not in _FILLERS | _MILLISECONDS)
    if not name and "time" in words:
        name = "time"
    elif name and set(name.split()) <= {"pitch", "midi", "note", *_HZ}:
        name = min(name.split(), key=_TITLES["pitch"].index)
    elif name not in _KNOWN:
        name = re.sub("^(note|midi) ", "", name)
    return _Title("" if name == "note" and "id" in words else name, frozenset(words))


def count_known(titles: Iterable[str]) -> int:
    return len({_parse_title(title).name for title in titles} & _KNOWN)


def titled_layout(titles: Sequence[str], columns: Sequence[Sequence[Any]]) -> Layout:
    parsed = [_parse_title(title) for title in titles]
    found = {
        field: [i for name in names for i, title in enumerate(parsed) if title.name == name]
        for field, names in _TITLES.items()
    }
    found["end"] += found["duration"]
    for field in ("pitch", "start", "end"):
        if not found[field]:
            raise InputError(
                f"it has no {field} among {', '.join(map(repr, titles[:12]))}; the columns are "
                "pitch (a name or MIDI number), start and end (in seconds), and perhaps source"
            )
    pitch, start, end = (found[field][0] for field in ("pitch", "start", "end"))
    per_second = [1000 if parsed[i].words & _MILLISECONDS else 1 for i in (start, end)]
    sources = {i: parsed[i].name for i in found["source"] if i != pitch}
    source = _source(sources, columns)
    names: Mapping[str, str] = {}
    if set(titles) >= _MUSICNET and all(as_number(x).is_integer() for x in columns[start]):
        per_second = [_MUSICNET_RATE] * 2
        names = {str(number): name for number, name in enumerate(PROGRAMS, 1)}
    if source is None:
        _warn_of_names({t: c for t, c in zip(titles, columns, strict=True) if t})
    return Layout(
        pitch,
        start,
        end,
        source,
        drum=next(iter(found["drum"]), None),
        velocity=next((i for i, title in enumerate(parsed) if title.name in _VELOCITY), None),
        lasts=end in found["duration"],
        hz=_is_hz(parsed[pitch], columns[pitch]),
        per_second=(per_second[0], per_second[1]),
        names=names,
    )


def _is_hz(title: _Title, cells: Sequence[Any]) -> bool:
    if title.words & {*_HZ, "midi"}:
        return "midi" not in title.words
    units = pitch_units(cells)
    if len(units) > 1 and title.name == "value":
        raise InputError("its values could be MIDI numbers or Hz; title their column midi or hz")
    return units == ["hz"]


def _source(candidates: Mapping[int, str], columns: Sequence[Sequence[Any]]) -> int | None:
    """The first column that names parts; failing that, the first that numbers several."""
    numbered = []
    for index, title in candidates.items():
        values = {as_text(cell) for cell in columns[index]} - {""}
        if not values:
            continue
        if title in ("source", "instrument"):
            return index
        if title == "label" and (len(values) > _MOST_LABELS or all(map(is_pitch_name, values))):
            continue
        if _are_words(values):
            return index
        if len(values) > 1:
            numbered.append(index)
    return next(iter(numbered), None)


def _are_words(values: Iterable[str]) -> bool:
    return any(math.isnan(as_number(value)) and not is_pitch_name(value) for value in values)


def _warn_of_names(columns: Mapping[str, Sequence[Any]]) -> None:
    for title, cells in columns.items():
        values = {as_text(cell) for cell in cells if isinstance(cell, str)} - {""}
        few_words = 1 < len(values) <= _MOST_LABELS and all(x[0].isalpha() for x in values)
        unknown = _parse_title(title).name not in _KNOWN and "id" not in _parse_title(title).words
        if few_words and unknown and _are_words(values):
            warnings.warn(
                f"the score's column {title!r} is not used, so each pitch gets a stem; "
                "title it source if it names the stems",
                stacklevel=2,
            )
            return
