"""Seeded mixtures of recorded notes and drums, whose true stems are therefore known."""

import itertools
import math
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio import load_audio, save_audio
from tfnmf.audio.formats import is_audio
from tfnmf.engine.settings import one_of, real_number, whole_number
from tfnmf.errors import InputError
from tfnmf.inputs.hidden import is_hidden

KINDS = ("melodies", "notes")
DRUMS, MIXTURE = "drums", "mixture"
MAX_SECONDS = 600
MAX_TRACKS = 100_000

_NOTE_SECONDS = (0.3, 1.0)
_REST_CHANCE = 0.15
_RELEASE_SECONDS = 0.03
_RMS = 0.05
# Channels whose sum is this much weaker than the loudest of them are in opposite phase.
_CANCELLED = 0.1


def audio_files(folder: Path) -> list[Path]:
    """The recordings directly in a folder, by name."""
    visible = (path for path in folder.iterdir() if not is_hidden(path.name))
    return sorted(p for p in visible if p.is_file() and is_audio(p))


def subfolders(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.is_dir() and not is_hidden(p.name))


def load_note(path: str | os.PathLike[str], sample_rate: int) -> Tensor:
    """A recording as one channel [samples], from where it first comes within 40 dB of its peak."""
    try:
        channels = load_audio(path, sample_rate)[0]
    except InputError as error:
        raise InputError(f"cannot use {path}: {error}") from None
    note, loudest = channels.mean(0), channels[channels.square().sum(1).argmax()]
    if note.norm() < _CANCELLED * loudest.norm() / len(channels):
        note = loudest
    if not note.any():
        raise InputError(f"{path} is silent; remove it")
    return note[int((note.abs() >= 0.01 * note.abs().max()).byte().argmax()) :]


def play(line: Tensor, sound: Tensor, start: int, length: int, sample_rate: int) -> None:
    """Play `sound` into `line`, damped at the end of `length` samples."""
    piece = sound[: min(length, len(line) - start)].clone()
    fade = min(len(piece), round(_RELEASE_SECONDS * sample_rate))
    piece[len(piece) - fade :] *= torch.linspace(1, 0, fade, device="cpu")
    line[start : start + len(piece)] += piece


def note_sequence(notes: Sequence[Tensor], seconds: float, sample_rate: int) -> Tensor:
    """Sources [notes, samples]: each note alone, then every pair, and so on up to all at once."""
    numbers, length = range(len(notes)), round(seconds * sample_rate)
    chords = [c for size in numbers for c in itertools.combinations(numbers, size + 1)]
    sources = torch.zeros(len(notes), len(chords) * length, device="cpu")
    for number, chord in enumerate(chords):
        for index in chord:
            play(sources[index], notes[index], number * length, length, sample_rate)
    return sources


