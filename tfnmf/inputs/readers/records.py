"""What tables and JSON lists share: which field is the file, and which give a segment of it."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice
from typing import Any

from tfnmf.audio.formats import named_like_audio
from tfnmf.errors import InputError
from tfnmf.inputs.entry import Bytes, Entry
from tfnmf.inputs.joining import HOW_TO_JOIN, natural_order, split_files
from tfnmf.inputs.listing import BLANK, Listing

# Where it stands, as in "line 3", and its fields, which become the entry's columns.
Record = tuple[str, dict[str, Any]]

# Each in order of preference, without case, spaces or underscores.
_PATHS = (
    *("path", "filepath", "audiopath", "audiofilepath", "wavpath"),
    *("file", "filename", "audiofile", "audio", "wav"),
)
_STARTS = ("onset", "offset", "start", "begin")
_ENDS = ("end", "stop", "offset")
_DURATIONS = ("duration", "dur")
_UNITS = {"": 1, "time": 1, "s": 1, "sec": 1, "secs": 1, "seconds": 1, "ms": 1000}
_SAMPLES = ("sample", "samples")
_SLICE = re.compile(r"(.+\.\w+):(\d+):(\d+)")
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:\.\d*)?)")
_EMPTY = ("", "na", "n/a", "nan", "null", "none", "-")
_PROBED = 20
_LEAST_ROUNDING = 0.1


@dataclass(frozen=True, slots=True)
class _Time:
    field: str
    per_second: int | None  # None for samples


@dataclass(frozen=True, slots=True)
class _Layout:
    path: str | None
    start: _Time | None
    end: _Time | None
    duration: _Time | None
    time_fields: tuple[str, ...]


@lru_cache(256)
def _normalize_title(name: str) -> str:
    return re.sub(rf'[{BLANK}_\-#"()\[\]]', "", name).lower()


@lru_cache(64)
def path_column(names: tuple[str, ...]) -> int | None:
    titles = list(map(_normalize_title, names))
    return next((titles.index(name) for name in _PATHS if name in titles), None)


def holds_files(value: Any) -> bool:
    """Whether a field names one audio file or several."""
    names = value if isinstance(value, list) else [value]
    return bool(names) and all(
        isinstance(name, str) and named_like_audio(split_files(name)[0].strip(BLANK))
        for name in names
    )


@lru_cache(64)
def _layout(names: tuple[str, ...]) -> _Layout:
    fields = {_normalize_title(name): name for name in reversed(names)}

    def time(titles: Sequence[str]) -> _Time | None:
        for title in titles:
            for unit in (*_UNITS, *_SAMPLES):
                if title + unit in fields:
                    return _Time(fields.pop(title + unit), _UNITS.get(unit))
        return None

    # An offset is a start, unless there is an onset.
    ends_there = any(name.startswith("onset") for name in fields)
    start = time(_STARTS)
    end = time(_ENDS if ends_there else _ENDS[:-1])
    column = path_column(names)
    times = start, end, time(_DURATIONS)
    path = None if column is None else names[column]
    return _Layout(path, *times, tuple(x.field for x in times if x))


def from_records(
    listing: Listing, records: Iterable[Record], path: str | None = None
) -> Iterator[Entry]:
    """`path` is the field that holds the file, if its title does not show that."""
    records = iter(records)
    first = [_Row(listing, *record, path) for record in islice(records, 10 * _PROBED)]
    meaning = _meaning(listing, first)
    rest = (_Row(listing, where, fields, path).entry(meaning) for where, fields in records)
    return chain((row.entry(meaning) for row in first), rest)


def _meaning(listing: Listing, rows: list["_Row"]) -> str:
    """What a start and an end count. Lists differ, so the files must show it."""
    votes = Counter(islice(filter(None, map(_vote, rows)), _PROBED))
    if set(votes) == {"other"}:
        listing.warn("has starts or ends that are not times within its files: using whole files")
        return "history"
    return max(("seconds", "history", "samples"), key=votes.__getitem__)


def _vote(row: "_Row") -> str | None:
    """UrbanSound8K and AudioSet say where a clip was cut from, and SpeechBrain counts samples."""
    layout = row.layout
    if not (layout.start or layout.end) or (header := row.listing.header(row.path)) is None:
        return None
    if layout.start and layout.start.field == "offset" and not layout.end:
        return "seconds"
    length = header.samples / header.sample_rate
    start, end = row.seconds(layout.start, 1) or 0.0, row.seconds(layout.end, 1)
    stated = row.seconds(layout.duration, 1)
    if end is None:
        cut = start and stated and abs(stated - length) <= _LEAST_ROUNDING < start
        return "history" if cut else "seconds" if start < length else "other"
    if end <= length + _LEAST_ROUNDING:
        return "seconds" if start > 0 or length - end > _LEAST_ROUNDING else None
    if abs(end - start - length) <= _LEAST_ROUNDING:
        return "history"
    agrees = stated and abs((end - start) / header.sample_rate - stated) <= _LEAST_ROUNDING
    if agrees or (start % 1 == end % 1 == 0 and 1000 * length < end <= header.samples + 1):
        return "samples"
    return "seconds" if start < length and end < 100 * length else "other"


def _is_path(value: Any) -> bool:
    return isinstance(value, str) and value.strip(BLANK) != "" and "\0" not in value


class _Row:
    __slots__ = ("fields", "layout", "listing", "others", "path", "where")

    def __init__(self, listing: Listing, where: str, fields: dict[str, Any], path: str | None):
        self.listing, self.where, self.fields = listing, where, fields
        self.others: tuple[str, ...] = ()
        while True:
            self.layout = layout = _layout(tuple(self.fields))
            field = layout.path if path is None else path
            found: Any = (listing.join and self._pop_files(field)) or self.fields.pop(
                self._only_file() if field is None else field, None
            )
            if not isinstance(found, dict):  # as in {"audio": {"path": …}}
                break
            self.fields = {name: x for name, x in found.items() if x is not None} | self.fields
        if isinstance(found, list) and found and all(map(_is_path, found)):
            found, self.others = found[0], tuple(found[1:])
        if not _is_path(found):
            raise self._error('needs a path: {"path": "a.wav"}')
        self.path: str = found

    def _pop_files(self, field: str | None) -> list[str]:
        """Take the files that are to be joined out of the fields."""
        files = {
            name: split_files(x) if isinstance(x, str) else x
            for name, x in self.fields.items()
            if holds_files(x)
        }
        if field is not None and field not in files:
            return []
        # Beside a field of several files, or numbered fields, another holds a target or the like.
        numbered = [name for name in files if re.search(r"\d", name)]
        if field is not None and len(files[field]) > 1:
            names = [field]
        elif len(numbered) > 1:
            names = [x for x in files if x == self.layout.path] + sorted(
                numbered, key=natural_order
            )
        else:
            names = list(files)
        self.fields = {name: x for name, x in self.fields.items() if name not in names}
        return [file for name in names for file in files[name]]

    def _only_file(self) -> str:
        files = [
            name for name, x in self.fields.items() if isinstance(x, str) and named_like_audio(x)
        ]
        if len(files) > 1:
            raise self._error(
                f"has several files ({', '.join(files)}); name the one to read `path`, "
                f"or {HOW_TO_JOIN}"
            )
        return files[0] if files else ""

    def _error(self, reason: str) -> InputError:
        return InputError(f"{self.listing.path}, {self.where}, {reason}")

    def seconds(self, time: _Time | None, per_second: float | None = None) -> float | None:
        """None if the field is empty, and NaN if it holds something other than a time."""
        if time is None or (value := self.fields.get(time.field)) is None:
            return None
        if type(value) is float and time.per_second == per_second == 1 and value >= 0:
            return value
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if math.isnan(number):
            if (text := str(value).strip(BLANK).lower().replace(",", ".")) in _EMPTY:
                return None
            if clock := _CLOCK.fullmatch(text):
                return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3])
            try:
                number = float(text)
            except ValueError:
                return math.nan
        if time.per_second is None or per_second is None:
            return number / self._rate()
        return number / time.per_second / per_second

    def _rate(self) -> int:
        """A file that cannot be opened fails anyway, whatever its segment."""
        header = self.listing.header(self.path)
        return header.sample_rate if header else 16000

    def entry(self, meaning: str) -> Entry:
        if ":" in self.path and (sliced := _SLICE.fullmatch(self.path.strip(BLANK))):
            return self._slice_entry(sliced[1], int(sliced[2]), int(sliced[3]))
        layout, entry = self.layout, Entry(self.path, self.fields)
        entry.others = self.others
        if meaning == "history" or not layout.time_fields:
            return entry
        unit = None if meaning == "samples" else 1
        start = self.seconds(layout.start, unit) if layout.start else None
        end = self.seconds(layout.end, unit) if layout.end else None
        duration = self.seconds(layout.duration, 1)
        if start is None and end is None:
            if layout.duration and duration is not None and 0 < duration < 2**32:
                entry.duration, entry.rounding = duration, self._rounding(layout.duration)
                del self.fields[layout.duration.field]
            return entry
        start = start or 0.0
        if end is not None and end != -1:
            duration = round(end - start, 9)
        elif duration is not None and duration <= 0 and (duration or not start):
            duration = None  # NeMo and Kaldi mean "to the end".
        if 0 <= start < 2**32 and (duration is None or 0 < duration < 2**32):
            entry.start, entry.duration = start, duration
            for name in layout.time_fields:
                self.fields.pop(name, None)
            return entry
        given = [name for name in layout.time_fields if name in self.fields]
        times = ", ".join(f"{name} {self.fields[name]!r}" for name in given)
        problem = f"has no segment of {self.path} that can be used: {times}"
        return Entry.failure(self.where.replace(" ", "-"), problem, self.fields)

    def _rounding(self, time: _Time) -> float:
        """A length in whole seconds may be a second off."""
        value = self.fields[time.field]
        is_exact = isinstance(value, float) or "." in str(value) or "," in str(value)
        return _LEAST_ROUNDING if is_exact or time.per_second != 1 else 1.0

    def _slice_entry(self, path: str, offset: int, length: int) -> Entry:
        """fairseq's `path:offset:length`, in bytes of a zip file or in samples of a recording."""
        if not named_like_audio(path):
            return Entry(path, self.fields, member=Bytes.at(offset, length))
        self.path = path
        return Entry(path, self.fields, offset / self._rate(), length / self._rate() or None)
