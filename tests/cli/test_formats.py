"""format=, as a user meets it. tests/audio/test_encoding.py has the codecs themselves."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.separation.helpers import RATE, duet, snr
from tfnmf import load, load_audio
from tfnmf.audio import AudioFile, save_audio, save_stems
from tfnmf.separation.plan import Plan

FACTORS, FOLDER = "out/mix.flac.safetensors", Path("out/mix.flac")
WORDS = ("separate", "mix.flac", "output=out", "sources=2", "fit.n_iter=3", "report=false")


@pytest.fixture
def mix(tfnmf):
    audio = duet(seconds=1).sum(0).float()[None]
    audio *= 0.5 / audio.abs().max()
    tags = [{"title": "Été", "artist": "Duo"}]
    save_stems(["mix.flac"], [audio[None]], RATE, format="flac", tags=tags)
    return audio


def forbid_fits(monkeypatch):
    monkeypatch.setattr(Plan, "fit", lambda *_, **__: pytest.fail("it was fitted again"))


def current_stems():
    names = load(FACTORS).info["stems"]
    return torch.stack([load_audio(FOLDER / name, RATE)[0][:, :RATE] for name in names])


def test_each_change_of_format_keeps_the_fit_and_the_earlier_stems(tfnmf, mix, monkeypatch):
    tfnmf(*WORDS)
    exact, first = current_stems(), (FOLDER / "source_1.wav").read_bytes()
    forbid_fits(monkeypatch)
    suffixes = {"wav16": "wav16.wav", "flac": "flac", "mp3": "mp3", "opus": "opus", "m4a": "m4a"}
    for format, suffix in suffixes.items():
        tfnmf(*WORDS, f"format={format}")
        assert load(FACTORS).info["stems"] == [f"source_{n}.{suffix}" for n in (1, 2)]
        assert snr(exact, current_stems()).min() > 15
        tags = AudioFile(FOLDER / f"source_2.{suffix}").tags()
        assert tags == {"title": "Été (source_2)", "artist": "Duo"}
    assert (FOLDER / "source_1.wav").read_bytes() == first
    assert len(list(FOLDER.iterdir())) == 12
    assert "1 from an earlier run" in tfnmf(*WORDS).out
    assert load(FACTORS).info["format"] == "m4a"


def test_a_new_fit_leaves_no_stems_of_the_old_one(tfnmf, mix):
    tfnmf(*WORDS, "format=flac")
    tfnmf(*WORDS, "format=wav16")
    tfnmf(*WORDS, "format=mp3", "fit.seed=1", "overwrite=true")
    assert sorted(path.name for path in FOLDER.iterdir()) == ["source_1.mp3", "source_2.mp3"]


def test_the_stems_of_format_1_are_converted(tfnmf, mix, monkeypatch):
    tfnmf(*WORDS)
    fit, exact = load(FACTORS), current_stems()
    info = {key: value for key, value in fit.info.items() if not key.startswith("format")}
    replace(fit, stem_settings=None, info=info).save(FACTORS)
    forbid_fits(monkeypatch)
    tfnmf(*WORDS, "format=flac")
    assert load(FACTORS).info["stems"] == ["source_1.flac", "source_2.flac"]
    assert snr(exact, current_stems()).min() > 90


def test_the_page_plays_the_new_stems(tfnmf, mix):
    tfnmf(*WORDS[:-1])
    tfnmf(*WORDS[:-1], "format=mp3")
    for page in (Path("out/report.html"), FOLDER / "report.html"):
        assert "source_1.mp3" in page.read_text()
        assert "source_1.wav" not in page.read_text()


def test_stems_that_would_clip_are_lowered_alike_with_a_warning(tfnmf, mix):
    save_audio("mix.flac", 8 * mix, RATE)
    assert "lowered" not in tfnmf(*WORDS).err
    exact = current_stems()
    assert "lowered by" in tfnmf(*WORDS, "format=wav24").err
    torch.testing.assert_close(current_stems(), exact / exact.abs().max(), atol=1e-5, rtol=0)
    assert "lowered by" in tfnmf("render", FACTORS, "output=again", "format=flac").err
    tfnmf(*WORDS, "format=wav")
    assert not load(FACTORS).info["warning"]


def test_mistakes_are_refused_before_any_fit(tfnmf, mix, monkeypatch):
    forbid_fits(monkeypatch)
    assert "choose from wav" in tfnmf(*WORDS, "format=ogg", status=2).err
    refusal = tfnmf("separate", "mix.flac", "output=backing.mp3", status=2).err
    assert "output=backing format=mp3" in refusal
    assert not Path("out").exists()
    assert not Path("backing.mp3").exists()
    save_audio("mix.flac", mix.expand(3, -1), RATE)
    assert "at most 2" in tfnmf(*WORDS, "format=mp3", status=1).err
