import shutil

import numpy as np
import pytest
import soundfile
import torch

from tfnmf import InputError
from tfnmf.evaluation.mixtures import note_sequence
from tfnmf.separation import MixtureMaker, Track, find_tracks


def made(folder, **settings):
    return [stems for _, stems in MixtureMaker(**{"seconds": 1} | settings).make(folder)]


def same(first, second):
    return list(first) == list(second) and all(torch.equal(first[k], second[k]) for k in first)


@pytest.mark.parametrize("kind", ["melodies", "notes"])
def test_a_track_depends_on_the_seed_and_its_number_alone(recordings, tmp_path, kind):
    copy = shutil.copytree(recordings, tmp_path / "elsewhere")
    for litter in ("._flute_A4.flac", "cover.png"):
        (copy / "notes" / "flute" / litter).write_text("not audio")
    few, many = made(recordings, kind=kind, tracks=2), made(copy, kind=kind, tracks=3)
    assert all(map(same, few, many))
    assert not same(*few)
    assert not any(map(same, few, made(recordings, kind=kind, tracks=2, seed=1)))


def test_every_pair_comes_before_any_comes_again(recordings):
    names = ("cello", "flute", "piano", "violin")
    casts = [tuple(stems) for stems in made(recordings, tracks=12, instruments=names)]
    assert len(set(casts[:6])) == len(set(casts[6:])) == 6
    assert set(sum(casts, ())) == set(names)


def test_a_written_set_reads_back_with_equally_loud_stems(recordings, tmp_path):
    maker = MixtureMaker(tracks=2, drums=1, seconds=1, sample_rate=8000, stereo=True)
    assert maker.write(recordings, tmp_path / "set") == find_tracks(tmp_path / "set")
    track = Track.load(tmp_path / "set" / "001")
    stems = torch.stack(list(track.stems.values()))
    assert (stems.shape, track.sample_rate, track.warnings) == ((3, 2, 8000), 8000, [])
    assert "drums" in track.stems
    torch.testing.assert_close(stems.sum(0), track.mixture)
    torch.testing.assert_close(stems.square().sum((1, 2)), torch.full((3,), 8000 * 0.05**2))
    assert stems[:, 0].square().sum(1).std() > 0.1


def test_notes_come_alone_then_in_pairs_then_together():
    sounding = note_sequence([torch.ones(100)] * 3, 1, 100).view(3, 7, 100).any(-1)
    assert ["".join(map(str, row)) for row in sounding.int().tolist()] == [
        "1001101",
        "0101011",
        "0010111",
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"instruments": ["flute", "chello"]}, "cello"),
        ({"sources": 7}, "7 sources need as many instruments"),
        ({"kind": "notes", "drums": 4}, "has 3 sounds"),
        ({"kind": "chords"}, "melodies"),
        ({"drums": 2}, "0 or 1"),
        ({"seconds": 1e9}, "600"),
        ({"tracks": 0}, "tracks"),
    ],
)
def test_an_impossible_set_is_refused(recordings, tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        MixtureMaker(**settings).write(recordings, tmp_path / "set")
    assert not (tmp_path / "set").exists()


def test_a_bad_note_is_named_before_anything_is_written(recordings, tmp_path):
    copy = shutil.copytree(recordings, tmp_path / "notes")
    for instrument in ("cello", "violin"):
        soundfile.write(bad := copy / "notes" / instrument / "rest.wav", np.zeros(99), 8000)
        with pytest.raises(InputError, match=r"rest\.wav is silent"):
            MixtureMaker(tracks=15, seconds=0.2).write(copy, tmp_path / "set")
        assert not (tmp_path / "set").exists()
        bad.unlink()
