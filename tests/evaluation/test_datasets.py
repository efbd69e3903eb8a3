import shutil
import sys

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.audio.test_containers import RATE, chirps, muxed
from tests.corpus.helpers import table
from tfnmf import InputError
from tfnmf.cli import main
from tfnmf.evaluation import measures, tables
from tfnmf.evaluation.datasets import named_tracks
from tfnmf.evaluation.mixtures import load_note
from tfnmf.evaluation.sums import find_sums
from tfnmf.separation import Track, find_tracks

A, B, C, D = chirps(0.3, 4).T / 2
MUSDB = {"drums": A, "bass": B, "other": C, "vocals": D}
ALL = A + B + C + D
METADATA = """
stems:
  S00: {inst_class: Guitar, audio_rendered: true}
  S01: {inst_class: Strings (continued), audio_rendered: true}
  S02: {inst_class: Bass, audio_rendered: false}
  S03: {inst_class: Guitar, audio_rendered: true}
"""


def save(folder, files):
    for name, audio in files.items():
        path = folder / f"{name}{'.wav' * ('.' not in name)}"
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, audio, RATE)
    return folder


def assert_stems(track, stems, error=1e-4):
    assert set(track.stems) == set(stems)
    for name, audio in stems.items():
        assert np.std(track.stems[name][0].numpy() - audio) < error
    assert np.std(track.mixture[0].numpy() - sum(stems.values())) < 2 * error


@pytest.mark.parametrize(
    "files",
    [
        MUSDB | {"mixture": ALL},
        MUSDB | {"Mix": ALL},
        MUSDB | {"mixture": ALL, "accompaniment": A + B + C, "linear_mixture": ALL},
        MUSDB | {"accompaniment": A + B + C},
        {f"Stem_{n}": audio for n, audio in enumerate([ALL, A, B, C, D])},
        {"song_MIX": ALL} | {f"song_STEMS/{name}": audio for name, audio in MUSDB.items()},
        MUSDB | {"mixture": ALL, "stems/estimate": A, "stems/another": B},
    ],
)
def test_folders_of_the_same_song(tmp_path, files):
    save(tmp_path / "test/song", files)
    assert find_tracks(tmp_path) == [tmp_path / "test/song"]
    track = Track.load(tmp_path / "test/song")
    assert_stems(track, MUSDB)
    assert not track.warnings


def test_a_sum_of_any_name_is_not_a_source(tmp_path):
    track = Track.load(save(tmp_path, MUSDB | {"final": 0.8 * ALL, "rhythm": A + B}))
    assert_stems(track, MUSDB)
    assert len(track.warnings) == 2
    assert any(text.startswith("final.wav is the sum of ") for text in track.warnings)


def test_an_accompaniment_is_a_source_beside_the_voice_alone(tmp_path):
    stems = {"accompaniment": A + B, "vocals": D / 20}
    assert_stems(Track.load(save(tmp_path, stems | {"full": A + B + D / 20})), stems)


@given(st.lists(st.floats(0.03, 1), min_size=2, max_size=6), st.data())
def test_planted_sums_are_found_and_nothing_else(levels, data):
    noise = torch.randn(len(levels), 1, 2000, generator=torch.Generator().manual_seed(0))
    files = {f"source {n}": level * noise[n] for n, level in enumerate(levels)}
    subsets = st.sets(st.sampled_from(list(files)), min_size=2)
    for number, names in enumerate(data.draw(st.lists(subsets, max_size=3))):
        files[f"sum {number}"] = data.draw(st.floats(0.3, 2)) * sum(map(files.get, sorted(names)))
    shuffled = dict(data.draw(st.permutations(list(files.items()))))
    assert set(find_sums(shuffled)) == {name for name in files if name.startswith("sum")}


def test_stem_files(tmp_path):
    streams = [x[:, None] for x in (ALL, A, B, C, D)]
    (tmp_path / "a.stem.mp4").write_bytes(muxed("mp4", "aac", streams))
    save(tmp_path, {"test/b.stem.wav": np.repeat(np.hstack(streams), 2, 1)})
    tracks = named_tracks(tmp_path)
    assert list(tracks.values()) == [tmp_path / "a", tmp_path / "test/b"]
    for path in tracks:
        assert find_tracks(path) == [path]
        assert_stems(track := Track.load(path), MUSDB, 0.02)
        assert not track.warnings


@pytest.mark.parametrize("mix", [{"mix.flac": A + B + C}, {}])
def test_slakh(tmp_path, mix):
    stems = {"stems/S00.flac": A, "stems/S01.flac": B, "stems/S03.flac": C}
    folder = save(tmp_path / "train/Track00001", mix | stems)
    (folder / "metadata.yaml").write_text(METADATA)
    assert find_tracks(tmp_path) == [folder]
    assert_stems(Track.load(folder), {"guitar": A, "strings_continued": B, "guitar_2": C})
    (folder / "metadata.yaml").write_text("stems: [")
    with pytest.raises(InputError, match=r"metadata\.yaml does not describe"):
        Track.load(folder)


