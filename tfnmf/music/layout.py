"""Which column of a table holds what, and how to work that out from the values alone."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import permutations
from typing import Any

import numpy as np

from tfnmf.errors import InputError
from tfnmf.music.notes import (
    HIGHEST,
    LOWEST,
    Note,
    as_number,
    as_pitch,
    as_seconds,
    as_text,
    as_velocity,
    is_pitch_name,
    pitch_of_hz,
)

_PIANO = 21, 108  # MIDI numbers
_AUDIBLE = 20, 12_500  # Hz
_USUAL_SECONDS = 10  # Most notes are shorter. It is below LOWEST, so no pitch passes for a length.
_CHANNELS = 16
_WIDEST = 8  # Columns to try; Basic Pitch's bends follow in any number.
_ADD_HEADER = "add a header such as start,end,pitch (other titles: duration, hz, start_ms, source)"


@dataclass(frozen=True)
class Layout:
    """The position of each field in a row, and its unit."""

    pitch: int = 0
    start: int = 1
    end: int = 2
    source: int | None = None
    drum: int | None = None
    velocity: int | None = None
    lasts: bool = False  # `end` holds durations
    hz: bool = False
    per_second: tuple[int, int] = (1, 1)  # of `start` and `end`
    names: Mapping[str, str] = field(default_factory=dict)  # for numbered sources

    def note(self, row: Sequence[Any]) -> Note:
        pitch, start, end = row[self.pitch], row[self.start], row[self.end]
        if self.hz and as_number(pitch) > 0:
            pitch = pitch_of_hz(as_number(pitch))
        if (self.lasts or self.per_second != (1, 1)) and as_seconds(start) + as_seconds(end) >= 0:
            start = as_seconds(start) / self.per_second[0]
            end = as_seconds(end) / self.per_second[1] + (start if self.lasts else 0)
        source = "" if self.source is None else as_text(row[self.source])
        velocity = None if self.velocity is None else as_velocity(row[self.velocity])
        drum = self.drum is not None and as_text(row[self.drum]).lower() in ("1", "true", "yes")
        return Note(pitch, start, end, self.names.get(source, source), velocity, drum)

    def header(self) -> str:
        titles = {
            self.pitch: "hz" if self.hz else "pitch",
            self.start: "start",
            self.end: "duration" if self.lasts else "end",
        }
        return ",".join(titles.get(index, "other") for index in range(max(titles) + 1))


def pitch_units(cells: Sequence[Any]) -> list[str]:
    """Which of "name", "whole" (MIDI numbers), "midi" (with fractions) and "hz" could be meant."""
    values = np.array([as_pitch(cell) for cell in cells])
    if any(map(is_pitch_name, cells)):
        return ["name"]
    if not np.isfinite(values).all():
        return []
    low, high, whole = values.min(), values.max(), _whole(values)
    units = ["whole" if whole else "midi"] if low >= LOWEST and high <= HIGHEST else []
    # One slip of the finger among MIDI numbers does not make them Hz.
    if _AUDIBLE[0] <= low and high <= _AUDIBLE[1] and (not whole or np.median(values) > HIGHEST):
        return ["hz"] if high > _PIANO[1] else [*units, "hz"]
    return units


def inferred_layout(columns: Sequence[Sequence[Any]], documented: bool = False) -> Layout:
    """The one reading of a table without a header that gives likely notes.

    documented: the caller was told to give pitch, start, end and source, so that order stands
        wherever it is likely.
    """
    columns = columns[:_WIDEST]
    values = [np.array([as_seconds(cell) for cell in cells]) for cells in columns]
    values = [np.where(np.isfinite(column), column, np.nan) for column in values]
    units = [pitch_units(cells) for cells in columns]
    readings = list(_readings(values, units))
    plain = Layout(source=3 if len(columns) > 3 else None)
    if documented and len(columns) <= 4 and Layout() in readings and units[0][0] != "midi":
        velocities = plain.source and len(np.unique(values[3][values[3] >= 0])) > _CHANNELS
        return Layout() if velocities else plain
    if not readings:
        # The usual order lets each faulty row be named, and has room for very long notes.
        pitches = np.array([as_pitch(cell) for cell in columns[0]])
        pitched = (
            np.mean((pitches >= LOWEST) & (pitches <= HIGHEST) & (pitches == pitches.round()))
            >= 0.5
        )
        if len(columns) <= 4 and (pitched or documented):
            return plain if documented else replace(plain, source=_source(plain, columns, values))
        raise InputError(f"its values are not pitches with times in seconds; {_ADD_HEADER}")
    doubts = [_doubts(reading, values, units) for reading in readings]
    best = [r for r, doubt in zip(readings, doubts, strict=True) if doubt == min(doubts)]
    usual = _are_long_notes(values, units) or (Layout() in readings and units[0][0] != "midi")
    if usual and Layout() not in best:
        best.append(Layout())  # The documented order is never overruled in silence.
    if len(best) > 1:
        headers = " or ".join(reading.header() for reading in best[:4])
        raise InputError(f"its columns could be {headers}; add a header that says which")
    return replace(best[0], source=_source(best[0], columns, values))


def _readings(values: list[np.ndarray], units: list[list[str]]) -> Iterator[Layout]:
    """Every choice of columns that gives valid notes, of a usual length or in the usual order."""
    times = [i for i, column in enumerate(values) if (np.isfinite(column) & (column >= 0)).all()]
    numbered = any("whole" in unit for unit in units)
    if _are_long_notes(values, units) and not _rises(values[0]):  # as onsets would
        yield Layout()
    for start, end in permutations(times, 2):
        for lasts in (False, True):
            lengths = values[end] if lasts else values[end] - values[start]
            if lengths.min() < 0 or np.median(lengths) > _USUAL_SECONDS:
                continue
            if end < start and not (lasts and _rises(values[start]) and not _rises(lengths)):
                continue
            for pitch in set(range(len(values))) - {start, end}:
                others = [values[i] for i in set(times) - {pitch, start, end}]
                if any(column.max() > HIGHEST for column in others):  # times in another unit
                    continue
                for unit in units[pitch]:
                    # No tool puts Hz first, and beside MIDI numbers whole "Hz" are milliseconds.
                    if unit != "hz" or not (pitch == 0 or (numbered and _whole(values[pitch]))):
                        yield Layout(pitch, start, end, lasts=lasts, hz=unit == "hz")


def _are_long_notes(values: list[np.ndarray], units: list[list[str]]) -> bool:
    """In the documented order, with starts that mostly move on."""
    lengths, steps = values[2] - values[1], np.diff(values[1])
    pitched = units[0] in (["name"], ["whole"])
    ordered = 2 * (steps < 0).sum() <= len(steps)
    return bool(pitched and ordered and lengths.min() >= 0 and np.median(lengths) > _USUAL_SECONDS)


def _doubts(reading: Layout, values: list[np.ndarray], units: list[list[str]]) -> tuple[bool, ...]:
    """What speaks against a reading, the weightiest first."""
    starts, ends, pitches = values[reading.start], values[reading.end], values[reading.pitch]
    unit, usual = units[reading.pitch][0], reading == Layout()
    # Ends move on with the starts, and durations do not.
    follows = not reading.lasts and (usual or ends[starts.argmax()] > ends[starts.argmin()])
    passed = [i for i in range(max(reading.start, reading.end)) if np.isfinite(values[i]).all()]
    return (
        unit != "name",
        unit == "midi" and reading.pitch == 0 and _rises(pitches),  # as onsets do
        not (_rises(starts) or (usual and unit != "midi")),
        not follows,
        reading.end < reading.start,
        bool(set(passed) - {reading.pitch, reading.start, reading.end}),
        # Velocities come after the pitch's usual positions, and after Hz.
        reading.pitch > 2 and (units[0] == ["whole"] or ["hz"] in units[1:3]),
        unit == "whole" and _like_velocities(pitches),
    )


def _like_velocities(values: np.ndarray) -> bool:
    return bool(values.max() > _PIANO[1] or (len(values) > 2 and np.ptp(values) == 0))


def _rises(values: np.ndarray) -> bool:
    """As starts do, in a table sorted by time, or by part and then time."""
    steps = np.diff(values)
    return bool((steps > 0).sum() > 2 * (steps < 0).sum())


def _whole(values: np.ndarray) -> bool:
    return bool((values % 1 == 0).all())


def _source(
    reading: Layout, columns: Sequence[Sequence[Any]], values: list[np.ndarray]
) -> int | None:
    """The column of words, or else a lone one of channel numbers."""
    others = sorted(set(range(len(columns))) - {reading.pitch, reading.start, reading.end})
    words = [
        i
        for i in others
        if any(
            isinstance(cell, str) and as_text(cell) and np.isnan(value)
            for cell, value in zip(columns[i], values[i], strict=True)
        )
    ]
    if len(words) > 1:
        raise InputError(f"several of its columns could name the stems; {_ADD_HEADER}")
    if words:
        return words[0]
    numbers = [i for i in others if np.isfinite(values[i]).all() and _whole(values[i])]
    if len(others) == len(numbers) == 1 and values[others[0]].max() <= _CHANNELS:
        return others[0]
    if numbers:
        warnings.warn(
            f"column {numbers[0] + 1} of the score is taken for velocities, so each pitch gets a "
            "stem; if it numbers the stems, add a header that titles it source",
            stacklevel=2,
        )
    return None