def melody(notes: Sequence[Tensor], samples: int, rate: int, rng: np.random.Generator) -> Tensor:
    """Random notes one after another, with a few rests → [samples]."""
    line = torch.zeros(samples, device="cpu")
    start = int(rng.uniform(0, min(0.3 * rate, samples / 4)))
    while start < samples:
        length = max(1, round(rng.uniform(*_NOTE_SECONDS) * rate))
        note = notes[int(rng.integers(len(notes)))]
        play(line, note * rng.uniform(0.6, 1), start, length, rate)
        start += length + (length // 2 if rng.random() < _REST_CHANCE else 0)
    return line


def beat(drums: Sequence[Tensor], samples: int, rate: int, rng: np.random.Generator) -> Tensor:
    """Up to four of the drums, struck at random on a steady grid → [samples]."""
    line, kit = torch.zeros(samples, device="cpu"), rng.permutation(len(drums))[:4]
    for start in range(0, samples, max(1, round(rng.uniform(0.2, 0.35) * rate))):
        if start == 0 or rng.random() < 0.75:
            play(line, drums[int(rng.choice(kit))] * rng.uniform(0.5, 1), start, samples, rate)
    return line


def _repeat_at_random(
    sound: Tensor, times: int, samples: int, rate: int, rng: np.random.Generator
) -> Tensor:
    line = torch.zeros(samples, device="cpu")
    for _ in range(times):
        length = max(1, round(rng.uniform(0.15, 0.4) * samples))
        play(line, sound, int(rng.uniform(0, samples - length)), length, rate)
    return line


@dataclass(frozen=True)
class MixtureMaker:
    """Settings of a set of mixtures. Track i depends on the folder, these settings and i alone.

    kind: "melodies": each source is one instrument's random melody, and the drums share a stem.
        "notes": each source is one note played twice, or one drum struck four times.
    sources: how many pitched sources a track has.
    drums: how many drum stems it has (0 or 1 for melodies).
    instruments: the folders to draw from; all by default. Every combination is used in turn.
    stereo: pans each stem to a random position.
    """

    kind: str = "melodies"
    tracks: int = 10
    sources: int = 2
    drums: int = 0
    seconds: float = 10.0
    sample_rate: int = 16000
    instruments: Sequence[str] = field(default_factory=tuple)
    stereo: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        one_of("kind", self.kind, KINDS)
        whole_number("tracks", self.tracks, 1, MAX_TRACKS)
        for name, least in (("sources", 1), ("drums", 0), ("seed", 0)):
            whole_number(name, getattr(self, name), least)
        real_number("seconds", self.seconds, 0.1, MAX_SECONDS)
        whole_number("sample_rate", self.sample_rate, 1000, 192000)
        if self.kind == "melodies" and self.drums > 1:
            raise InputError("melodies have one stem for all the drums: set drums to 0 or 1")

    def make(self, folder: str | os.PathLike[str]) -> Iterator[tuple[str, dict[str, Tensor]]]:
        """Each track's name, and its stems [channels, samples] by name, all equally loud.

        folder: holds notes/<instrument>/ and drums/, or the instruments' folders themselves.
        """
        instruments, drums = self._find(Path(folder).expanduser())
        load = cache(lambda path: load_note(path, self.sample_rate))
        samples, rate = round(self.seconds * self.sample_rate), self.sample_rate
        casts = self._casts(list(instruments))
        for index in range(self.tracks):
            rng = np.random.default_rng([self.seed, index + 1])
            if self.kind == "melodies":
                players = {name: [load(p) for p in instruments[name]] for name in next(casts)}
                stems = {name: melody(notes, samples, rate, rng) for name, notes in players.items()}
                if self.drums:
                    stems[DRUMS] = beat([load(path) for path in drums], samples, rate, rng)
            else:
                notes = [path for paths in instruments.values() for path in paths]
                stems = {}
                for paths, count, times in ((notes, self.sources, 2), (drums, self.drums, 4)):
                    for path in (paths[i] for i in rng.permutation(len(paths))[:count]):
                        name = f"{path.parent.name}-{path.name.replace('.', '_')}"
                        stems[name] = _repeat_at_random(load(path), times, samples, rate, rng)
            yield f"{index:0{max(3, len(str(self.tracks - 1)))}}", self._balance_and_pan(stems, rng)

    def write(self, folder: str | os.PathLike[str], output: str | os.PathLike[str]) -> list[Path]:
        """Write output/<track>/mixture.wav and its stems, and return the tracks' folders."""
        target, written = Path(output).expanduser(), []
        if (existed := target.exists()) and (not target.is_dir() or subfolders(target)):
            raise InputError(f"{output} is in use; choose a new folder for the mixtures")
        try:
            for name, stems in self.make(folder):
                (target / name).mkdir(parents=True)
                written.append(target / name)
                mixture = torch.stack(list(stems.values())).sum(0)
                for stem, audio in (*stems.items(), (MIXTURE, mixture)):
                    save_audio(target / name / f"{stem}.wav", audio, self.sample_rate)
        except BaseException:  # Half a set would pass for a whole one, and block the next try.
            for path in written:
                shutil.rmtree(path)
            if written and not existed:
                with suppress(OSError):
                    target.rmdir()
            raise
        return written

    def _find(self, folder: Path) -> tuple[dict[str, list[Path]], list[Path]]:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder; expected one with notes/<instrument>/")
        home = folder / "notes" if (folder / "notes").is_dir() else folder
        found = {sub.name: audio_files(sub) for sub in subfolders(home)}
        found = {name: paths for name, paths in found.items() if paths}
        found = {name: paths for name, paths in found.items() if name not in (DRUMS, MIXTURE)}
        for name in self.instruments:
            one_of("an instrument", name, found)
        found = {
            name: paths for name, paths in found.items() if name in (self.instruments or found)
        }
        unit = "instruments" if self.kind == "melodies" else "notes"
        have = len(found) if self.kind == "melodies" else sum(map(len, found.values()))
        if have < self.sources:
            raise InputError(
                f"{self.sources} sources need as many {unit}, and {home} gives {have}; "
                "expected notes/<instrument>/ folders of single notes"
            )
        drums = audio_files(folder / DRUMS) if (folder / DRUMS).is_dir() else []
        if len(drums) < self.drums:
            raise InputError(f"drums={self.drums}, but {folder / DRUMS} has {len(drums)} sounds")
        return found, drums

    def _casts(self, names: list[str]) -> Iterator[list[str]]:
        """Random sets of instruments. None comes again before all others have come."""
        rng, seen = np.random.default_rng([self.seed, 0]), set()
        while True:
            cast = sorted(names[i] for i in rng.permutation(len(names))[: self.sources])
            if tuple(cast) not in seen:
                seen.add(tuple(cast))
                yield cast
            if len(seen) == math.comb(len(names), self.sources):
                seen.clear()

    def _balance_and_pan(
        self, stems: dict[str, Tensor], rng: np.random.Generator
    ) -> dict[str, Tensor]:
        panned = {}
        for name, line in stems.items():
            angle = rng.uniform(0.1, 0.9) * math.pi / 2
            gains = torch.tensor(
                [math.cos(angle), math.sin(angle)] if self.stereo else [1.0], device="cpu"
            )
            panned[name] = gains[:, None] * line * (_RMS / line.square().mean().sqrt())
        return panned
