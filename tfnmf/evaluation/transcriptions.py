"""How well found notes match the true ones. The figures are those of mir_eval, from 0 to 1."""

import csv
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from tfnmf.errors import InputError
from tfnmf.music import Note, read_score
from tfnmf.music.notes import as_seconds
from tfnmf.music.tables import decode_text
from tfnmf.transcription.hits import DRUMS

TOLERANCE = 0.05  # seconds
COLUMNS = tuple(
    f"{kind}_{name}"
    for kind in ("onset", "note", "frame")
    for name in ("f1", "precision", "recall")
)
"""onset: pitch and start are right. note: the end is too. frame: pitches in frames of 10 ms."""

_END_SHARE = 0.2  # of a true note's length, by which its end may be missed
_FRAME = 0.01
# General MIDI has several keys for each drum, and datasets several names.
_DRUM_KEYS = {"kick": (35, 36), "snare": (38, 40), "hihat": (42, 44, 46, 22, 26)}
_DRUM_NAMES = {"kick": "kick.*|bass ?drum|[kb]d", "snare": "snare.*|sd", "hihat": ".*hi.?hat.*|hh"}
_OTHER_DRUM = 81

Score = dict[str, Any]


def read_true_notes(path: str | os.PathLike[str]) -> Sequence[Note]:
    """Anything that `read_score` reads, or a table of hits, with a time and a drum in each row."""
    try:
        return read_score(path)
    except InputError:
        if hits := _read_hits(Path(path)):
            return hits
        raise


def _read_hits(path: Path) -> list[Note]:
    try:
        lines = [line for line in decode_text(path.read_bytes()).splitlines() if line.strip()]
        delimiter = next((x for x in "\t;," if x in lines[0]), " ")
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        rows = rows[not re.match(r"\s*[\d.]", rows[0][0]) :]
        timed = [(as_seconds(time), name) for time, name in rows]
        hits = [Note(_drum_key(name), time, time, name, drum=True) for time, name in timed]
    except (OSError, ValueError, IndexError, csv.Error):
        return []
    return hits if any(hit.pitch != _OTHER_DRUM for hit in hits) else []


def _drum_key(name: str) -> int:
    known = (drum for drum, x in _DRUM_NAMES.items() if re.fullmatch(x, name.strip().lower()))
    return DRUMS.get(next(known, ""), _OTHER_DRUM)


def notes_within(notes: Sequence[Note], start: float, end: float) -> list[Note]:
    """Those of an excerpt, timed from its start. One that still sounds then begins there."""
    return [
        replace(note, start=max(0, note.start - start), end=min(note.end, end) - start)
        for note in notes
        if note.start < end and (note.start >= start or (note.end > start + 0.1 and not note.drum))
    ]


def as_array(notes: Sequence[Note]) -> np.ndarray:
    """[notes, 3]: pitch, start and end."""
    return np.array([(note.pitch, note.start, note.end) for note in notes]).reshape(-1, 3)


def close_pairs(true: np.ndarray, found: np.ndarray, seconds: float) -> tuple[np.ndarray, ...]:
    """Indices of all pairs of rows (pitch, start, …) within half a semitone and so many seconds."""
    order = np.argsort(found[:, 1])
    reach = seconds + 1e-4
    low, high = (np.searchsorted(found[order, 1], true[:, 1] + x) for x in (-reach, reach))
    i = np.repeat(np.arange(len(true)), high - low)
    j = order[np.arange(len(i)) - np.repeat((high - low).cumsum() - high, high - low)]
    pitches, starts = abs(true[i, :2] - found[j, :2]).T
    close = (pitches <= 0.5) & (starts.round(4) <= seconds)
    return i[close], j[close]


def _count_matches(true: np.ndarray, found: np.ndarray, ends: bool = False) -> int:
    """The most pairs that use no note twice."""
    i, j = close_pairs(true, found, TOLERANCE)
    if ends:
        allowed = np.maximum(TOLERANCE, _END_SHARE * (true[i, 2] - true[i, 1]))
        close = abs(true[i, 2] - found[j, 2]).round(4) <= allowed
        i, j = i[close], j[close]
    if not len(i):
        return 0
    graph = csr_array((np.ones(len(i), bool), (i, j)), (len(true), len(found)))
    return int((maximum_bipartite_matching(graph) >= 0).sum())


