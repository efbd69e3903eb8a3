"""Where in a recording the notes of a score are played, and at what tuning.

A coarse search tries each tempo and tuning. Its path is then refined within a band, so memory
grows linearly. The score played backwards has the same key and texture, and so shows how well
another piece would match by chance.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tfnmf.music.features import (
    STEP,
    Array,
    Features,
    detuning,
    mean_fraction,
    recording_features,
    score_features,
)
from tfnmf.music.notes import Note
from tfnmf.music.warping import NOWHERE, Path, best_path, gains_along

MAX_SECONDS = 3 * 3600
"""Of a score that can be aligned."""

_STRETCHES = 2 ** (np.arange(-5, 6) / 3)  # of the score's times
_UNUSUAL = 0.1  # What an octave of tempo or a semitone of tuning costs, to settle ties.
_COARSE, _FINER = 6, 6  # Frames in one of the first search; how much finer each next one is.
_PAIRS = 1_000_000  # of frames in the first search. Longer pieces get longer frames.
_BAND = 2.0  # Seconds that a finer path may stray to each side, or else 4 coarser frames.
_MARGIN = 0.1  # Seconds by which a passage takes in notes beyond its ends.
_LEAD_IN = 4 * STEP
_LEAST_GAIN = 0.55  # of a path that has found anything
_BY_CHANCE = 0.7  # A match is in doubt if the score played backwards gains this share of it,
_CLEAR_MATCH = 0.45  # unless it gains this much in each second.
_NO_EVIDENCE = 0.9  # The share at which a path means nothing.
_HINT, _PROOF = 1.25, 2.75  # Standard deviations by which given times beat shifted ones.
_PHRASE = 4.0  # Seconds in which given times must not fall far behind the aligned ones.
_SHIFTS = [sign * frames for frames in range(7, 130, 7) for sign in (-1, 1)]


@dataclass(frozen=True)
class Alignment:
    notes: tuple[Note, ...]  # as played, and twice in a passage that is played twice
    missing: int  # how many of the score's notes are not among them
    passages: int
    tempo: float  # of the recording, as a multiple of the score's
    tuning: float  # semitones above the score's pitches
    match: float  # what the path gains in a second of sound; 1 would be a perfect match
    doubtful: bool  # another piece would match about as well
    given_fit: bool  # the score's own times are about as good, or better founded
    better: bool  # there is reason to prefer `notes` to them


def align(notes: Sequence[Note], magnitudes: Array) -> Alignment:
    """magnitudes: the recording's spectrogram [T, F] by `ANALYSIS`."""
    origin = min(note.start for note in notes) - _LEAD_IN
    written = score_features(notes, origin, 1)
    pitched = not all(note.drum for note in notes)
    fraction = fine_tuning(notes, magnitudes)
    tunings = [fraction + whole for whole in (0, -1, 1)] if pitched else [0.0]
    size = _coarse_size(magnitudes, written)
    coarse = {x: recording_features(magnitudes, x).pool(size) for x in tunings}
    tuning, stretch, rough = _search(coarse, written, size)
    backwards = _search({tuning: coarse[tuning]}, written.reverse(), size)[2]
    chance = min(1, max(backwards.gain, 0) / max(rough.gain, 1e-9))

    heard, scale = recording_features(magnitudes, tuning), _slope(rough, _PHRASE / size / STEP)
    stretch *= scale
    stretched = score_features(notes, origin, stretch)
    path = _refine_path(rough, size, scale, heard, stretched)
    seconds = (
        STEP * (heard.sounding * stretched.sounding[path.positions])[path.positions >= 0].sum()
    )
    found = path.gain >= _LEAST_GAIN
    doubtful = not found or (chance > _BY_CHANCE and path.gain < _CLEAR_MATCH * seconds)
    gains = gains_along(heard, stretched, path.positions)

    if doubtful:
        heard = recording_features(magnitudes, tunings[0])
    positions = np.arange(len(magnitudes)) - round(min(origin / STEP, 1e12))
    given = gains_along(heard, written, positions)
    given_fit = _keeps_up(given, gains, path, chance)
    better = found and not given_fit
    if doubtful and not given_fit:
        # The search is little to go by, so ask whether the given times beat the same times shifted.
        others = np.array([gains_along(heard, written, positions + x).sum() for x in _SHIFTS])
        lead = (given.sum() - others.mean()) / (others.std() + 1e-9)
        given_fit = bool(lead > _PROOF and given.sum() > others.max())
        better = bool(found and lead < _HINT and (chance < _NO_EVIDENCE or not pitched))
    played, missing = _move_notes(notes, path, origin, stretch) if found else ((), len(notes))
    return Alignment(
        played,
        missing,
        passages=int(path.entries.sum()),
        tempo=1 / stretch / _slope(path, _PHRASE / STEP / 2),
        tuning=tunings[0] if doubtful and not better else tuning,
        match=path.gain / max(STEP * float(heard.sounding.sum()), STEP),
        doubtful=doubtful and not given_fit,
        given_fit=given_fit,
        better=better,
    )


