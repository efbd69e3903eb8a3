"""Measure the figures of docs/scores.md, as mean SI-SDR improvements in dB.

    python -m scripts.benchmarks.scores DATASET [SECTION ...]

Each track of the dataset has a file for each stem, and a `score.*` with the times as played.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import psutil
import soundfile
import soxr
import torch
from torch import Tensor

from tfnmf import STFT, separate
from tfnmf.audio import spectrogram, stream_stems
from tfnmf.audio.blocks import resampled
from tfnmf.evaluation.tracks import find_score
from tfnmf.music.features import ANALYSIS
from tfnmf.music.placement import Placement, place
from tfnmf.music.transposition import transpose
from tfnmf.separation import Note, Track, find_tracks, read_score, si_sdr

SEEDS = 3
MINUTES = (2.5, 5, 10)

Notes = Sequence[Note]


@dataclass(frozen=True)
class Piece:
    name: str
    true: Tensor  # [stems, channels, samples], in the score's order
    rate: int
    notes: Notes  # as played

    @classmethod
    def load(cls, folder: Path) -> "Piece":
        track, notes = Track.load(folder), read_score(find_score(folder, True))
        true = torch.stack([track.stems[name] for name in dict.fromkeys(x.source for x in notes)])
        return cls(folder.name, true, track.sample_rate, notes)

    @property
    def seconds(self) -> float:
        return self.true.shape[-1] / self.rate

    def gain(self, stems: Tensor, count: int | None = None) -> float:
        """count: of the stems, from the first, that are measured."""
        true, mixture = self.true.flatten(1)[:count], self.true.sum(0).flatten()
        return float((si_sdr(true, stems.flatten(1)[:count]) - si_sdr(true, mixture)).mean())

    def separated(self, score: Notes, exponent: float = 1) -> float:
        return self.gain(separate(self.true.sum(0), self.rate, score=score, exponent=exponent))

    def placed(self, score: Notes) -> Placement:
        audio = resampled(self.true.sum(0), self.rate, ANALYSIS.sample_rate)
        return place(score, spectrogram(audio, ANALYSIS).T.numpy(), "auto", 12)

    def transposed(self, semitones: float) -> "Piece":
        """Played faster or slower, as by a tape. The notes keep their pitches."""
        speed, samples = 2 ** (semitones / 12), self.true.flatten(0, 1).T.numpy()
        true = torch.from_numpy(soxr.resample(samples, self.rate * speed, self.rate).T.copy())
        notes = retimed(self.notes, lambda t: t / speed)
        return replace(self, true=true.unflatten(0, self.true.shape[:2]), notes=notes)


def retimed(notes: Notes, change: Callable[[float], float]) -> list[Note]:
    return [replace(note, start=change(note.start), end=change(note.end)) for note in notes]


def warped(notes: Notes, seed: int) -> list[Note]:
    """With a new tempo within ±25% every 2 s, and up to 5 s late."""
    random, played = np.random.default_rng(seed), np.arange(0, max(x.end for x in notes) + 4, 2)
    written = random.uniform(0, 5) + np.cumsum(2 / random.uniform(0.75, 1.25, len(played))) - 1.6
    return retimed(notes, lambda t: float(np.interp(t, played, written)))


def notated(notes: Notes) -> list[Note]:
    """As on paper: near onsets are simultaneous, and a note lasts until its part's next."""
    chord, onsets = -1.0, {}
    for start in sorted(note.start for note in notes):
        onsets[start] = chord = start if start - chord > 0.07 else chord
    written = []
    for note in notes:
        start, part = (
            onsets[note.start],
            (onsets[x.start] for x in notes if x.source == note.source),
        )
        near = [t for t in part if max(start, note.end - 0.1) < t < note.end + 0.25]
        written.append(replace(note, start=start, end=min(near, default=note.end)))
    return written


def exact(pieces: list[Piece]) -> Iterator[tuple[str, list[float]]]:
    def ideal(piece: Piece) -> float:
        stft = STFT.from_ms(128, sample_rate=piece.rate, power=1.0)
        parts = torch.stack([spectrogram(stem, stft) for stem in piece.true])
        blocks = stream_stems(piece.true.sum(0), lambda t: parts[..., t], parts.shape[-1], stft)
        return piece.gain(torch.cat(list(blocks), -1))

    yield "ideal ratio mask", [ideal(piece) for piece in pieces]
    for exponent in (1, 2):
        yield f"exact times, {exponent=}", [x.separated(x.notes, exponent) for x in pieces]


def aligned(pieces: list[Piece]) -> Iterator[tuple[str, list[float]]]:
    for name, written in (("warped", list), ("notated and warped", notated)):
        gains = [[x.separated(warped(written(x.notes), i)) for x in pieces] for i in range(SEEDS)]
        yield f"{name}: mean of {SEEDS}", np.mean(gains, 0).tolist()
        yield f"{name}: worst", np.min(gains, 0).tolist()


def keys(pieces: list[Piece]) -> Iterator[tuple[str, list[float]]]:
    def moved(piece: Piece, first: int, others: int) -> Notes:
        shifts = {note.source: others for note in piece.notes} | {piece.notes[0].source: first}
        return transpose(piece.notes, shifts)

    yield "first part a sixth up", [x.separated(moved(x, 9, 0)) for x in pieces]
    yield "warped, a tone up", [x.separated(warped(moved(x, 2, 2), 0)) for x in pieces]


