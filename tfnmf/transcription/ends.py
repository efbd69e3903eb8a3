"""When notes end: a chance of ending in each frame, and the end that is likeliest to be right."""

from dataclasses import dataclass

import numpy as np

from tfnmf.transcription.bands import NOTE_BANDS
from tfnmf.transcription.frames import max_over, mean_over
from tfnmf.transcription.onsets import LEAD_IN, NoteFit, Onsets, soft_log
from tfnmf.transcription.weights import Cues

_SHORTEST = 0.03  # seconds
_SILENT = 0.01  # A key whose level stays below this has surely ended.


@dataclass(frozen=True)
class Moments:
    """The frames at which notes may end, note after note. At its last one, a note must."""

    notes: np.ndarray
    seconds: np.ndarray
    is_last: np.ndarray
    cues: Cues


def possible_ends(fit: NoteFit, notes: Onsets) -> Moments:
    A, keys, frames = fit.levels, notes.keys, fit.levels.shape[1]
    repeated = np.append(keys[1:] == keys[:-1], False)
    again = np.where(repeated, np.roll(notes.frames, -1), frames - 1)
    ahead = max_over(A, 3, 8)
    silences = np.where(ahead < _SILENT, np.arange(frames), frames)
    silence = np.minimum.accumulate(silences[:, ::-1], 1)[:, ::-1][keys, notes.frames] + 8
    counts = np.maximum(1, np.minimum(again, silence) - notes.frames - 1)
    note = np.repeat(np.arange(len(keys)), counts)
    age = np.arange(len(note)) - np.repeat(counts.cumsum() - counts, counts) + 2
    key, t = keys[note], np.minimum(notes.frames[note] + age, frames - 1)
    seconds = (t - LEAD_IN) * NOTE_BANDS.hop_seconds
    seconds = np.where(
        repeated[note] & (t >= again[note]), np.roll(notes.seconds, -1)[note], seconds
    )

    logs, struck = soft_log(A), notes.roll(1, frames)
    any_struck = struck.max(0)
    around = np.pad(max_over(struck, -2, 2), ((2, 2), (0, 0)))
    later = soft_log(mean_over(A, 8, 20))[key, t] - soft_log(notes.max(A, 0, 8))[note]
    cues = {
        "age": np.log(age),
        "level": soft_log(ahead[key, t]),
        "level later": later,
        "holds its level": np.exp(np.minimum(0, later) / 0.15),
        "change": (mean_over(logs, 1, 4) - mean_over(logs, -3, 0))[key, t],
        "change before": (mean_over(logs, -1, 1) - mean_over(logs, -6, -3))[key, t],
        "struck again soon": 1 / np.maximum(1, again[note] - t + 1),
        "a note begins": max_over(any_struck, -1, 1)[t],
        "a note has begun": max_over(any_struck, -6, -2)[t],
        "a note will begin": max_over(any_struck, 2, 6)[t],
        "a near note begins": np.max([around[key + step, t] for step in (0, 1, 3, 4)], 0),
        "polyphony": soft_log(A.sum(0) / (A.max(0) + 0.01))[t],
    }
    return Moments(note, seconds, np.append(np.diff(note) > 0, True), cues)


def likeliest_ends(moments: Moments, hazards: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The middle of the stretch that most probably holds each note's end, in seconds.

    hazards: the chance that a note which has lasted to a moment ends there. A stretch is as long
    as the error that goes unnoticed: 50 ms either way, or about a fifth of the note.
    """
    note, seconds = moments.notes, moments.seconds
    firsts = np.flatnonzero(np.append(True, moments.is_last[:-1]))
    survival = np.r_[0, np.log1p(-hazards.astype(float).clip(max=1 - 1e-9)).cumsum()[:-1]]
    chances = np.exp(survival - survival[firsts][note]) * np.where(moments.is_last, 1, hazards)
    reach = np.maximum(0.05, 0.18 * (seconds - starts[note]))
    line = seconds + note * 2 * (seconds.max() + 1)  # all notes' moments, one after another
    low, high = np.searchsorted(line, line - reach), np.searchsorted(line, line + reach)

    def within(values: np.ndarray) -> np.ndarray:
        sums = np.r_[0, values.cumsum()]
        return sums[high] - sums[low]

    best = np.lexsort((-within(chances), note))[firsts]
    # Squared, so that a long note's many faint chances do not draw its end from a clear one.
    ends = within(chances**2 * seconds)[best] / within(chances**2)[best]
    return np.maximum(ends, starts + _SHORTEST)
