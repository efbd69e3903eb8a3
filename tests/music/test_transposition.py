from dataclasses import replace
from functools import cache

import pytest
import soxr

from tests.music.test_alignment import RUBATO, perform, score, timed
from tests.recordings import RATE
from tfnmf.music import Note
from tfnmf.music.features import ANALYSIS
from tfnmf.music.placement import describe_shifts, place
from tfnmf.music.transposition import transpose

PLAYED = timed(score(), *RUBATO)


@cache
def magnitudes():
    audio = soxr.resample(perform(PLAYED).sum(0).numpy(), RATE, ANALYSIS.sample_rate)
    spectrogram = ANALYSIS(audio).T.numpy()
    return spectrogram / spectrogram.max()


@pytest.mark.parametrize(
    ("notes", "violin", "guitar"),
    [
        (PLAYED, 0, 0),
        (PLAYED, 0, -12),
        (PLAYED, 5, -2),
        (score(), 0, 0),
        (score(), -5, -5),
        (score(), 3, -9),
    ],
    ids=["right", "an octave", "two keys", "unaligned", "unaligned capo", "unaligned two keys"],
)
def test_each_parts_shift_is_found(notes, violin, guitar):
    found = place(
        transpose(notes, {"violin": -violin, "guitar": -guitar}), magnitudes(), "auto", 12
    )
    assert (found.shifts, found.warnings) == ({"violin": violin, "guitar": guitar}, [])
    assert abs(found.tuning) < 0.1
    for note, played in zip(found.notes, PLAYED, strict=True):
        assert (note.pitch, note.start) == pytest.approx((played.pitch, played.start), abs=0.1)


@pytest.mark.parametrize("limit", [0, 4])
def test_no_part_moves_beyond_the_limit(limit):
    found = place(transpose(PLAYED, {"violin": 4, "guitar": 7}), magnitudes(), False, limit)
    assert found.shifts["violin"] == -limit
    assert abs(found.shifts["guitar"]) <= limit


def test_no_key_makes_another_piece_match():
    assert "another piece" in place(score(3), magnitudes(), "auto", 12).warnings[0]


def test_drums_and_notes_at_the_edge_stay():
    notes = [Note(60, 0, 1, "a"), Note(38, 0, 1, "a", drum=True), Note(127, 0, 1, "a")]
    assert transpose(notes, {"a": 2}) == [replace(notes[0], pitch=62), *notes[1:]]


def test_what_is_said():
    assert describe_shifts({"a": 0}) == ""
    assert "the score 1 semitone up" in describe_shifts({"a": 1, "b": 1})
    assert describe_shifts({"a": 0, "horn": -7}).endswith(": horn 7 semitones down.")
