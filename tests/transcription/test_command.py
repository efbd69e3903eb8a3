import shutil
import zipfile
from pathlib import Path

import numpy as np
import pretty_midi
import pytest
import soundfile

from tests.corpus.helpers import table
from tests.gpu.standin import standing_in
from tests.transcription.music import DRUM_RATE, MELODY, PIECE, RATE, beat, f1, play
from tfnmf import corpus, load_audio, transcribe
from tfnmf.corpus.jobs.transcribe import NoteRequest, Transcribe
from tfnmf.music import Note, read_score
from tfnmf.music.writing import write_midi, write_note_table

BRIEF = "report=false"


@pytest.fixture(autouse=True)
def _takes(tfnmf):
    Path("takes").mkdir()
    for name, notes in (("piece", PIECE), ("melody", MELODY)):
        soundfile.write(f"takes/{name}.wav", play(notes), RATE)
    write_midi("takes/piece.mid", PIECE)
    write_note_table("takes/melody.csv", MELODY)
    soundfile.write("beat.wav", beat()[0], DRUM_RATE)


def rows(notes):
    return np.array(sorted((n.start, n.pitch, n.end, n.velocity) for n in notes))


@pytest.mark.parametrize(
    ("name", "instrument"), [("takes/piece.wav", "guitar"), ("beat.wav", "drums")]
)
def test_the_files_hold_the_notes_that_python_gives(tfnmf, name, instrument):
    said = tfnmf("transcribe", name, "output=out", f"instrument={instrument}", BRIEF).out
    expected, folder = (
        transcribe(*load_audio(name), instrument=instrument),
        Path("out", Path(name).name),
    )
    assert f"{len(expected)} notes in {folder}/notes.mid" in said
    (track,) = pretty_midi.PrettyMIDI(str(folder / "notes.mid")).instruments
    assert (track.is_drum, track.program) == ((True, 0) if instrument == "drums" else (False, 25))
    np.testing.assert_allclose(rows(track.notes), rows(expected), atol=1e-3)
    assert list(read_score(folder / "notes.csv")) == expected


def test_a_key_that_is_struck_again_at_its_end_gives_two_notes():
    notes = [Note(60, 7200.001, 7200.5, velocity=1), Note(60, 7200.5, 7200.9, velocity=127)]
    write_midi("long.mid", notes)
    np.testing.assert_allclose(rows(read_score("long.mid")), rows(notes), atol=1e-3, rtol=0)
    assert len(pretty_midi.PrettyMIDI("long.mid").instruments[0].notes) == 2


def test_the_table_separates_the_recording(tfnmf):
    tfnmf("transcribe", "takes/melody.wav", "output=out", BRIEF)
    tfnmf("separate", "takes/melody.wav", "score=out/melody.wav/notes.csv", "output=stems", BRIEF)
    assert {x.stem for x in Path("stems/melody.wav").glob("*.wav")} == {x.stem for x in MELODY}


def test_a_corpus_shards_resumes_and_isolates_bad_files(tfnmf):
    Path("takes/broken.wav").write_bytes(b"RIFF nonsense")
    soundfile.write("takes/huge.wav", 1e30 * play(PIECE), RATE, "FLOAT")
    soundfile.write("takes/silent.wav", np.zeros(3 * RATE), RATE)
    first = corpus.transcribe("takes", "out", instrument="piano", shard=(0, 2), report=False)
    printed = tfnmf("transcribe", "takes", "output=out", status=1)
    assert (
        f"3 ok ({len(first.rows) - len(first.failed)} from an earlier run), 2 failed" in printed.out
    )
    index = {Path(row["path"]).stem: row for row in table("out/index.csv")}
    assert [index[x]["notes"] for x in ("piece", "melody", "silent")] == ["9", "6", "0"]
    assert "too large" in index["huge"]["error"]
    assert "silent" in index["silent"]["warning"].partition(": ")[2]
    assert pretty_midi.PrettyMIDI("out/silent.wav/notes.mid").instruments == []
    assert (
        "instrument" in tfnmf("transcribe", "takes", "output=out", "instrument=solo", status=2).err
    )


