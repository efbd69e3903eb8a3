from itertools import pairwise

import numpy as np
import pytest
import soundfile
import torch

from tests.transcription.music import MELODY, PIECE, RATE, f1, play
from tfnmf import InputError, transcribe
from tfnmf.evaluation.transcriptions import as_array
from tfnmf.music import Note
from tfnmf.task import Recording
from tfnmf.transcription import Transcriber, sections
from tfnmf.transcription.ends import Moments, likeliest_ends
from tfnmf.transcription.keys import pitch_in_name
from tfnmf.transcription.models import AdaptingNotes, FixedTemplates, fit_together
from tfnmf.transcription.templates import KEYS, note_templates

pytestmark = pytest.mark.filterwarnings("error")
CPU = torch.device("cpu")


def recording(audio):
    return Recording.of(torch.from_numpy(audio)[None], RATE)


@pytest.mark.parametrize("instrument", [None, "piano", "guitar"])
def test_planted_notes_are_found_with_their_ends(instrument):
    found = transcribe(play(PIECE), RATE, instrument=instrument)
    assert f1(PIECE, found) == 1
    assert f1(PIECE, found, "note") > 0.85
    assert found == sorted(found, key=lambda note: note.start)


def test_a_solo_has_one_note_at_a_time():
    assert f1(MELODY, transcribe(play(MELODY, decay=0), RATE, instrument="solo"), "note") == 1
    notes = transcribe(play(PIECE), RATE, instrument="solo", threshold=0.05)
    assert all(a.end <= b.start and b.start - a.start > 0.05 for a, b in pairwise(notes))


@pytest.mark.parametrize(
    ("audio", "rate"),
    [
        (play(PIECE, cents=40), RATE),
        (play(PIECE, cents=-40), RATE),
        (np.stack([play(PIECE), -play(PIECE)]), RATE),
        (np.stack([play(PIECE[::2], 3), play(PIECE[1::2], 3)]), RATE),
        (play(PIECE, rate=8000), 8000),
        (play(PIECE, rate=44100).astype(float), 44100),
        (1e-7 * play(PIECE), RATE),
        ((20000 * play(PIECE)).astype(np.int16), RATE),
    ],
    ids=["sharp", "flat", "opposite", "panned", "8 kHz", "44.1 kHz", "quiet", "integers"],
)
def test_awkward_audio_gives_the_same_notes(audio, rate):
    assert f1(PIECE, transcribe(audio, rate)) == 1


def test_half_a_second_is_enough():
    (note,) = transcribe(play([Note(57, 0, 0.5)], 0.5), RATE)
    assert (note.pitch, note.start) == (57, pytest.approx(0, abs=0.03))
    assert 0.4 < note.end <= 0.5


def test_velocity_follows_loudness():
    played = [Note(60, n + 0.2, n + 0.8, velocity=v) for n, v in enumerate((100, 50, 75, 100))]
    found = [note.velocity for note in transcribe(play(played), RATE)]
    assert found == pytest.approx([100, 50, 75, 100], abs=6)


def test_the_threshold_trades_missed_notes_against_false_ones():
    counts = [len(transcribe(play(PIECE), RATE, threshold=x)) for x in (0.001, 0.4, 0.99)]
    assert counts[0] > counts[1] > counts[2]


@pytest.mark.parametrize("instrument", [None, "solo", "drums"])
@pytest.mark.parametrize("samples", [1, 16000, 160000])
@pytest.mark.parametrize("slope", [None, 0, 1], ids=["silence", "white", "brown"])
def test_silence_and_noise_give_no_notes(instrument, samples, slope):
    spectrum = np.fft.rfft(np.random.default_rng(0).standard_normal(samples + 1))
    noise = np.fft.irfft(spectrum / (100 + np.arange(len(spectrum))) ** (slope or 0))[:samples]
    with pytest.warns(UserWarning, match="no notes were found" + ".*silent" * (slope is None)):
        assert transcribe(noise * (slope is not None), 32000, instrument=instrument) == []


def test_noise_after_the_music_gives_no_notes():
    noise = 0.05 * np.random.default_rng(0).standard_normal(6 * RATE)
    assert f1(PIECE, transcribe(np.r_[play(PIECE, 4), noise], RATE)) == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"instrument": "violin"}, "choose from piano, guitar, solo, drums"),
        ({"threshold": 40}, "between 0 and 1"),
        ({"threshold": "low"}, "between 0 and 1"),
        ({"dictionary": "absent"}, "not a folder"),
        ({"dictionary": 3}, "folder of recordings"),
        ({"audio": np.full(100, np.nan)}, "NaN"),
        ({"audio": 1e30 * play(MELODY)}, "too large"),
        ({"rate": 0}, "rate"),
    ],
)
def test_bad_arguments_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        transcribe(**{"audio": np.zeros(100), "rate": RATE} | keywords)


def test_a_batch_gives_each_recording_its_own_notes():
    recordings = [
        recording(x) for x in (play(PIECE), np.zeros(999, "f"), play(MELODY, 3.3, cents=30))
    ]
    together = Transcriber().transcribe(recordings)
    for one, found in zip(recordings, together, strict=True):
        (alone,) = Transcriber().transcribe([one])
        np.testing.assert_allclose(as_array(found.notes), as_array(alone.notes), atol=0.002)
    assert [found.tuning for found in together] == [0, 0, 0.3]


