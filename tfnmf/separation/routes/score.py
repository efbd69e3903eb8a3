"""Score-informed starts: notes give the templates their harmonics and the activations zeros."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from tfnmf.audio import STFT
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.separation.notes import Note
from tfnmf.separation.routes.base import (
    LONG_WINDOW,
    REST,
    Defaults,
    Pools,
    Recording,
    Route,
    check_unnumbered,
    with_rest,
)
from tfnmf.separation.split import Split

if TYPE_CHECKING:
    from tfnmf.separation.separator import Separator

_MODELS = ("nmf", "arma")
_EARLY, _LATE = 0.05, 0.1  # Seconds that a note may sound outside its written time.
_SLOPES = (1, 1.5, 2)  # A pitch has a component for each, whose harmonic n starts at n^−slope.
_LONG_NOTE = 20  # Seconds.
_DETUNING = 0.02  # A third of a semitone, for vibrato and tuning.


class Score(Route):
    """A stem for each source of the score, or else for each pitch."""

    name = grouping = "score"
    takes = ("sources", "score", "free", "align")
    batched = False

    def __init__(self, asked: "Separator") -> None:
        super().__init__(asked)
        assert asked.score
        self._notes = asked.score
        self._groups = with_rest(members(asked.score), asked.free)
        check_unnumbered(asked, list(self._groups))

    @classmethod
    def is_asked(cls, asked: "Separator") -> bool:
        return bool(asked.score)

    def defaults(self) -> Defaults:
        return Defaults(stft=LONG_WINDOW)

    def check(self, model: Model, stft: STFT) -> None:
        super().check(model, stft)
        if model.name not in _MODELS:
            raise InputError(f"a score starts the model {' or '.join(_MODELS)}, not {model.name}")

    def sized(self, model: Model) -> Model:
        return replace(model, rank=sum(map(len, self._groups.values())))  # type: ignore[call-arg]

    def start(self, model: Model, stft: STFT, V: Tensor) -> tuple[Model, dict[str, Any]]:
        return self.sized(model), {"init": score_start(self._notes, stft, V.shape[-1])}

    def split(self, fit: Fit, recording: Recording) -> Split:
        return Split.of_groups(fit, self._groups)

    def references(self, names: Sequence[str]) -> tuple[dict[str, Any], Pools]:
        parts = {part.casefold(): part for part in self._groups if part != REST}
        pools = {parts[name.casefold()]: [name] for name in names if name.casefold() in parts}
        others = [name for name in names if name.casefold() not in parts]
        if self.asked.free and others and len(pools) == len(parts):
            return {}, pools | {REST: others}
        if len(parts) != len(names):
            raise InputError(
                f"its stems are {', '.join(names)}, but its score has {len(parts)} parts; give "
                "each stem a part, or name the parts after stems and leave the others to free=N"
            )
        return {"free": 0}, pools | {name: [name] for name in others}


def _voices(notes: Sequence[Note]) -> dict[tuple[str, float], list[Note]]:
    """The notes of each stem and pitch."""
    voices: dict[tuple[str, float], list[Note]] = {}
    for note in notes:
        voices.setdefault((note.stem, round(note.pitch)), []).append(note)
    return voices


def members(notes: Sequence[Note]) -> dict[str, list[int]]:
    """Each stem's components."""
    groups: dict[str, list[int]] = {}
    for index, (stem, _) in enumerate(_voices(notes)):
        groups.setdefault(stem, []).extend(range(index * len(_SLOPES), (index + 1) * len(_SLOPES)))
    return groups


def score_start(notes: Sequence[Note], stft: STFT, frames: int) -> dict[str, Tensor]:
    """The starting values of the score's components. Their zeros stay zero."""
    assert stft.sample_rate
    times = torch.arange(frames) * (stft.hop / stft.sample_rate)
    reach = stft.n_fft / 2 / stft.sample_rate  # A frame hears this far to each side.
    _check_times(notes, float(times[-1]) + reach)
    templates, activations = [], []
    for voice in _voices(notes).values():
        sounding = torch.zeros(frames)
        for note in voice:
            first, last = note.start - _EARLY - reach, note.end + _LATE + reach
            sounding[(times >= first) & (times <= last)] = 1
        templates += [_comb(voice[0].hz, slope, stft) for slope in _SLOPES]
        activations += [sounding] * len(_SLOPES)
    return {"templates": torch.stack(templates, 1), "activations": torch.stack(activations)}


def _check_times(notes: Sequence[Note], seconds: float) -> None:
    """A score may outlast its recording. But long notes that mostly do so are in other units."""
    late = sum(note.start > seconds for note in notes)
    lengthy = median(note.end - note.start for note in notes) > _LONG_NOTE
    if late == len(notes) or (lengthy and 2 * late >= len(notes)):
        raise InputError(
            f"{late} of the score's {len(notes)} notes start after the recording's "
            f"{seconds:.1f} s; give their times in seconds from its beginning"
        )


def _comb(fundamental: float, slope: float, stft: STFT) -> Tensor:
    """n^−slope around each harmonic n, and zero between them."""
    assert stft.sample_rate
    hz = stft.frequencies()
    harmonic = (hz / fundamental).round().clamp_min(1)
    width = 3 * stft.sample_rate / stft.n_fft + _DETUNING * hz
    return ((hz - harmonic * fundamental).abs() <= width) / harmonic ** (slope * stft.power)
