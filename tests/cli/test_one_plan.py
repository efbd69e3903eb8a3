"""A request means the same from the command line, a YAML file and Python."""

from pathlib import Path

import pytest
import torch
import yaml

from tests.corpus.helpers import QUICK, write, written
from tfnmf import ARMANMF, NMF, InputError, corpus, load, load_audio, separate
from tfnmf.separation.framing import fast_length
from tfnmf.separation.routes import blind
from tfnmf.task import Defaults


def shown(tfnmf, *words):
    return yaml.safe_load(tfnmf(*words, "--show-config").out)


def experiment(text):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/x.yaml").write_text(f"# @package _global_\n{text}")
    return "--config-dir=mine", "experiment=x"


@pytest.mark.parametrize("sources", [None, 2, "harmonic_percussive"])
def test_python_gives_the_commands_stems(tfnmf, sources):
    tfnmf("separate", "song.wav", "output=out", "report=false", f"sources={sources or 'null'}")
    names = load("out/song.wav.safetensors").info["stems"]
    stems = torch.stack([load_audio(f"out/song.wav/{name}")[0] for name in names])
    torch.testing.assert_close(separate(*load_audio("song.wav"), sources), stems, atol=1e-4, rtol=0)


def test_python_resumes_the_commands_folder(tfnmf):
    tfnmf("decompose", "song.wav", "output=out", "model=arma", "duration=0.3")
    assert corpus.decompose("song.wav", "out", ARMANMF(), duration=0.3).skipped == 1


@pytest.mark.parametrize(("text", "rank"), [("model: {rank: 8}", 8), ("fit: {seed: 1}", 32)])
def test_a_file_may_set_a_value_that_equals_the_default(tfnmf, text, rank):
    assert shown(tfnmf, "separate", "sources=2", *experiment(text))["model"]["rank"] == rank


def test_what_is_shown_is_what_is_used(tfnmf):
    write(Path("high.wav"), 0.3, rate=44100)
    words = ["separate", "high.wav", "output=out", "sources=2", "model=markov", "report=false"]
    settings = shown(tfnmf, *words, "fit.n_iter=2")
    tfnmf(*words, "fit.n_iter=2")
    fit = load("out/high.wav.safetensors")
    assert (fit.stft.n_fft, fit.stft.hop) == (5632, 1408)
    assert (settings["stft"]["n_fft"], settings["stft"]["hop"]) == (5632, 1408)
    assert {"name": "markov"} | fit.model.settings() == settings["model"] | settings["divergence"]
    assert fit.info["fit"].items() <= settings["fit"].items()
    assert shown(tfnmf, *words) == settings  # The folder now gives fit.n_iter.


def test_a_folder_keeps_its_settings_when_a_default_changes(tfnmf, monkeypatch):
    words = ["separate", "music", "output=out", "sources=2", "report=false"]
    tfnmf(*words)
    before = written(Path("out"))
    changed = Defaults(components=5, stft={"window_ms": 32.0}, options={"n_iter": 3})
    monkeypatch.setattr(blind.Blind, "defaults", lambda self: changed)
    write(Path("music/new.wav"))
    tfnmf(*words)
    assert before.items() < written(Path("out")).items()
    assert load("out/new.wav.safetensors").model == NMF(32)
    tfnmf(*words[:2], "output=fresh", *words[3:])
    assert load("fresh/new.wav.safetensors").model == NMF(5)


def test_overwrite_with_fewer_settings_returns_to_the_defaults(tfnmf):
    tfnmf("decompose", "song.wav", "output=out", *QUICK)
    tfnmf("decompose", "song.wav", "output=out", "overwrite=true")
    assert load("out/song.wav.safetensors").model == NMF()


def test_a_value_may_refer_to_one_that_is_unset(tfnmf):
    settings = shown(tfnmf, "decompose", "model=arma", "model.ma_order=${model.ar_order}")
    assert settings["model"]["ma_order"] == ARMANMF.ar_order


def test_a_value_can_be_unset_again(tfnmf):
    words = experiment("model: {rank: 5}\nstft: {window_ms: 50}")
    settings = shown(tfnmf, "decompose", *words, "~model.rank", "stft.n_fft=512")
    assert settings["model"]["rank"] == NMF.rank
    assert (settings["stft"]["n_fft"], settings["stft"]["window_ms"]) == (512, None)


def test_an_unregistered_model_is_refused_before_a_folder_is_made(tfnmf):
    class Other(NMF):
        pass

    with pytest.raises(InputError, match="Other"):
        corpus.decompose("song.wav", "out", Other(2))
    assert not Path("out").exists()


@pytest.mark.parametrize("samples", [1, 100, 1411, 2048, 5645, 6144, 12288, 24576])
def test_a_fast_length_is_near_and_has_small_factors(samples):
    length = left = fast_length(samples)
    for prime in (2, 3, 5, 7, 11):
        while left % prime == 0:
            left //= prime
    assert left == 1
    assert abs(length - samples) <= max(16, samples / 50)
