"""A transcription's page: its notes over the spectrogram, and players for both."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio import AudioFile
from tfnmf.audio.blocks import resampled
from tfnmf.inputs import PathLike
from tfnmf.music import Note
from tfnmf.music.notes import pitch_name
from tfnmf.report.charts import ON_IMAGE, Axis, Chart, Curve
from tfnmf.report.player_page import write_player_page
from tfnmf.report.previews import Preview, encode_previews
from tfnmf.report.synthesis import synthesize
from tfnmf.report.wording import format_duration, join_words
from tfnmf.transcription import Transcription
from tfnmf.transcription.bands import DRUM_BANDS, Bands

SECONDS = 300.0  # that are drawn and played
_RATE = 22050
_ROLL_SECONDS = 20.0
_ROWS, _DECIBELS = 256, 55
# Where each drum's box lies in Hz, and its colour.
_DRUM_BOXES = {
    "kick": (35, 110, ON_IMAGE),
    "snare": (170, 1200, "#7fb2ff"),
    "hihat": (6000, 14000, "#9be564"),
}


def write_note_page(
    paths: Sequence[PathLike], file: AudioFile, found: Transcription, bands: Bands, **page: Any
) -> None:
    """`page` has the title, and any other keywords of `write_player_page`."""
    seconds = file.samples / file.sample_rate
    audio = _first_minutes(file)
    heard = resampled(audio, file.sample_rate, _RATE)[0]
    sounds = {"Recording": heard}
    if found.notes:
        played = torch.from_numpy(synthesize(found.notes, _RATE, len(heard)))
        sounds["Notes"] = played * heard.norm() / played.norm().clamp_min(1e-9)
    both = torch.stack(list(sounds.values()))
    both *= 0.9 / both.abs().sum(0).max().clamp_min(1e-9)
    previews = encode_previews([both[:, None]], _RATE, SECONDS + 1)
    cut, findings = SECONDS if seconds > SECONDS else None, _findings(found, seconds)
    if cut:
        findings.append(f"This page draws the first {format_duration(cut)}. The files hold it all.")
    pieces = bands.stream(resampled(audio, file.sample_rate, bands.rate), torch.device("cpu"))
    V = torch.cat([piece for piece, _ in pieces], 1).numpy()
    write_player_page(
        paths,
        findings=findings,
        charts=_rolls(V, bands, [note for note in found.notes if note.start < SECONDS]),
        sounds={name: Preview(x.url, cut) for name, x in zip(sounds, previews, strict=True)},
        **page,
    )


def _first_minutes(file: AudioFile) -> Tensor:
    """In mono, [1, samples]."""
    blocks, missing = [], round(SECONDS * file.sample_rate)
    for block in file.blocks():
        mean = (block := block[:, :missing]).mean(0)
        # Channels in opposite phase would cancel.
        blocks.append(mean if mean.norm() >= 0.1 * block[0].norm() else block[0].clone())
        if (missing := missing - len(mean)) <= 0:
            break
    return torch.cat(blocks)[None]


def _findings(found: Transcription, seconds: float) -> list[str]:
    notes, length = found.notes, format_duration(seconds)
    if not notes:
        return [f"No notes in {length}."]
    count = f"{len(notes):,} {'hit' if notes[0].drum else 'note'}{'s' * (len(notes) > 1)}"
    if notes[0].drum:
        counts = Counter(note.source for note in notes)
        each = [f"{counts[drum]:,} of the {drum}" for drum in _DRUM_BOXES if counts[drum]]
        return [f"{count} in {length}: {join_words(each)}."]
    low, high = (pitch_name(pick(note.pitch for note in notes)) for pick in (min, max))
    findings = [f"{count} in {length}, {f'all {low}' if low == high else f'from {low} to {high}'}."]
    if abs(cents := round(100 * found.tuning)) >= 15:
        findings.append(f"The recording is {abs(cents)} cents {'sharp' if cents > 0 else 'flat'}.")
    return findings


def _rolls(V: np.ndarray, bands: Bands, notes: Sequence[Note]) -> list[Chart]:
    """A chart for each stretch of about 20 s, all on the same scales."""
    drums, hz = bands == DRUM_BANDS, [note.hz for note in notes] or [55, 2093]
    if drums:
        y = Axis("Hz", 25, 15000, knee=100)
    else:
        y = Axis.pitches(min(hz) * 2 ** (-4 / 12), min(max(hz) * 2 ** (13 / 12), 7500))
    rows = np.interp(y.edges(2 * _ROWS)[1::2], bands.hz, np.arange(len(V)))
    decibels = 20 * np.log10(V / max(V.max(), 1e-30) + 1e-6)
    below, share = rows.astype(int).clip(max=len(V) - 2), (rows % 1).astype("f")[:, None]
    seconds = V.shape[1] * bands.hop_seconds
    cuts = np.linspace(0, V.shape[1], 1 + max(1, round(seconds / _ROLL_SECONDS))).astype(int)
    charts = []
    for first, end in pairwise(cuts.tolist()):
        x = Axis("s", first * bands.hop_seconds, end * bands.hop_seconds)
        image = (1 - share) * decibels[below, first:end] + share * decibels[below + 1, first:end]
        inside = [note for note in notes if note.start < x.high and note.end > x.low]
        curves = _drum_boxes(inside, x) if drums else [_note_boxes(inside, x)]
        title = "Kick (low), snare and hi-hat (high)" if drums else "Notes"
        title += f" from {x.low:.0f} s" * (len(cuts) > 2)
        charts.append(Chart(title, x, y, curves, image, Axis("dB", -_DECIBELS, 0)))
    return charts


def _boxes(notes: Sequence[Note], x: Axis, low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
    """The outline of a box for each note, with gaps between."""
    times = np.reshape([(note.start, note.end) for note in notes], (-1, 2))
    left, right = times.clip(x.low, x.high).T
    xs = np.stack([left, right, right, left, left, left], 1)
    ys = np.stack(np.broadcast_arrays(low, low, high, high, low, left * np.nan), 1)
    return xs.ravel(), ys.ravel()


def _note_boxes(notes: Sequence[Note], x: Axis) -> Curve:
    hz = np.array([note.hz for note in notes])
    return Curve(*_boxes(notes, x, hz * 2 ** (-1 / 24), hz * 2 ** (1 / 24)), ON_IMAGE)


def _drum_boxes(hits: Sequence[Note], x: Axis) -> list[Curve]:
    return [
        Curve(
            *_boxes([hit for hit in hits if hit.source == drum], x, low, high), colour, label=drum
        )
        for drum, (low, high, colour) in _DRUM_BOXES.items()
    ]