def test_sections_leave_no_seams(monkeypatch):
    """A note begins on each seam, a long one crosses two, and a faint hum fills the last."""
    monkeypatch.setattr(sections, "SECONDS", 6.0)
    monkeypatch.setattr(sections, "_SHORTEST_LAST", 4.0)
    notes = [Note(67 + n % 5, n / 2, n / 2 + 0.4) for n in range(1, 36)] + [Note(45, 4, 16.5)]
    audio = play(notes, 36, decay=0) + 1e-5 * play([Note(35, 0, 36)], 36, decay=0)
    widths = [x.V.shape[1] for x in sections.cut_sections(audio, Transcriber().bands, CPU)]
    assert widths == [450, 600, 600, 600, 600, 451]
    found = transcribe(audio, RATE)
    assert f1(notes, found) == 1
    assert [note.end for note in found if note.pitch == 45] == [pytest.approx(16.5, abs=0.15)]


def test_the_global_switches_change_nothing():
    expected = transcribe(play(PIECE), RATE)
    with torch.device("meta"), torch.autocast("cpu"):
        assert transcribe(play(PIECE), RATE) == expected


def test_the_activations_follow_the_plain_rule():
    random, W = np.random.default_rng(0), note_templates(0, True)
    V = (W @ random.random((96, 40)) ** 8).astype(float)
    H = np.tile(V.sum(0) / 96, (96, 1))
    for _ in range(5):
        H *= W.T @ (V * (W @ H) ** -1.5) / (W.T @ (W @ H) ** -0.5)
    ((_, found, _),) = fit_together(FixedTemplates(96, 5, beta=0.5), [V], [W], None, CPU)
    np.testing.assert_allclose(found, H, rtol=1e-3)


def test_a_key_that_is_played_learns_its_spectrum_and_the_others_keep_theirs():
    W, H = note_templates(0, False), np.zeros((96, 200))
    true = W[:, 40] * np.linspace(2, 0.2, len(W)) ** 2
    true, H[40] = true / true.sum(), 1
    ((found, _, _),) = fit_together(AdaptingNotes(), [np.outer(true, H[40])], [W], [H], CPU)
    assert abs(found[:, 40] - true).sum() < 0.05 * abs(W[:, 40] - true).sum()
    np.testing.assert_allclose(np.delete(found, 40, 1), np.delete(W, 40, 1), atol=1e-6)
    assert found[:, :KEYS].sum(0) == pytest.approx(1, abs=1e-5)


def test_an_end_lies_where_its_chances_gather():
    """One sharp chance of 0.3 early on loses to three of 0.2, 0.3 and 0.4 that lie together."""
    hazards = np.zeros(50)
    hazards[[5, 30, 31, 32]] = 0.3, 0.2, 0.3, 0.4
    moments = Moments(
        np.arange(100) // 50, np.tile(np.arange(50) / 50, 2), np.arange(100) % 50 == 49, {}
    )
    ends = likeliest_ends(moments, np.r_[hazards, np.zeros(50)], np.zeros(2))
    assert ends == pytest.approx([0.62, 0.98], abs=0.006)


@pytest.mark.parametrize(
    ("name", "pitch"),
    {
        "060": 60,
        "piano_021": 21,
        "C4": 60,
        "grand2_F#3": 54,
        "cello_Ds4": 63,
        "Piano.ff.Bb1": 34,
        "A0v10": 21,
        "MAPS_ISOL_NO_F_S0_M61_ENSTDkCl": 61,
        "take 2": None,
    }.items(),
)
def test_a_file_name_gives_its_pitch(name, pitch):
    assert pitch_in_name(name) == pitch


def write_keys(folder, pitches, shift=0, **timbre):
    for pitch in pitches:
        soundfile.write(
            folder / f"{pitch}.wav", play([Note(pitch + shift, 0.1, 0.7)], **timbre), RATE
        )


def test_a_dictionary_teaches_an_odd_timbre_and_other_keys_fall_back(tmp_path):
    bell = {"partials": {1: 1, 2.76: 1, 5.4: 0.7}}
    write_keys(tmp_path, {int(note.pitch) for note in MELODY}, **bell)
    low = Note(45, 2.8, 3.4)
    audio = play(MELODY, 3.6, **bell) + play([low], 3.6)
    assert f1([*MELODY, low], transcribe(audio, RATE)) < 0.8
    assert f1([*MELODY, low], transcribe(audio, RATE, dictionary=tmp_path)) == 1
    with pytest.raises(InputError, match="cannot be used for drums"):
        transcribe(audio, RATE, dictionary=tmp_path, instrument="drums")


@pytest.mark.parametrize(("shift", "word"), [(12, "above"), (-12, "below")])
def test_keys_in_the_wrong_octave_get_a_warning(tmp_path, shift, word):
    write_keys(tmp_path, (60, 64, 67), shift)
    with pytest.warns(UserWarning, match=f"an octave {word}"):
        Transcriber.of(dictionary=tmp_path)


def test_files_without_a_pitch_are_named(tmp_path):
    soundfile.write(tmp_path / "pedal.wav", play(MELODY), RATE)
    with pytest.raises(InputError, match="named by a pitch"):
        Transcriber.of(dictionary=tmp_path)
    write_keys(tmp_path, [60])
    with pytest.warns(UserWarning, match=r"left out: pedal\.wav"):
        Transcriber.of(dictionary=tmp_path)
