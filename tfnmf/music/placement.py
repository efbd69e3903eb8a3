"""The times and pitches of a score's notes in a recording, and what to tell the user of them."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median

from tfnmf.errors import InputError
from tfnmf.music.alignment import MAX_SECONDS, Alignment
from tfnmf.music.features import STEP, Array
from tfnmf.music.notes import Note
from tfnmf.music.transposition import Shifts, find_transposition, transpose
from tfnmf.tables import is_formula

_LONG_NOTE = 20  # seconds
_RINGING = 1.0  # seconds after a note
_IN_TUNE = 0.1  # semitones


@dataclass(frozen=True)
class Placement:
    notes: Sequence[Note]  # those that the recording holds, at its times and pitches
    tuning: float  # semitones above their pitches
    remarks: list[str]
    warnings: list[str]
    shifts: Shifts = field(default_factory=dict)
    uncovered: float = 0.0  # seconds of sound without any note, if they are many

    def table(self) -> str:
        """The notes as CSV, which can be given as a score again."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(("pitch", "start", "end", "source", "drum"))
        for note in self.notes:
            source = f"'{note.source}" if is_formula(note.source) else note.source
            times = (f"{seconds:.3f}" for seconds in (note.start, note.end))
            writer.writerow((f"{note.pitch:g}", *times, source, int(note.drum)))
        return text.getvalue()


def place(notes: Sequence[Note], magnitudes: Array, mode: bool | str, limit: int = 0) -> Placement:
    """magnitudes: the recording's spectrogram [T, F] by `ANALYSIS`. mode: True, False or "auto".

    limit: the most semitones by which a part may move.
    """
    seconds = STEP * len(magnitudes)
    inside = [note for note in notes if note.start < seconds]
    lengthy = median(note.end - note.start for note in notes) > _LONG_NOTE
    found, shifts = None, Shifts()
    if lengthy and 2 * len(inside) <= len(notes):  # as in milliseconds or samples
        raise _too_late(len(notes) - len(inside), len(notes), seconds)
    if max(note.end for note in notes) - min(note.start for note in notes) <= MAX_SECONDS:
        shifts, found = find_transposition(notes, magnitudes, limit)
        notes, inside = transpose(notes, shifts), transpose(inside, shifts)
    elif mode:
        raise InputError(f"a score of more than {MAX_SECONDS // 3600} hours needs align=false")
    if not inside and not (mode and found and not found.doubtful):
        raise _too_late(len(notes), len(notes), seconds)

    if found and found.notes and (mode is True or (mode and found.better)):
        played, missing, remark = found.notes, found.missing, _describe_alignment(found)
        warnings = _doubts(found, notes)
    else:
        played, missing = tuple(inside), len(notes) - len(inside)
        fitting = found is not None and found.given_fit
        remark = f"Kept the score's times{', which fit the recording' if fitting else ''}."
        warnings = _doubts(found, notes) if found else []
        if found and not (found.given_fit or found.doubtful):
            warnings.append(
                "the score's times do not fit the recording; align=auto would move them"
            )
    if missing:
        verb = "falls" if missing == 1 else "fall"
        warnings.append(f"{missing} of the score's {len(notes)} notes {verb} outside the recording")
    heard = {note.stem for note in played}
    if absent := [x for x in dict.fromkeys(note.source for note in notes) if x and x not in heard]:
        warnings.append(f"the recording holds no notes of {', '.join(absent)}")
    tuning, remarks = found.tuning if found else 0.0, [remark]
    if abs(tuning) >= _IN_TUNE:
        side = "above" if tuning > 0 else "below"
        remarks.append(f"The recording is tuned {abs(tuning) * 100:.0f} cents {side} the score.")
    uncovered = _seconds_without_notes(played, magnitudes)
    uncovered *= uncovered > max(_RINGING, 0.1 * seconds)
    return Placement(played, tuning, remarks, warnings, shifts, uncovered)


def describe_shifts(shifts: Mapping[str, int]) -> str:
    """A sentence on the parts that were moved. Empty if none was."""

    def interval(shift: int) -> str:
        return f"{abs(shift)} semitone{'s' * (abs(shift) > 1)} {'up' if shift > 0 else 'down'}"

    if not any(shifts.values()):
        return ""
    if len(set(shifts.values())) == 1:
        return f"Transposed the score {interval(max(shifts.values()))}, to the recording's key."
    moves = (f"{part or 'unnamed notes'} {interval(x)}" for part, x in shifts.items() if x)
    return f"Transposed parts to the pitch at which they sound: {', '.join(moves)}."


def _seconds_without_notes(notes: Sequence[Note], magnitudes: Array) -> float:
    """The seconds in which the recording is within 20 dB of its loudest, and no note sounds."""
    levels = magnitudes.max(1)
    bare = levels > 0.1 * levels.max()
    for note in notes:
        bare[round(note.start / STEP) : round((note.end + _RINGING) / STEP)] = False
    return STEP * int(bare.sum())


def _describe_alignment(found: Alignment) -> str:
    first, last = min(x.start for x in found.notes), max(x.end for x in found.notes)
    passages = f", in {found.passages} passages" if found.passages > 1 else ""
    return (
        f"Aligned the score: it is played from {first:.1f} to {last:.1f} s{passages}, "
        f"at about {found.tempo:.0%} of its tempo."
    )


def _doubts(found: Alignment, notes: Sequence[Note]) -> list[str]:
    if not found.doubtful:
        return []
    if all(note.drum for note in notes):
        return ["a score of drums alone is hard to align; check its times"]
    return [
        "the score does not match the recording: it may be of another piece, in a key beyond "
        "transpose=, or of too few of the instruments"
    ]


def _too_late(late: int, count: int, seconds: float) -> InputError:
    return InputError(
        f"{late} of the score's {count} notes start after the recording's {seconds:.1f} s; "
        "give their times in seconds from its beginning"
    )