def fine_tuning(notes: Sequence[Note], magnitudes: Array) -> float:
    """How far the recording lies above the score's pitches, from −0.5 to 0.5 semitones."""
    pitches = np.array([note.pitch for note in notes if not note.drum])
    return (detuning(magnitudes) - mean_fraction(pitches) + 0.5) % 1 - 0.5


def best_keys(notes: Sequence[Note], magnitudes: Array, limit: int) -> Iterator[int]:
    """The two shifts of the whole score, within ±limit semitones, that align best in coarse frames.

    They are not an octave apart. The search begins when the first is asked for.
    """
    written = score_features(notes, min(note.start for note in notes) - _LEAD_IN, 1)
    size = 4 / 3 * _coarse_size(magnitudes, written)
    heard = recording_features(magnitudes, fine_tuning(notes, magnitudes)).pool(size)
    scores = [written.pool(size / stretch) for stretch in (0.5, 1, 2)]

    def gain(key: int) -> float:
        return max(best_path(heard, score.transpose(key), size * STEP).gain for score in scores)

    best, *others = sorted(sorted(range(-limit, limit + 1), key=abs), key=gain, reverse=True)
    yield best
    yield from [key for key in others if (key - best) % 12][:1]


def _coarse_size(magnitudes: Array, written: Features) -> float:
    return max(_COARSE, math.sqrt(len(magnitudes) * len(written.values) / _PAIRS))


def _search(
    heard: dict[float, Features], written: Features, size: float
) -> tuple[float, float, Path]:
    """The best tuning and overall stretch, with its path in frames of `size`."""
    scores = ((float(stretch), written.pool(size / stretch)) for stretch in _STRETCHES)
    found = (
        (tuning, stretch, best_path(features, score, size * STEP))
        for stretch, score in scores
        for tuning, features in heard.items()
    )
    return max(found, key=lambda x: x[2].gain - _UNUSUAL * (abs(x[0]) + abs(math.log2(x[1]))))


def _slope(path: Path, frames: float) -> float:
    """The recording's frames for one of the score's: the median over spans of so many."""
    span = max(8, round(frames))
    steps = np.concatenate(
        [path.positions[x][span:] - path.positions[x][:-span] for x in path.passages()]
    )
    return float(np.clip(span / max(np.median(steps), 1), 0.5, 2)) if len(steps) else 1.0


def _refine_path(path: Path, size: float, scale: float, heard: Features, written: Features) -> Path:
    """Search in ever finer frames near a path. scale: from its positions to those of `written`."""
    while size > 1:
        finer = size / _FINER if size > 1.5 * _FINER else 1
        audio, score = (x.pool(finer) if finer > 1 else x for x in (heard, written))
        known = (path.positions != NOWHERE).nonzero()[0]
        now = (np.arange(len(audio.values)) + 0.5) * finer / size - 0.5  # in the coarser frames
        nearest = known[np.interp(now, known, np.arange(len(known))).round().astype(int)]
        centres = ((path.positions[nearest] + 0.5) * scale + now - nearest) * size / finer
        reach = round(max(_BAND / STEP, 4 * size) / finer)
        path = best_path(audio, score, finer * STEP, centres.astype(int) - reach, 2 * reach)
        size, scale = finer, 1
    return path


def _keeps_up(given: Array, aligned: Array, path: Path, chance: float) -> bool:
    """Whether the given times gain about what the best passage does, overall and in each phrase.

    A search always gains a little more than the truth, and most where chance does well.
    """
    best = max(aligned[frames].sum() for frames in path.passages())
    edges = np.arange(0, len(given), round(_PHRASE / STEP / 2))
    lost = np.add.reduceat(np.where(given != 0, aligned - given, 0), edges)
    usual = aligned.sum() / (path.positions != NOWHERE).sum() * _PHRASE / STEP
    worst = np.convolve(lost, [1, 1]).max()
    return bool(given.sum() > (1 - 0.4 * max(chance, 0.2)) * best > 0 and worst < 0.6 * usual)


def _move_notes(
    notes: Sequence[Note], path: Path, origin: float, stretch: float
) -> tuple[tuple[Note, ...], int]:
    """The notes of each passage at the recording's times, and how many are in none."""
    starts, ends = (np.array([(x.start, x.end) for x in notes]).T - origin) * stretch / STEP
    margin = _MARGIN / STEP
    played: list[tuple[int, list[float]]] = []
    for frames in path.passages():
        positions = path.positions[frames]
        # Where the path waits, a note starts as it goes on. The two margins keep the tempo.
        last = np.diff(positions, append=positions[-1] + 1) > 0
        known = np.r_[positions[0] - margin, positions[last], positions[-1] + margin]
        times = STEP * np.r_[frames[0] - margin, frames[last], frames[-1] + margin]
        inside = (starts < known[-1]) & ((starts >= known[0]) | (ends > positions[0] + margin))
        moved = np.interp([starts[inside], ends[inside]], known, times).T
        moved = moved.clip(0, STEP * (len(path.positions) - 1)).round(3)
        played += zip(inside.nonzero()[0].tolist(), moved.tolist(), strict=True)
    missing = len(notes) - len({index for index, _ in played})
    return tuple(replace(notes[i], start=a, end=b) for i, (a, b) in sorted(played)), missing
