"""What a run gives back: a row an input, and their summary."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

from tfnmf.errors import InputError
from tfnmf.inputs import FACTORS_SUFFIX, Source
from tfnmf.inputs.source import item_key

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
        return cls.of(source, "ok", factors=factors, fit_seconds=fit_seconds, **known)

    @classmethod
    def failure(cls, source: Source, error: BaseException | str) -> "Row":
        reason = str(error).removeprefix(f"{source.key}: ")
        if not isinstance(error, InputError | str):
            reason = f"{type(error).__name__}: {reason}"
        return cls.of(source, "failed", error=" ".join(reason.split()))


_OWN_COLUMNS = frozenset(field.name for field in fields(Row))


@dataclass(frozen=True)
class Summary:
    """A run's `rows`, of which `skipped` were finished before it began, and its wall time.

    stages: the seconds that its workers spent reading, fitting and writing.
    """

    rows: list[Row]
    skipped: int
    seconds: float
    stages: Mapping[str, float] = field(default_factory=dict, kw_only=True)

    @property
    def failed(self) -> list[Row]:
        return [row for row in self.rows if row.status == "failed"]

    def __repr__(self) -> str:
        failed = len(self.failed)
        earlier = f" ({self.skipped} from an earlier run)" if self.skipped else ""
        audio = sum(row.seconds or 0 for row in self.rows)
        pace = ""
        if len(self.stages) > 1:
            name, seconds = max(self.stages.items(), key=lambda stage: stage[1])
            pace = f"; {name} set the pace ({seconds / sum(self.stages.values()):.0%} of the work)"
        return (
            f"{len(self.rows) - failed} ok{earlier}, {failed} failed; "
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
