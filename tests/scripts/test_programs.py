"""A quick run of each program that has no test of its own, with every fit cut short."""

import re
import time
from dataclasses import replace
from importlib import import_module
from itertools import islice

import pytest
import soundfile
from PIL import Image

from scripts.benchmarks import corpus, routes, separation, songs, tune_grouping
from scripts.examples import demo_picture
from tests.corpus.helpers import ROOT
from tests.recordings import note
from tests.separation.helpers import band, drums, singer
from tfnmf import cli
from tfnmf.engine import model
from tfnmf.separation import grouping

# The words after `python -m scripts.`, and a pattern for what they print.
RUNS = {
    "benchmarks.archives {audio}/music tar --clips=2 --repeats=1 --work={tmp}": r"tar .* \d+ MB",
    "benchmarks.models {audio} arma": r"jaw harp, \d+ frames: ARMA \d",
    "benchmarks.speed.__main__ {audio}/song.flac --only defaults --rounds=1": (
        r"KL \| [\d.]+× .*% .*IS \| .*Frobenius \| "
    ),
    "benchmarks.release {root} {audio}/song.flac --only nmf --rounds=1": r"nmf .* 1\.000 \| 1\.000",
    "benchmarks.pipeline {audio} --clips=2": r"without the STFT: \d",
    "benchmarks.rows --rows=10 whole": r"all rows: \d.*FactorDataset of 10 rows",
    "benchmarks.stems {audio}/song.flac --only song --seconds=1 --rounds=1": r"song.* \d+ MB",
    "benchmarks.transformer {audio}/song.flac --rounds=1 --seconds=0.5": r"digits.*KL.*as fast",
    "examples.guides {tmp}": r"SI-SDR from -?\d",
}


@pytest.fixture(autouse=True)
def _hurried(monkeypatch):
    fit_batch = model.fit_batch

    def briefly(kind, batch, options, *others):
        short = replace(options, n_iter=min(options.n_iter, 2), start="random", updates="plain")
        return fit_batch(kind, batch, short, *others)

    monkeypatch.setattr(model, "fit_batch", briefly)
    monkeypatch.setattr(time, "sleep", lambda seconds, sleep=time.sleep: sleep(min(seconds, 0.01)))


@pytest.mark.parametrize("line", RUNS, ids=lambda line: line.split()[0])
def test_a_program_prints_its_figures(line, audio, tmp_path, capsys):
    name, *words = (word.format(audio=audio, tmp=tmp_path, root=ROOT) for word in line.split())
    assert not import_module(f"scripts.{name}").main(words)
    printed = capsys.readouterr().out
    assert re.search(RUNS[line], printed, re.S), printed
    assert not re.search(r"\bnan\b", printed)


def test_the_readmes_picture_is_drawn(audio, tmp_path):
    import_module("scripts.examples.readme_picture").main([str(audio), str(tmp_path / "arma.png")])
    assert (tmp_path / "arma.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("section", ["blind", "noise"])
def test_the_separation_benchmark(section, audio, capsys, monkeypatch):
    whole, first_track = separation.SECTIONS[section], 4 if section == "blind" else 2
    monkeypatch.setitem(separation.SECTIONS, section, lambda *x: islice(whole(*x), first_track))
    monkeypatch.setattr(separation, "scikit_learn", lambda *_: 0.0)
    separation.main([str(audio), section, "--tuning"])
    assert re.search(r"^\S.*( +-?\d+\.\d\d){4} +[12]$", capsys.readouterr().out, re.M)


@pytest.fixture
def one_song(tmp_path):
    (tmp_path / "song").mkdir()
    for name, stem in {"vocals": singer()[0], "drums": drums(), "other": band()}.items():
        soundfile.write(tmp_path / "song" / f"{name}.wav", stem[:32000], 16000)
    return str(tmp_path)


def test_the_routes_benchmark(one_song, capsys):
    routes.main([one_song])
    means = r", 1 of \w+: tfnmf (\S+),.* scikit-learn (\S+), ideal mask (\S+)"
    printed = capsys.readouterr().out
    for route in ("blind", "dictionaries"):
        ours, peer, ideal = map(float, re.search(route + means, printed).groups())
        assert ideal > max(ours, peer)


@pytest.mark.parametrize("words", ["lead --crossed", "harmonic_percussive --as-mixed"])
def test_the_songs_benchmark(words, one_song, capsys):
    songs.main([one_song, *words.split(), "--only", "tfnmf", "ideal", "REPET", "HPSS 46"])
    ours, peer, ideal = map(float, capsys.readouterr().out.rpartition("mean")[2].split())
    assert ideal > max(ours, peer)


def test_tuning_prints_a_weight_for_every_cue(audio, capsys, monkeypatch):
    monkeypatch.undo()  # Components must have parted, or there is nothing to learn from.
    monkeypatch.setattr(tune_grouping, "TRACKS", {})
    monkeypatch.setattr(tune_grouping, "STEREO_TRACKS", 1)
    tune_grouping.main([str(audio)])
    weights = capsys.readouterr().out.partition("grouping:")[2]
    assert set(re.findall(r"'(\w+)': -?\d", weights)) == set(grouping.WEIGHTS)


def test_the_demos_picture(tmp_path, capsys):
    demo_picture.main([str(tmp_path / "demo.png")])
    assert capsys.readouterr().out.count("SI-SDR") == 4
    assert len(Image.open(tmp_path / "demo.png").getcolors()) > 10


def test_the_corpus_benchmark(audio, capsys, monkeypatch):
    def in_this_process(*words):
        assert cli.main([*map(str, words[2:]), "runner.workers=1", "quiet=true"]) == 0
        return corpus.Timing(1.0, 0.0, "")

    monkeypatch.setattr(corpus, "timed", in_this_process)
    corpus.main([str(audio / "drums"), "scale", "--clips=1"])
    assert re.search(r"10 clips, .* an hour of audio.*\nthe same again", capsys.readouterr().out)


def test_the_spatial_benchmark(tmp_path, capsys, monkeypatch):
    pytest.importorskip("pyroomacoustics")
    spatial = import_module("scripts.benchmarks.spatial.__main__")
    notes = [note("cello", 48), note("flute", 76)]
    images = import_module("scripts.benchmarks.spatial.scenes").in_room(notes, 2, 0.1, 0.15, [0])
    monkeypatch.setitem(spatial.SETS, "speech", lambda folder: [("two notes", images)])
    spatial.main([str(tmp_path), "--sets=speech", "--methods", "spatial", "plain"])
    assert re.search(r"MEAN of speech( +-?[\d.]+ dB +[\d.]+ s){2}", capsys.readouterr().out)