def missing(pieces: list[Piece]) -> Iterator[tuple[str, list[float]]]:
    """The first part's gain, from a score of that part alone."""

    def alone(piece: Piece, free: int | str) -> float:
        own = [note for note in piece.notes if note.source == piece.notes[0].source]
        return piece.gain(separate(piece.true.sum(0), piece.rate, score=own, free=free), 1)

    yield "first part alone, free=auto", [alone(piece, "auto") for piece in pieces]


def onsets(pieces: list[Piece]) -> Iterator[tuple[str, list[float]]]:
    """The percentage of notes placed within 0.1 s, from a notated and warped score."""

    def joined(piece: Piece, *spans: tuple[float, float], gap: float = 0) -> Piece:
        """These spans of it, each after so many seconds of silence."""
        audio, notes, now = [], [], 0.0
        for first, last in spans:
            audio.append(piece.true.new_zeros(*piece.true.shape[:2], round(gap * piece.rate)))
            audio.append(piece.true[..., round(first * piece.rate) : round(last * piece.rate)])
            inside = [note for note in piece.notes if first <= note.start < last]
            notes += retimed(inside, (now + gap - first).__add__)
            now += gap + last - first
        return replace(piece, true=torch.cat(audio, -1), notes=notes)

    changes: dict[str, Callable[[Piece], Piece]] = {
        "whole": lambda x: x,
        "with pauses": lambda x: joined(x, (0, x.seconds / 2), (x.seconds / 2, x.seconds), gap=4),
        "its middle third": lambda x: joined(x, (x.seconds / 3, 2 * x.seconds / 3)),
        "with a repeat": lambda x: joined(x, (0, 0.7 * x.seconds), (0.1 * x.seconds, x.seconds)),
        "a semitone flat": lambda x: x.transposed(-1),
        "half a semitone sharp": lambda x: x.transposed(0.5),
    }
    for name, change in changes.items():
        yield name, [_share_found(change(x), warped(notated(x.notes), 0)) for x in pieces]


def _share_found(piece: Piece, score: Notes) -> float:
    placement = piece.placed(score)
    found, shifts = placement.notes, placement.shifts
    return (
        100
        * np.mean(
            [
                any(
                    x.source == y.source
                    and x.pitch == y.pitch - shifts.get(y.source, 0) * (not y.drum)
                    and abs(x.start - y.start) < 0.1
                    for y in found
                )
                for x in piece.notes
            ]
        ).item()
    )


def others(pieces: list[Piece]) -> Iterator[tuple[str, list[float]]]:
    """1 where a recording (column) is said not to match a score (row)."""
    for other in pieces:
        said = (" ".join(x.placed(warped(other.notes, 0)).warnings) for x in pieces)
        yield f"score of {other.name}", [float("another piece" in text) for text in said]


def long(pieces: list[Piece]) -> Iterator[tuple[str, list[float]]]:
    """The command's CPU seconds and peak GB, on a medley of the pieces in several keys."""
    for minutes in MINUTES:
        audio, notes, now = [], [], 0.0
        for key, piece in itertools.cycle(itertools.product((0, -2, 1, -1, 2, -3), pieces)):
            if now >= 60 * minutes:
                break
            played = piece.transposed(key)
            audio.append(played.true.sum(0))
            notes += [replace(x, pitch=x.pitch + key) for x in retimed(played.notes, now.__add__)]
            now += played.seconds
        with tempfile.TemporaryDirectory() as name:
            folder, score = Path(name), Placement(warped(notes, 0), 0, [], [])
            soundfile.write(folder / "medley.wav", torch.cat(audio, -1).T, pieces[0].rate, "FLOAT")
            (folder / "score.csv").write_text(score.table(), encoding="utf-8")
            words = [f"{folder}/medley.wav", f"score={folder}/score.csv", f"output={folder}/out"]
            used = _resources([sys.executable, "-m", "tfnmf", "separate", *words, "report=false"])
            found = read_score(folder / "out/medley.wav/aligned.csv")
        close = np.mean([abs(a.start - b.start) < 0.1 for a, b in zip(found, notes, strict=False)])
        yield f"{now / 60:.1f} min: CPU s, GB, % in 0.1 s", [*used, 100 * float(close)]


def _resources(command: list[str]) -> tuple[float, float]:
    process, seconds, peak = psutil.Popen(command, stdout=subprocess.DEVNULL), 0.0, 0
    while process.poll() is None:
        seconds, peak = sum(process.cpu_times()[:2]), max(peak, process.memory_info().rss)
        time.sleep(0.05)
    return seconds, peak / 1e9


SECTIONS = {
    section.__name__: section for section in (exact, aligned, keys, missing, onsets, others, long)
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    options = parser.parse_args(arguments)
    pieces = [Piece.load(folder) for folder in find_tracks(options.dataset)]
    print("columns:", *(piece.name for piece in pieces))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for section in options.sections or SECTIONS:
            for name, values in SECTIONS[section](pieces):
                print(f"{section}: {name:36}", *(f"{x:7.2f}" for x in values), flush=True)


if __name__ == "__main__":
    main()
