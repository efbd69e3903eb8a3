"""Score-informed starts: notes give the templates their harmonics and the activations zeros."""

import csv
import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tfnmf.audio import STFT
from tfnmf.engine import Model
from tfnmf.errors import InputError

SCORE_MODELS = ("nmf", "arma")

_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
_PITCH = re.compile(r"([A-Ga-g])([#s♯b♭]?)(-?\d)")
_ACCIDENTALS = {"": 0, "#": 1, "s": 1, "♯": 1, "b": -1, "♭": -1}
_COLUMNS = {"onset": "start", "offset": "end", "note": "pitch", "instrument": "source"}

_EARLY, _LATE = 0.05, 0.1  # Seconds that a note may sound outside its written time.
_ATTACK = 0.05  # Seconds.
_DETUNING = 0.02  # A third of a semitone, for vibrato and tuning.


def midi_number(pitch: float | str) -> float:
    """60 for 60, "60" or "C4". A sharp is # or s, a flat b."""
    if isinstance(pitch, str) and (match := _PITCH.fullmatch(pitch.strip())):
        step = _NAMES.index(match[1].upper()) + _ACCIDENTALS[match[2]]
        return 12 * (int(match[3]) + 1) + step
    number = _number(pitch)
    if not 0 <= number <= 127:
        raise InputError(
            f"a pitch is a MIDI number from 0 to 127 or a name such as F#4, not {pitch!r}"
        )
    return number


def _number(value: Any) -> float:
    """NaN for what is no number. A decimal comma is taken for a point."""
    try:
        return float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        return math.nan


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
        start, end = _number(self.start), _number(self.end)
        if not 0 <= start < end < math.inf:
            raise InputError(
                f"a note needs seconds with 0 ≤ start < end, not {self.start!r} and {self.end!r}"
            )
        source = "" if self.source is None else str(self.source).strip()
        values = float(midi_number(self.pitch)), start, end, source
        for name, value in zip(("pitch", "start", "end", "source"), values, strict=True):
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
    notes = []
    for number, row in enumerate(score, 1):
        try:
            notes.append(_as_note(row))
        except InputError as error:
            raise InputError(f"note {number}: {error}") from None
    if not notes:
        raise InputError("the score has no notes")
    return tuple(notes)


def _as_note(row: Any) -> Note:
    if isinstance(row, Note):
        return row
    if isinstance(row, Mapping):
        named = {_column(key): value for key, value in row.items()}
        if missing := [key for key in ("pitch", "start", "end") if key not in named]:
            raise InputError(f"it has no {missing[0]}; the columns are pitch, start, end, source")
        return Note(named["pitch"], named["start"], named["end"], named.get("source", ""))
    values = [] if isinstance(row, str | Real) or row is None else list(row)
    if len(values) not in (3, 4):
        raise InputError(f"expected pitch, start, end and an optional source, got {row!r}")
    return Note(*values)


def _column(title: Any) -> str:
    name = str(title).strip().lower()
    return _COLUMNS.get(name, name)


def read_score(path: str | os.PathLike[str]) -> tuple[Note, ...]:
    """Read a table (CSV, TSV) or a JSON list with pitch, start, end and optionally source."""
    try:
        data = Path(path).read_bytes()
        if data.startswith(b"MThd"):
            raise InputError("it is a MIDI file; export its notes as a table of pitch, start, end")
        return as_notes(_rows(_decoded(data)))
    except OSError as error:
        raise InputError(f"cannot read the score {path}: {error.strerror}") from None
    except (InputError, csv.Error, json.JSONDecodeError, UnicodeError) as error:
        raise InputError(f"cannot use the score {path}: {error}") from None


def _decoded(data: bytes) -> str:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252")


def _rows(text: str) -> Any:
    if text.lstrip().startswith(("[", "{")):
        return json.loads(text)
    lines = [line for line in text.splitlines() if line.strip(" \t,;")]
    delimiter = next((d for d in "\t;," if lines and d in lines[0]), " ")
    rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    if rows and {"pitch", "start", "end"} & set(map(_column, rows[0])):
        return [dict(zip(rows[0], row, strict=False)) for row in rows[1:]]
    return rows


def _voices(notes: Sequence[Note]) -> dict[tuple[str, float], list[Note]]:
    """The notes of each stem and pitch. Each gets two components: its tone and its attack."""
    voices: dict[tuple[str, float], list[Note]] = {}
    for note in notes:
        voices.setdefault((note.stem, round(note.pitch)), []).append(note)
    return voices


def members(notes: Sequence[Note]) -> dict[str, list[int]]:
    """Each stem's components."""
    groups: dict[str, list[int]] = {}
    for index, (stem, _) in enumerate(_voices(notes)):
        groups.setdefault(stem, []).extend([2 * index, 2 * index + 1])
    return groups


def score_start(
    notes: Sequence[Note], model: Model, stft: STFT, frames: int, free: int = 0
) -> tuple[Model, dict[str, Tensor]]:
    """The model sized for the score, and its starting values. Their zeros stay zero."""
    assert stft.sample_rate
    hz = stft.frequencies()
    times = torch.arange(frames) * (stft.hop / stft.sample_rate)
    reach = stft.n_fft / 2 / stft.sample_rate  # A frame hears this far to each side.
    templates, activations = [], []
    for voice in _voices(notes).values():
        templates += [_comb(voice[0].hz, hz, stft), torch.full_like(hz, 0.01)]
        tone, attack = torch.zeros(2, frames)
        for note in voice:
            begun = times >= note.start - _EARLY - reach
            tone[begun & (times <= note.end + _LATE + reach)] = 1
            attack[begun & (times <= note.start + _ATTACK + reach)] = 1
        activations += [tone, attack]
    sized = replace(model, rank=len(templates) + free)  # type: ignore[call-arg]
    return sized, {"templates": torch.stack(templates, 1), "activations": torch.stack(activations)}


def _comb(fundamental: float, hz: Tensor, stft: STFT) -> Tensor:
    """1/n around each harmonic n, and zero between them."""
    assert stft.sample_rate
    harmonic = (hz / fundamental).round().clamp_min(1)
    width = 2 * stft.sample_rate / stft.n_fft + _DETUNING * hz
    return ((hz - harmonic * fundamental).abs() <= width) / harmonic**stft.power
