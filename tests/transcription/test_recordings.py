"""Floors on real performances, a little below what is measured."""

import pytest

from tests.transcription.music import f1
from tfnmf import load_audio, transcribe
from tfnmf.evaluation.transcriptions import read_true_notes, score_hits


def both(shared, name, **keywords):
    if not (path := shared / "transcription" / f"{name}.flac").exists():
        pytest.skip("needs ../shared/transcription, which the project does not ship")
    return read_true_notes(path.with_suffix(".csv")), transcribe(*load_audio(path), **keywords)


@pytest.mark.parametrize(
    ("name", "instrument", "onsets", "notes"),
    [
        ("piano/maps_grieg_butterfly", None, 0.9, 0.55),
        ("ensemble/trios_lussier", None, 0.67, 0.2),
        ("guitar/guitarset_bossa_comp", "guitar", 0.82, 0.55),
        ("solo/trios_lussier_bassoon", "solo", 0.88, 0.7),
    ],
)
def test_notes(shared, name, instrument, onsets, notes):
    pair = both(shared, name, instrument=instrument)
    assert f1(*pair) > onsets
    assert f1(*pair, "note") > notes


@pytest.mark.parametrize(
    ("name", "played"),
    [("drums/mdb_80srock", 2), ("drums/mdb_country1", 2), ("drums_mix/mdb_rock", 3)],
)
def test_drums(shared, name, played):
    scores = score_hits(*both(shared, name, instrument="drums"))
    assert len(scores) == played
    assert min(score["onset_f1"] for score in scores) > 0.8