def test_archives_and_excerpts(tfnmf):
    with zipfile.ZipFile("takes.zip", "w") as archive:
        archive.write("takes/melody.wav", "a/melody.wav")
    tfnmf("transcribe", "takes.zip", "output=out", "start=0.96", "duration=0.82", BRIEF)
    (notes,) = map(read_score, Path("out").rglob("notes.mid"))
    assert f1([Note(73, 0.04, 0.4), Note(71, 0.44, 0.8)], notes) == 1


def test_a_corrected_table_is_never_lost(tfnmf):
    words = "transcribe", "takes/melody.wav", "output=out", BRIEF
    tfnmf(*words)
    (path := Path("out/melody.wav/notes.csv")).write_text("corrected")
    tfnmf(*words)
    assert path.read_text() == "corrected"
    assert "your edits are kept" in tfnmf(*words, "threshold=0.3", "overwrite=true").err
    assert [x.read_text() for x in path.parent.glob("notes.edited-*")] == ["corrected"]


def test_a_dictionary_is_known_by_its_recordings(tfnmf):
    Path("takes/keys").mkdir()
    soundfile.write("takes/keys/E4.wav", play(MELODY[:1]), RATE)
    assert "2 ok," in tfnmf("transcribe", "takes", "output=out", "dictionary=takes/keys", BRIEF).out
    shutil.move("takes/keys", "moved")
    assert "2 from an earlier" in tfnmf("transcribe", "takes", "output=out", "dictionary=moved").out
    soundfile.write("moved/G4.wav", play(MELODY[1:2]), RATE)
    assert (
        "dictionary" in tfnmf("transcribe", "takes", "output=out", "dictionary=moved", status=2).err
    )


def test_hours_need_no_more_memory_than_minutes(tfnmf):
    soundfile.write("hours.flac", np.zeros(7200 * 500, np.int16), 500)
    job = Transcribe(NoteRequest(), "hours.flac", Path("out").absolute())
    item = job.measure(job.found([])[1][0])
    assert item.seconds == 7200
    assert item.device_bytes < 3e8


@pytest.mark.parametrize("words", [["takes"], ["beat.wav", "instrument=drums"]])
def test_a_card_gives_the_same_notes(tfnmf, words):
    tfnmf("transcribe", *words, "output=cpu", BRIEF)
    with standing_in(10**9):
        assert "on cuda:0" in tfnmf("transcribe", *words, "output=gpu", BRIEF).err
    ours, theirs = (
        rows([n for x in Path(at).rglob("notes.csv") for n in read_score(x)])
        for at in ("gpu", "cpu")
    )
    np.testing.assert_allclose(ours, theirs, atol=0.002)


def test_evaluate_scores_against_midi_and_tables_and_follows_them(tfnmf):
    def scores():
        return {row["track"]: float(row["onset_recall"]) for row in table("out/scores.csv")}

    assert "onset_f1" in tfnmf("evaluate", "takes", "output=out", "transcribe=true").out
    assert scores() == {"melody.wav": 1, "piece.wav": 1}
    write_note_table("takes/melody.csv", [*MELODY, Note(30, 1, 2), Note(31, 1, 2)])
    assert "(1 by an earlier run)" in tfnmf("evaluate", "takes", "output=out").out
    assert scores() == {"melody.wav": 0.75, "piece.wav": 1}
    assert float(table("out/summary.csv")[0]["onset_recall"]) == 0.875


def test_evaluate_says_what_is_missing(tfnmf):
    words = "evaluate", "beat.wav", "output=out"
    assert "beat.mid" in tfnmf(*words, "transcribe=true", status=1).err
    write_midi("beat.mid", beat()[1])
    assert "instrument=drums" in tfnmf(*words, "transcribe=true", status=1).err
    assert "separations" in tfnmf(*words, "instrument=drums", "sources=2", status=2).err
    tfnmf(*words, "instrument=drums")
    assert [row["source"] for row in table("out/summary.csv")] == ["kick", "snare", "hihat", "all"]


def test_a_sweep_ranks_thresholds(tfnmf):
    tfnmf("evaluate", "takes", "output=out", "-m", "threshold=0.999,0.4", "rank_by=note_f1")
    assert {row["threshold"]: row["place"] for row in table("out/sweep.csv")} == {
        "0.4": "1",
        "0.999": "2",
    }
