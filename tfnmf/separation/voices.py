"""A score's notes by stem and pitch, and the frames in which each may sound."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tfnmf.music.notes import Note, pitch_name

_EARLY, _RISE = 0.03, 0.02  # Seconds by which a note may be early, and in which it sets in.
_SHORTEST = 0.05
_RELEASE, _RINGING = 0.1, 0.25  # Seconds in which a note, or a hit, falls to 1/e.
_FADED = 4  # of those

STAGES = 64
"""The steps of an attack and sustain. As many follow for the release."""
_STAGE, _EVEN_STAGES = 0.03, 20  # Seconds in a step; later steps grow longer.


@dataclass(frozen=True)
class Voice:
    """The notes of one stem at one pitch, in order of time."""

    notes: Sequence[Note]

    @property
    def drum(self) -> bool:
        return self.notes[0].drum

    @property
    def label(self) -> str:
        note = self.notes[0]
        return f"{note.source} {round(note.pitch) if self.drum else pitch_name(note.pitch)}".strip()

    @property
    def instrument(self) -> str:
        """What the voices that sound alike have in common. Each drum has a sound of its own."""
        return self.label if self.drum else self.notes[0].source


def voices_of(notes: Sequence[Note]) -> list[Voice]:
    """In order of appearance."""
    found: dict[tuple[str, int, bool], list[Note]] = {}
    for note in notes:
        found.setdefault((note.stem, round(note.pitch), note.drum), []).append(note)
    return [Voice(sorted(same, key=lambda note: note.start)) for same in found.values()]


@dataclass(frozen=True)
class Cells:
    """An entry for each note in each frame that may hear it, in order of frames."""

    frame: Tensor
    voice: Tensor
    note: Tensor
    stage: Tensor  # how far the note has got, below 2·STAGES
    gate: Tensor  # its expected level, at most 1

    @classmethod
    def of(cls, voices: Sequence[Voice], frames: int, step: float, reach: float) -> "Cells":
        """step: the seconds between frames. reach: how far a frame hears to each side."""
        rows = []
        for index, voice in enumerate(voices):
            following = [note.start for note in voice.notes[1:]] + [math.inf]
            held = 0.0
            for played, again in zip(voice.notes, following, strict=True):
                held = max(held, played.end)  # A later note takes over what is left of this one.
                until = max(min(held, again), played.start + _SHORTEST)
                until = played.start if voice.drum else until
                rows.append((index, played.start, until, _RINGING if voice.drum else _RELEASE))
        voice, start, end, fall = torch.tensor(rows, dtype=torch.float64, device="cpu").T
        first = ((start - _EARLY - reach) / step).ceil().clamp(0, frames).long()
        stop = ((end + _FADED * fall + reach) / step + 1).clamp(0, frames).long()
        note = torch.repeat_interleave(counts := stop - first)
        frame = torch.arange(len(note), device="cpu") + (stop - counts.cumsum(0))[note]
        frame, order = frame.sort(stable=True)
        note = note[order]
        age, over = frame * step - start[note], frame * step - end[note]
        gate = ((age + _EARLY) / _RISE).sigmoid() * (-over.relu() / fall[note]).exp()
        sustain = _EVEN_STAGES * ((age + _EARLY + reach).relu() / _STAGE / _EVEN_STAGES).log1p()
        stage = (over / _STAGE).where(over > 0, sustain).clamp_max(STAGES - 1) + STAGES * (over > 0)
        return cls(frame, voice.long()[note], note, stage.long(), gate.float().clamp_min(1e-6))
