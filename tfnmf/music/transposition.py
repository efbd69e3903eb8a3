"""By how many semitones each part of a score sounds above its written pitch.

Where a part's times are known, its shift is the one at which the synthesized score's spectral peaks
agree best with the recording's. The other parts are synthesized too, so that it gains little from
their partials. Where the times are not known, the whole score's key is first found by alignment.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from tfnmf.music.alignment import Alignment, align, best_keys, fine_tuning
from tfnmf.music.features import (
    BIN_HZ,
    RELEASE,
    STEP,
    Array,
    band_filters,
    envelope,
    mean_fraction,
    unit_rows,
)
from tfnmf.music.notes import HIGHEST, LOWEST, Note

MAX_SEMITONES = 36

Shifts = dict[str, int]
"""Semitones for each source that has pitched notes."""

_BANDS = np.arange(24, 110, 0.5)  # pitches
_HARMONICS, _SLOPE = np.arange(1, 21), 0.6
# Peaks count from this far below a frame's strongest. A quiet part's lie deep in the recording.
_RECORDED_RANGE, _WRITTEN_RANGE = 300, 20
_POOL, _BLOCK = 4, 3  # frames in a spectrum; spectra in a block, which counts as one observation
_FEWEST_BLOCKS, _MOST_BLOCKS = 6, 100
_BETTER, _AUDIBLE = 2.0, 3.0  # standard errors above the present shift, and above a typical one
# At this `Alignment.match`, over so many seconds, no other key would align better.
_CLEAR_MATCH, _CLEAR_SECONDS = 0.35, 15
# Another key must match so many times better, and gain so many more seconds of a perfect match.
_OTHER_KEY, _OTHER_KEY_SECONDS = 1.2, 0.6


def find_transposition(
    notes: Sequence[Note], magnitudes: Array, limit: int
) -> tuple[Shifts, Alignment]:
    """Each part's shift within ±limit, and the alignment of the notes at those pitches.

    magnitudes: the recording's spectrogram [T, F] by `ANALYSIS`.
    """
    unmoved = dict.fromkeys((note.source for note in notes if not note.drum), 0)
    if not (limit and unmoved):
        return unmoved, align(notes, magnitudes)

    def realign(shifts: Shifts, found: Alignment) -> tuple[Shifts, Alignment]:
        """Alternate between the pitches and the times, as long as the match holds."""
        for _ in range(2):
            played = transpose(found.notes, {part: -shift for part, shift in shifts.items()})
            moved = _part_shifts(notes if found.given_fit else played, magnitudes, shifts, limit)
            if moved == shifts:
                break
            again = align(transpose(notes, moved), magnitudes)
            if again.doubtful or again.match < 0.9 * found.match:
                break
            shifts, found = moved, again
        return shifts, found

    def is_settled(found: Alignment) -> bool:
        is_clear = found.match > _CLEAR_MATCH and seconds > _CLEAR_SECONDS and not found.doubtful
        return found.given_fit or is_clear

    found, seconds = align(notes, magnitudes), STEP * len(magnitudes)
    if not is_settled(found):
        shifts = _part_shifts(notes, magnitudes, unmoved, limit)
        if shifts != unmoved and (other := align(transpose(notes, shifts), magnitudes)).given_fit:
            return shifts, other
    shifts, found = realign(unmoved, found)
    keys = best_keys(notes, magnitudes, limit)
    while not is_settled(found):
        if not (key := next(keys, 0)):
            break
        moved = dict.fromkeys(unmoved, key)
        moved, other = realign(moved, align(transpose(notes, moved), magnitudes))
        lead = (other.match - found.match) * seconds
        is_better = other.match > _OTHER_KEY * found.match and lead > _OTHER_KEY_SECONDS
        if is_better and not other.doubtful:
            shifts, found = moved, other
    return shifts, found


def transpose(notes: Sequence[Note], shifts: Mapping[str, int]) -> list[Note]:
    """Drums stay as they are, and so does a note that would leave MIDI's range."""

    def move(note: Note) -> Note:
        pitch = note.pitch + (0 if note.drum else shifts.get(note.source, 0))
        stays = pitch == note.pitch or not LOWEST <= pitch <= HIGHEST
        return note if stays else replace(note, pitch=pitch)

    return list(map(move, notes))


def _part_shifts(notes: Sequence[Note], magnitudes: Array, shifts: Shifts, limit: int) -> Shifts:
    """Improve on `shifts`, for notes at written pitch and at the recording's times."""
    pitched = [note for note in notes if not note.drum]
    if not pitched:
        return shifts
    evidence = _Evidence(pitched, magnitudes)
    indices: dict[str, list[int]] = {}
    for index, note in enumerate(pitched):
        indices.setdefault(note.source, []).append(index)
    candidates, shifts = np.arange(-limit, limit + 1), dict(shifts)
    current = np.array([shifts[note.source] for note in pitched])

    def move(members: Sequence[int], present: int) -> int:
        agreement = evidence.agreement(np.array(members), current, candidates)
        shift = _choose(agreement, present + limit, limit) - limit
        current[members] = shift
        return shift

    if len(indices) > 1 and len(set(shifts.values())) == 1:
        shifts = dict.fromkeys(shifts, move(list(range(len(pitched))), int(current[0])))
    for _ in range(2):
        before = dict(shifts)
        shifts |= {source: move(members, shifts[source]) for source, members in indices.items()}
        if shifts == before:
            break
    return shifts


