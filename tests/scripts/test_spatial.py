"""A quick run of the programs on spatial separation."""

import re

import numpy as np
import pytest
from PIL import Image

from tests.rooms import talkers

pytest.importorskip("pyroomacoustics")

from scripts.benchmarks.spatial import __main__ as benchmark
from scripts.benchmarks.spatial import peers, scenes
from scripts.examples import talkers_picture

VOICES = list(talkers(4, 1, rate=scenes.RATE).double().numpy())


def test_the_benchmark_scores_every_method(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(scenes, "_voices", lambda *_: VOICES)
    monkeypatch.setattr(scenes, "_SPEECH_ROOMS", scenes._SPEECH_ROOMS[:1])
    monkeypatch.setattr(peers, "_ITERATIONS", 2)
    benchmark.main([str(tmp_path), "--sets", "speech", "--cache", str(tmp_path)])
    means = capsys.readouterr().out.partition("MEAN")[2]
    gains = [float(gain) for gain in re.findall(r"(\S+) dB", means)]
    assert len(gains) == len(benchmark.METHODS)
    assert np.isfinite(gains).all()
    assert gains[0] > 8


def test_the_picture(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(talkers_picture, "synthetic_voice", lambda _, index: VOICES[index])
    talkers_picture.main([str(tmp_path / "talkers.png")])
    assert capsys.readouterr().out.count(" dB") == 2
    assert len(Image.open(tmp_path / "talkers.png").getcolors()) > 10