def by_source(folder, sources):
    return save(folder, {f"{name}/19-{n}": x for name, x in sources.items() for n in range(2)})


@pytest.mark.parametrize(
    ("mixtures", "stems"),
    [
        ({"mix": A + B}, {"s1": A, "s2": B}),
        ({"mix_clean": A + B + C, "noise": D}, {"s1": A, "s2": B, "s3": C}),
        ({}, {"s1": A, "s2": B}),
        ({"mixture": ALL}, MUSDB),
        (
            {"mix_both_reverb": A + B + C, "s1_anechoic": D},
            {"s1_reverb": A, "s2_reverb": B, "noise": C},
        ),
    ],
)
def test_a_folder_for_each_source(tmp_path, mixtures, stems):
    tracks = named_tracks(by_source(tmp_path / "wav8k/min/tt", mixtures | stems).parent)
    assert list(tracks.values()) == [tmp_path / f"wav8k/min/tt/19-{n}" for n in range(2)]
    assert_stems(Track.load(next(iter(tracks))), stems)


def test_librimixs_kinds_of_mixture(tmp_path):
    mixtures = {"mix_clean": A + B, "mix_both": A + B + C, "mix_single": A + C}
    by_source(tmp_path, mixtures | {"s1": A, "s2": B, "noise": C})
    with pytest.warns(UserWarning, match="scoring mix_clean. To score mix_both or mix_single"):
        first, second = find_tracks(tmp_path)
    assert_stems(Track.load(first), {"s1": A, "s2": B})
    assert_stems(Track.load(find_tracks(tmp_path / "mix_both")[0]), {"s1": A, "s2": B, "noise": C})
    assert_stems(Track.load(find_tracks(tmp_path / "mix_single")[0]), {"s1": A, "noise": C})
    (tmp_path / "s2" / second.name).unlink()
    with pytest.raises(InputError, match=r"s2/ has no 19-1\.wav"):
        Track.load(second)


def test_evaluate_scores_each_utterance_and_redoes_a_changed_one(tmp_path, capsys):
    by_source(tmp_path / "set", {"mix": A + B, "s1": A, "s2": B})
    call = ["evaluate", f"{tmp_path}/set", f"output={tmp_path}/out", "evaluate.measures=[si_sdr]"]
    call += ["fit.n_iter=5", "evaluate.grouping=oracle"]
    assert main(call) == 0
    scored = [(row["track"], row["source"]) for row in table(tmp_path / "out/scores.csv")]
    assert scored == [(f"19-{n}", source) for n in range(2) for source in ("s1", "s2")]
    save(tmp_path / "set", {"s2/19-1": B})
    assert main(call) == 0
    assert "2 of 2 tracks scored (1 by an earlier run)" in capsys.readouterr().out


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="importing museval needs the ffmpeg program")
@pytest.mark.parametrize("equal_channels", [False, True])
def test_musevals_sdr_is_the_median_over_seconds_that_sound(equal_channels):
    true, error = torch.randn(2, 2, 1, 8000, generator=torch.Generator().manual_seed(0)).double()
    if equal_channels:
        true, error = true.expand(2, 2, -1).clone(), error.expand(2, 2, -1)
    true[1, :, :2000] = 0
    error = error * torch.tensor([1, 0.01, 0.1, 0.5]).repeat_interleave(2000)
    sdr, *others = measures.bss_eval_v4(true, true + error, 2000)
    expected = (
        20
        * (true[..., 4000:6000].norm(dim=(1, 2)) / error[..., 4000:6000].norm(dim=(1, 2))).log10()
    )
    torch.testing.assert_close(sdr, expected, atol=1e-3, rtol=0)
    assert torch.stack(others).isfinite().all()


def test_museval_is_summarized_as_published_and_names_its_extra(monkeypatch):
    found = [("a", 1.0), ("a", 2.0), ("a", 9.0), ("b", 6.0)]
    rows = [{"grouping": "blind", "source": name, "museval_sdr": x, "sdr": x} for name, x in found]
    summary = tables.means(rows, ["museval_sdr", "sdr"])
    assert [(row["museval_sdr"], row["sdr"]) for row in summary] == [(2, 4), (6, 6), (4, 4.5)]
    monkeypatch.setitem(sys.modules, "museval", None)
    with pytest.raises(InputError, match=r"tfnmf\[museval\]"):
        measures.museval_metrics()


def test_tracks_that_are_called_s1_and_s2(tmp_path):
    for name in ("s1", "s2"):
        save(tmp_path / name, MUSDB)
    assert find_tracks(tmp_path) == [tmp_path / "s1", tmp_path / "s2"]


def test_a_note_whose_channels_cancel_is_not_silent(tmp_path):
    save(tmp_path, {"opposite": np.stack([A, -A], 1), "plain": A})
    opposite, plain = (load_note(tmp_path / f"{x}.wav", RATE) for x in ("opposite", "plain"))
    torch.testing.assert_close(opposite.abs(), plain.abs(), atol=1e-4, rtol=0)
