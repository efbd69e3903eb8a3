"""Scores that lack a player, are in another key, or give one player several parts."""

import os
from dataclasses import replace
from functools import cache

import pytest
import soundfile
import torch

from tests.cli.conftest import tfnmf  # noqa: F401
from tests.music.test_alignment import perform, score
from tests.recordings import RATE
from tests.separation.helpers import drums, snr
from tfnmf import InputError, load_audio, separate
from tfnmf.music import read_score
from tfnmf.music.placement import Placement
from tfnmf.music.transposition import transpose

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NOTES = score(seconds=6)
VIOLIN = [note for note in NOTES if note.source == "violin"]
HANDS = [replace(x, source=x.source if x in VIOLIN else "LR"[x.pitch > 54]) for x in NOTES]


@cache
def duet():
    return perform(NOTES)


@cache
def stems_by_the_right_score():
    return separate(duet().sum(0), RATE, score=NOTES, free=0, transpose=0)


def test_a_complete_score_keeps_its_stems():
    right = stems_by_the_right_score()
    assert torch.equal(separate(duet().sum(0), RATE, score=NOTES), right)
    *stems, rest = separate(duet().sum(0), RATE, score=NOTES, free="auto")
    played = slice(6 * RATE)  # All stems share the hiss after the last note.
    torch.testing.assert_close(torch.stack(stems)[:, played], right[:, played])
    assert rest[played].norm() < 1e-6 * right.norm()


def test_a_missing_player_is_a_warning_or_a_last_stem():
    audio, guitar = duet().sum(0), [note for note in NOTES if note not in VIOLIN]
    with pytest.warns(UserWarning, match='free="auto"'):
        assert len(separate(audio, RATE, score=guitar)) == 1
    assert len(separate(audio, RATE, score=guitar, free=0)) == 1
    stems = separate(audio, RATE, score=guitar, free="auto")
    assert torch.equal(stems, separate(audio, RATE, score=guitar, free=16))
    assert snr(duet().flip(0), stems).min() > 10
    assert not torch.equal(stems, separate(audio, RATE, score=guitar, free=16, seed=1))


def test_missing_drums_are_noticed():
    audio, hits = duet().sum(0)[: 6 * RATE], drums(6)
    with pytest.warns(UserWarning, match='free="auto"'):
        separate(audio + hits * (0.7 * audio.norm() / hits.norm()), RATE, score=NOTES)


def test_another_key_gives_the_same_stems():
    with pytest.warns(UserWarning, match="guitar 12 semitones down"):
        stems = separate(duet().sum(0), RATE, score=transpose(NOTES, {"guitar": 12}))
    assert torch.equal(stems, stems_by_the_right_score())


def test_a_stem_for_each_pitch_keeps_its_place():
    rows = [(x.pitch, x.start, x.end) for x in VIOLIN]
    with pytest.warns(UserWarning, match="the score 2 semitones down"):
        stems = separate(duet()[0], RATE, score=[(pitch + 2, *times) for pitch, *times in rows])
    assert torch.equal(stems, separate(duet()[0], RATE, score=rows))


def test_merged_parts_are_one_player():
    stems = separate(duet().sum(0), RATE, score=HANDS, parts={"guitar": ["l", "r"]})
    assert torch.equal(stems, stems_by_the_right_score())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transpose": -1}, "transpose"),
        ({"transpose": 99}, "transpose"),
        ({"free": "some"}, "free"),
        ({"free": "if_needed"}, "use free=auto"),
        ({"parts": {"a": ["viola"]}}, "did you mean violin"),
        ({"parts": {"rest": ["violin"]}, "free": "auto"}, "choose another name"),
        ({"score": None, "sources": 2, "parts": {"a": ["b"]}}, "give one with score="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        separate(torch.ones(RATE), RATE, **{"score": NOTES} | options)


def test_the_command_adds_a_rest_unasked_and_resumes(tfnmf):  # noqa: F811
    soundfile.write("duet.wav", duet().sum(0), RATE, "FLOAT")
    for name, notes in {"own": transpose(VIOLIN, {"violin": 2}), "hands": HANDS}.items():
        with open(f"{name}.csv", "w") as file:
            file.write(Placement(notes, 0, [], []).table())

    def stems(name, *words):
        call = "separate", "duet.wav", f"score={name}.csv", f"output={name}", "report=false"
        ran = tfnmf(*call, *words)
        assert "warning" not in ran.err
        found = sorted(x for x in os.listdir(f"{name}/duet.wav") if x.endswith(".wav"))
        return found, ran.out + ran.err

    found, said = stems("own")
    assert found == ["rest.wav", "violin.wav"]
    assert "2 semitones down" in said
    assert "does not explain" in said
    written = os.stat("own/duet.wav/rest.wav").st_mtime_ns
    stems("own")
    assert os.stat("own/duet.wav/rest.wav").st_mtime_ns == written
    tfnmf("render", "own/duet.wav.safetensors", "output=again")
    for _ in range(2):
        assert stems("hands", "parts.guitar=[L,R]")[0] == ["guitar.wav", "violin.wav"]


@pytest.mark.parametrize(
    ("piece", "absent"),
    [("mozart", ""), ("brahms", ""), ("brahms", "violin"), ("lussier", "trumpet")],
)
def test_real_players_are_missed_only_if_absent(shared, piece, absent, recwarn):
    folder = shared / f"multitrack/chamber/trios_{piece}"
    if not folder.is_dir():
        pytest.skip("needs ../shared/multitrack, which the project does not ship")
    audio = sum(load_audio(path, 11025)[0] for path in folder.glob("*.flac"))
    notes = [note for note in read_score(folder / "score.mid") if note.source != absent]
    separate(audio, 11025, score=notes, n_iter=0)
    assert ['free="auto"' in str(x.message) for x in recwarn] == [True] * bool(absent)