def _count_frames(true: np.ndarray, found: np.ndarray) -> tuple[int, int, int]:
    """Pairs of a key and a frame that sound in both, in the true notes and in the found ones."""
    spans = [np.ceil(x[:, 1:] / _FRAME - 1e-6).astype(int) for x in (true, found)]
    keys, counts = [x[:, 0].round() for x in (true, found)], np.zeros(3, int)
    for key in np.unique(np.concatenate(keys)):
        # Between two neighbouring starts or ends, nothing changes.
        own = [np.sort(span[pitch == key], 0) for span, pitch in zip(spans, keys, strict=True)]
        edges = np.unique(np.concatenate(own))
        a, b = (np.subtract(*(np.searchsorted(c, edges[:-1], "right") for c in x.T)) for x in own)
        counts += np.array([(a > 0) & (b > 0), a > 0, b > 0]) @ np.diff(edges)
    both, in_true, in_found = counts.tolist()
    return both, in_true, in_found


def ratios(kind: str, matches: int, true: int, found: int) -> dict[str, float]:
    return {
        f"{kind}_f1": 2 * matches / max(true + found, 1),
        f"{kind}_precision": matches / max(found, 1),
        f"{kind}_recall": matches / max(true, 1),
    }


def score_notes(true: Sequence[Note], found: Sequence[Note]) -> Score:
    """The counts and `COLUMNS`, for the pitched notes."""
    a, b = (as_array([note for note in notes if not note.drum]) for notes in (true, found))
    matches = _count_matches(a, b)
    return {
        **{"source": "notes", "true": len(a), "found": len(b), "matches": matches},
        **ratios("onset", matches, len(a), len(b)),
        **ratios("note", _count_matches(a, b, ends=True), len(a), len(b)),
        **ratios("frame", *_count_frames(a, b)),
    }


def hits_of(notes: Sequence[Note], drum: str) -> np.ndarray:
    """[hits, 2]: zero and the time. A source that names one drum overrules the note's number."""

    def key(note: Note) -> float:
        return note.pitch if (named := _drum_key(note.source)) == _OTHER_DRUM else named

    times = [note.start for note in notes if note.drum and key(note) in _DRUM_KEYS[drum]]
    return np.column_stack([np.zeros(len(times)), times])


def score_hits(true: Sequence[Note], found: Sequence[Note]) -> list[Score]:
    """The counts and the figures of onsets, for each drum that is played or found."""
    scores: list[Score] = []
    for drum in DRUMS:
        a, b = hits_of(true, drum), hits_of(found, drum)
        if len(a) or len(b):
            counts = {"true": len(a), "found": len(b), "matches": _count_matches(a, b)}
            scores.append({"source": drum, **counts, **ratios("onset", *pooled_counts([counts]))})
    return scores


def pooled_counts(scores: Sequence[Score]) -> tuple[int, int, int]:
    matches, true, found = (sum(x[name] for x in scores) for name in ("matches", "true", "found"))
    return matches, true, found


def summarize(scores: Sequence[Score]) -> list[Score]:
    """A row for each source, and for drums their mean as "all".

    Notes are averaged over the recordings. A drum's hits are pooled, since some songs have few.
    """
    rows: list[Score] = []
    for source in ("notes", *DRUMS):
        if own := [score for score in scores if score["source"] == source]:
            means = {x: float(np.mean([y[x] for y in own])) for x in COLUMNS if x in own[0]}
            pooled = {} if source == "notes" else ratios("onset", *pooled_counts(own))
            rows.append({"source": source, "tracks": len(own), **means, **pooled})
    if drums := [row for row in rows if row["source"] in DRUMS]:
        means = {x: float(np.mean([row[x] for row in drums])) for x in COLUMNS if x in drums[0]}
        rows.append({"source": "all", "tracks": max(int(x["tracks"]) for x in drums), **means})
    return rows
