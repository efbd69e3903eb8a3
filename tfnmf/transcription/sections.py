"""A recording of any length as overlapping sections, and their notes as one list again."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio.blocks import Audio
from tfnmf.errors import InputError
from tfnmf.transcription.bands import Bands

SECONDS = 60.0
_SHORTEST_LAST = 20.0  # A shorter rest stays with the section before, since it has little to learn.
_OVERLAP = 3.0  # on each side
_SAME_ONSET = 0.06
LONGEST_SECONDS = _OVERLAP + SECONDS + _SHORTEST_LAST

EVENT = np.dtype([("pitch", int), ("start", float), ("end", float), ("amplitude", float)])
"""A note or a hit. Amplitudes can be compared within one recording."""


@dataclass(frozen=True)
class Section:
    """Magnitudes V [bands, frames] from `start` seconds on. It answers for the onsets in `span`.

    tuning: in semitones from A = 440 Hz.
    """

    V: Tensor
    tuning: float
    start: float
    span: tuple[float, float]


def cut_sections(audio: Audio, bands: Bands, device: torch.device) -> Iterator[Section]:
    """Only a section and a half of the spectrogram exist at a time."""
    hop = bands.hop_seconds
    length, last, overlap = (round(x / hop) for x in (SECONDS, _SHORTEST_LAST, _OVERLAP))
    pieces: list[Tensor] = []
    first = done = seen = 0  # frames: where the pieces begin, are not yet answered for, and end

    def section(rows: Tensor, end: float) -> Section:
        if not rows.sum().isfinite():
            raise InputError("its samples are too large for audio; scale them to about ±1")
        cosine, sine = rows[-2:].sum(1).tolist()
        tuning = round(20 * math.atan2(sine, cosine) / math.tau) / 20
        return Section(rows[:-2], tuning, first * hop, (done * hop, end * hop))

    for V, votes in bands.stream(audio, device):
        pieces.append(torch.cat([V, votes]))
        seen += V.shape[1]
        while seen >= done + length + last:
            rows, end = torch.cat(pieces, 1), done + length
            yield section(rows[:, : end + overlap - first], end)
            pieces, first, done = [rows[:, end - overlap - first :]], end - overlap, end
    yield section(torch.cat(pieces, 1), math.inf)


def join_sections(parts: Iterable[tuple[tuple[float, float], np.ndarray]]) -> np.ndarray:
    """One array of events by start, from each section's span and events."""
    joined: list[np.ndarray] = []
    for (low, high), events in parts:
        own = events["start"] > low - _SAME_ONSET
        for last in joined[-1:]:
            earlier = last[last["start"] > low - 2 * _SAME_ONSET]
            same = earlier["pitch"][:, None] == events["pitch"]
            twice = same & (abs(earlier["start"][:, None] - events["start"]) < _SAME_ONSET)
            own &= ~twice.any(0)
        # A note that outlasts its own section ends where this one hears it end.
        for event in events[~own & (events["end"] > low + _OVERLAP)]:
            for earlier in joined:
                cut_off = (earlier["pitch"] == event["pitch"]) & (earlier["end"] > low)
                earlier["end"][cut_off] = event["end"]
        joined.append(events[own & (events["start"] < high + _SAME_ONSET)])
    return np.sort(np.concatenate(joined), order=["start", "pitch"])
