"""A note, and the ways in which its pitch and times are spelt."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from tfnmf.errors import InputError
from tfnmf.files import digest

MAX_NOTES = 200_000
# Nothing is pitched below C0. Smaller numbers are times, in a table with another order of columns.
LOWEST, HIGHEST = 12, 127

_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
_PITCH = re.compile(r"([A-Ga-g])([#s♯b♭]{0,2})(\d)")
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:\.\d*)?)")
_INVISIBLE = re.compile("[\0\u200b\ufeff\x1a]")


@dataclass(frozen=True)
class Note:
    """pitch: a MIDI number, or a name such as "F#4". start, end: in seconds.

    source: the stem that the note belongs to. Without one, each pitch gets a stem.
    velocity: how hard it is played, from 1 to 127, if that is known. Comparisons ignore it.
    drum: it is a stroke on a drum or cymbal, and `pitch` only tells one drum from another.
    """

    pitch: float
    start: float
    end: float
    source: str = ""
    velocity: int | None = field(default=None, compare=False)
    drum: bool = False

    def __post_init__(self) -> None:
        start, end = as_seconds(self.start), as_seconds(self.end)
        if not 0 <= start <= end < math.inf:
            raise InputError(
                "a note needs seconds with 0 ≤ start < end (or start = end), "
                f"not {self.start!r} and {self.end!r}"
            )
        pitch = as_pitch(self.pitch)
        if not LOWEST <= pitch <= HIGHEST:
            raise InputError(
                f"a pitch is a MIDI number from {LOWEST} to {HIGHEST} or a name such as F#4, "
                f"not {self.pitch!r}"
            )
        velocity = as_velocity(self.velocity)
        if velocity is None and self.velocity is not None:
            raise InputError(f"a velocity is a number from 1 to 127, not {self.velocity!r}")
        vars(self).update(pitch=pitch, start=start, end=end, source=as_text(self.source))
        vars(self).update(velocity=velocity, drum=bool(self.drum))

    @property
    def hz(self) -> float:
        return 440 * 2 ** ((self.pitch - 69) / 12)

    @property
    def stem(self) -> str:
        return self.source or pitch_name(self.pitch).replace("#", "s")


def digest_notes(notes: Iterable[Note]) -> str:
    """What an output folder stores of a score. Another field here would stop folders resuming."""
    return digest({"notes": [[note.pitch, note.start, note.end, note.source] for note in notes]})


def check_count(notes: int) -> None:
    if notes > MAX_NOTES:
        raise InputError(f"a score has at most {MAX_NOTES:,} notes")


def pitch_name(pitch: float) -> str:
    octave, step = divmod(round(pitch), 12)
    return f"{_NAMES[step]}{octave - 1}"


def pitch_of_hz(hz: float) -> float:
    return 69 + 12 * math.log2(hz / 440) if hz > 0 else math.nan


def is_pitch_name(value: Any) -> bool:
    return isinstance(value, str) and _PITCH.fullmatch(as_text(value)) is not None


def as_pitch(value: Any) -> float:
    """60 for 60, "60" or "C4", and NaN for what is no pitch. A sharp is # or s, a flat b."""
    if isinstance(value, str) and (match := _PITCH.fullmatch(as_text(value))):
        shift = sum(-1 if sign in "b♭" else 1 for sign in match[2])
        return float(12 * (int(match[3]) + 1) + _NAMES.index(match[1].upper()) + shift)
    return as_number(value)


def as_seconds(value: Any) -> float:
    """Also from minutes:seconds and hours:minutes:seconds."""
    timed = isinstance(value, str) and ":" in value
    if timed and (clock := _CLOCK.fullmatch(as_text(value).replace(",", "."))):
        return 3600 * float(clock[1] or 0) + 60 * float(clock[2]) + float(clock[3])
    return as_number(value)


def as_velocity(value: Any) -> int | None:
    """None for what is no MIDI velocity."""
    number = math.nan if value is None else as_number(value)
    return round(number) if 1 <= number <= 127 else None


def as_number(value: Any) -> float:
    """NaN for what is no number. A decimal comma is taken for a point."""
    try:
        return float(as_text(value).replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def as_text(value: Any) -> str:
    """Without the blanks around it, visible or not. Empty for None, and for pandas' NaN and NA."""
    if not isinstance(value, str):
        value = "" if value is None or str(value) in ("nan", "<NA>") else str(value)
    return _INVISIBLE.sub("", unicodedata.normalize("NFC", value)).strip()
