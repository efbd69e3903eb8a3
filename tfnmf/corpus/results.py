"""What a run gives back: a row an input, and their summary."""

import math
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from operator import attrgetter, itemgetter
from typing import Any

from tfnmf.errors import InputError
from tfnmf.inputs import FACTORS_SUFFIX, Source
from tfnmf.inputs.source import item_key
from tfnmf.inputs.source_list import SourcesByKey
from tfnmf.packed import PackedList, sort_packed

RETRY = "retry"
"""The status by which a worker asks for another attempt. No table ever shows it."""

_IN_INFO = (
    *("cost", "seconds", "sample_rate", "channels", "frames", "parameters", "iterations"),
    *("warning", "remarks"),
)


@dataclass(frozen=True, slots=True)
class Row:
    """A line of index.csv. `factors` is relative to the output folder."""

    path: str
    status: str
    error: str = ""
    cost: float | None = None
    factors: str = ""
    seconds: float | None = None
    sample_rate: int | None = None
    channels: int | None = None
    frames: int | None = None
    parameters: int | None = None
    iterations: int | None = None
    fit_seconds: float | None = None
    warning: str = ""
    _: KW_ONLY
    stem_files: Sequence[str] = field(default=(), hash=False)  # relative to the output folder
    part: str = ""  # what tells it from other items of the same path
    columns: Mapping[str, Any] = field(default_factory=dict, hash=False)  # from its list
    remarks: Sequence[str] = field(default=(), hash=False)

    @property
    def key(self) -> str:
        return item_key(self.path, self.part)

    @classmethod
    def of(cls, source: Source, status: str, **values: Any) -> "Row":
        columns = source.details(taken=_OWN_COLUMNS)
        return cls(source.path, status, part=source.part, columns=columns, **values)

    @classmethod
    def from_info(cls, source: Source, info: dict[str, Any], fit_seconds: float | None) -> "Row":
        """The row of a finished file, from its factor file's `info`."""
        known = {name: info[name] for name in _IN_INFO if name in info}
        factors = source.name + FACTORS_SUFFIX
        known["stem_files"] = tuple(f"{source.name}/{name}" for name in info.get("stems", ()))
        return cls.of(source, "ok", factors=factors, fit_seconds=fit_seconds, **known)

    @classmethod
    def failure(cls, source: Source, error: BaseException | str) -> "Row":
        reason = str(error).removeprefix(f"{source.key}: ")
        if not isinstance(error, InputError | str):
            reason = f"{type(error).__name__}: {reason}"
        return cls.of(source, "failed", error=" ".join(reason.split()))


_OWN_COLUMNS = tuple(field.name for field in fields(Row))
_values = attrgetter(*_OWN_COLUMNS)


class RowLog:
    """A run's rows, packed. They come in any order, and are given in that of the inputs."""

    def __init__(self, inputs: SourcesByKey) -> None:
        self._inputs = inputs
        self._rows = PackedList[tuple[Any, tuple[Any, ...]]]()
        self._fit_seconds = array("d", [math.nan]) * len(inputs)

    def extend(self, rows: Iterable[Row]) -> None:
        self._rows.extend((self._inputs.position(row.key), _values(row)) for row in rows)

    def add_fit_seconds(self, records: Iterable[Mapping[str, Any]]) -> None:
        """Only the index knows how long an earlier run took for a file."""
        for record in records:
            position = self._inputs.position(item_key(record["path"], record.get("part", "")))
            if position is not None and record["fit_seconds"]:
                self._fit_seconds[position] = record["fit_seconds"]

    def __iter__(self) -> Iterator[Row]:
        for position, values in sort_packed(self._rows, itemgetter(0)):
            named = dict(zip(_OWN_COLUMNS, values, strict=True))
            if named["fit_seconds"] is None and self._fit_seconds[position] > 0:
                named["fit_seconds"] = self._fit_seconds[position]
            yield Row(**named)


class _RowsField:
    """A field that takes any rows and gives a list. A million of them are unpacked only if read."""

    def __set__(self, summary: "Summary", rows: Iterable[Row]) -> None:
        vars(summary)["_rows"] = rows

    def __get__(self, summary: "Summary | None", kind: object = None) -> list[Row]:
        if summary is None:
            raise AttributeError("the field has no default")
        if not isinstance(rows := vars(summary)["_rows"], list):
            rows = vars(summary)["_rows"] = list(rows)
        return rows


@dataclass(frozen=True)
class Summary:
    """A run's `rows`, of which `skipped` were finished before it began, and its wall time.

    stages: the seconds that its workers spent reading, fitting and writing.
    """

    rows: _RowsField = _RowsField()
    skipped: int  # type: ignore[misc]
    seconds: float  # type: ignore[misc]
    stages: Mapping[str, float] = field(default_factory=dict, kw_only=True)

    def iter_rows(self) -> Iterator[Row]:
        """The `rows`, without holding them all."""
        return iter(vars(self)["_rows"])

    @property
    def failed(self) -> list[Row]:
        return [row for row in self.iter_rows() if row.status == "failed"]

    def __repr__(self) -> str:
        count, failed, audio = 0, 0, 0.0
        for row in self.iter_rows():
            count, failed = count + 1, failed + (row.status == "failed")
            audio += row.seconds or 0
        earlier = f" ({self.skipped} from an earlier run)" if self.skipped else ""
        pace = ""
        if len(self.stages) > 1:
            name, seconds = max(self.stages.items(), key=lambda stage: stage[1])
            pace = f"; {name} set the pace ({seconds / sum(self.stages.values()):.0%} of the work)"
        return (
            f"{count - failed} ok{earlier}, {failed} failed; "
            f"{duration(audio)} of audio; took {duration(self.seconds)}{pace}"
        )


def warning_lines(name: str, warnings: Iterable[str | None]) -> str:
    """A recording's warnings as its row holds them: a line for each, which starts with `name`."""
    lines = (line for text in warnings for line in (text or "").splitlines())
    return "\n".join(x if x.startswith(name) else f"{name}: {x}" for x in dict.fromkeys(lines))


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