def _choose(agreement: Array, present: int, written: int) -> int:
    """The row of agreement [shifts, blocks] to take. Only clear evidence leads to a new one."""
    if not agreement.size:
        return present
    totals = agreement.sum(1)
    present = written if totals[written] > totals[present] else present
    best = agreement[totals.argmax()]
    audible = _standard_errors(best - np.median(agreement, 0)) > _AUDIBLE
    better = _standard_errors(best - agreement[present]) > _BETTER
    return int(totals.argmax()) if audible and better else present


def _standard_errors(differences: Array) -> float:
    """By how many their mean lies above zero."""
    return float(differences.mean() * math.sqrt(len(differences)) / (differences.std() + 1e-9))


class _Evidence:
    """Compares a recording with pitched notes whose times are known."""

    def __init__(self, notes: Sequence[Note], magnitudes: Array) -> None:
        pitches, self._starts, self._ends = np.array([(x.pitch, x.start, x.end) for x in notes]).T
        fraction = mean_fraction(pitches)
        self._pitches = (pitches - fraction).round().astype(int)
        self._filters = band_filters(_BANDS + fraction + fine_tuning(notes, magnitudes), 0.5)
        self._blocks = len(magnitudes) // (_POOL * _BLOCK)
        whole = magnitudes[: self._blocks * _POOL * _BLOCK]
        self._spectra = whole.reshape(self._blocks, _BLOCK, _POOL, magnitudes.shape[1])

    def agreement(self, members: Array, shifts: Array, candidates: Array) -> Array:
        """[candidates, blocks], with the notes `members` at each candidate shift.

        shifts: of each note, for the others. The blocks are some of those that the members play in.
        """
        blocks = self._blocks_of(members)
        if len(blocks) < _FEWEST_BLOCKS:
            return np.zeros((len(candidates), 0))
        times = ((blocks[:, None] * _BLOCK + np.arange(_BLOCK) + 0.5) * _POOL * STEP).ravel()
        bands = self._spectra[blocks].mean(2).reshape(len(times), -1) @ self._filters
        recorded = _peaks(bands / max(np.quantile(bands.max(1), 0.95), 1e-30), _RECORDED_RANGE)
        others = np.setdiff1d(np.arange(len(shifts)), members)
        rest = self._roll(others, shifts[others], times) @ _note_spectra(0)
        own = self._roll(members, 0, times)
        alike = [
            (_peaks(rest + own @ _note_spectra(shift), _WRITTEN_RANGE) * recorded).sum(1)
            for shift in candidates
        ]
        return np.reshape(alike, (len(candidates), -1, _BLOCK)).sum(2)

    def _blocks_of(self, members: Array) -> Array:
        seconds = np.stack([self._starts[members], self._ends[members]])
        first, last = (seconds / (STEP * _POOL * _BLOCK)).clip(0, self._blocks).astype(int)
        changes = np.zeros(self._blocks + 2, int)
        np.add.at(changes, first, 1)
        np.add.at(changes, last + 1, -1)
        blocks = changes.cumsum()[: self._blocks].nonzero()[0]
        count = min(len(blocks), _MOST_BLOCKS)
        return blocks[np.linspace(0, len(blocks) - 1, count).astype(int)]

    def _roll(self, members: Array, shifts: Array | int, times: Array) -> Array:
        """The level of each pitch at the ascending times, [times, pitches]."""
        starts, ends = self._starts[members], self._ends[members]
        pitches = (self._pitches[members] + shifts).clip(0, HIGHEST)
        first, stop = np.searchsorted(times, [starts, ends + 4 * RELEASE])
        note = np.repeat(np.arange(len(members)), stop - first)
        row = np.arange(len(note)) + (stop - (stop - first).cumsum())[note]
        roll = np.zeros((len(times), HIGHEST + 1), np.float32)
        levels = envelope(times[row] - starts[note], (ends - starts)[note])
        np.maximum.at(roll, (row, pitches[note]), levels)
        return roll


def _note_spectra(shift: int) -> Array:
    """The bands of each MIDI pitch when it is moved by `shift`, [pitches, bands]."""
    return _all_note_spectra()[MAX_SEMITONES + shift :][: HIGHEST + 1]


@cache
def _all_note_spectra() -> Array:
    pitches = np.arange(-MAX_SEMITONES, HIGHEST + MAX_SEMITONES + 1)
    partials = 440 * 2 ** ((pitches[:, None, None] - 69) / 12) * _HARMONICS
    deviations = np.hypot(0.8 * BIN_HZ[1], 0.004 * partials)
    lobes = np.exp(-0.5 * (((BIN_HZ[:, None] - partials) / deviations) ** 2).clip(max=60))
    return (lobes @ _HARMONICS**-_SLOPE).astype(np.float32) @ band_filters(_BANDS, 0.5)


def _peaks(bands: Array, depth: float) -> Array:
    """Log levels [T, bands] above their surroundings, as unit rows."""
    from scipy.ndimage import uniform_filter1d

    logs = np.log1p(depth * bands / (bands.max(1, keepdims=True) + 0.03))
    return unit_rows(logs - uniform_filter1d(logs, 17, axis=1))
