"""A stored fit gives its stems again."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.separation.helpers import RATE, duet
from tfnmf import load, load_audio
from tfnmf.audio import save_audio
from tfnmf.separation.routes import ROUTES

FACTORS = "out/mix.wav.safetensors"
WAYS = {
    "components": ["model.rank=3", "resynthesis=magnitude"],
    "blind": ["sources=2", "exponent=2", "stft.sample_rate=8000"],
    "lead": ["sources=lead", "start=0.2"],
    "band": ["sources=[drums,vocals]"],
    "harmonic_percussive": ["sources=harmonic_percussive"],
    "dictionaries": ["dictionary.low=low.safetensors", "free=2", "misi=2"],
    "score": ["score=notes.csv", "free=1"],
    "spatial": ["sources=2", "spatial=true"],
}


@pytest.fixture
def separate(tfnmf):
    low, high = duet(seconds=1).float()
    save_audio("mix.wav", torch.stack([low + high.roll(5), low.roll(4) + high]), RATE)
    save_audio("low.wav", low, RATE)
    Path("notes.csv").write_text("pitch,start,end,source\n60,0,0.5,z\n64,0.5,1,a\n")

    def run(*words):
        if any(word.startswith("dictionary") for word in words):
            tfnmf("learn", "low.wav", "output=low.safetensors", "model.rank=3", "learn.passes=1")
        tfnmf("separate", "mix.wav", "output=out", "report=false", "fit.n_iter=5", *words)

    return run


def stems(folder):
    return {path.name: load_audio(path)[0] for path in Path(folder).glob("*.wav")}


def assert_same_stems(folder):
    assert len(stems("out/mix.wav")) > 1
    torch.testing.assert_close(stems(folder), stems("out/mix.wav"), atol=1e-5, rtol=0)


@pytest.mark.parametrize("route", WAYS)
def test_each_route_gives_the_same_stems_from_the_file_alone(tfnmf, separate, route):
    separate(*WAYS[route])
    assert load(FACTORS).stem_settings["route"] == route
    assert route in {kind.name for kind in ROUTES}
    for name in ("notes.csv", "low.safetensors"):
        Path(name).unlink(missing_ok=True)
    tfnmf("render", FACTORS, "output=again")
    assert_same_stems("again")


def test_a_spatial_fit_that_fell_back_is_rendered_blindly(tfnmf, separate):
    save_audio("mix.wav", duet(seconds=1).sum(0).expand(2, -1), RATE)
    separate(*WAYS["spatial"])
    assert load(FACTORS).stem_settings["route"] == "blind"
    tfnmf("render", FACTORS, "output=again")
    assert_same_stems("again")


def test_an_option_replaces_the_stored_one(tfnmf, separate):
    separate("sources=2")
    tfnmf("render", FACTORS, "output=again", "exponent=2")
    separate("sources=2", "exponent=2", "overwrite=true")
    assert_same_stems("again")


def test_a_moved_recording_is_asked_for(tfnmf, separate):
    separate("sources=lead")
    Path("mix.wav").rename("moved.wav")
    assert "is gone" in tfnmf("render", FACTORS, "output=again", status=2).err
    tfnmf("render", FACTORS, "moved.wav", "output=again")
    assert_same_stems("again")
    assert "overwrite=true" in tfnmf("render", FACTORS, "moved.wav", "output=again", status=2).err


def test_a_recording_is_no_damaged_factor_file(tfnmf):
    assert "if it is a recording" in tfnmf("render", "song.wav", "output=again", status=2).err


def test_a_file_without_stem_settings_says_so(tfnmf, separate):
    separate("sources=2")
    replace(load(FACTORS), stem_settings=None).save(FACTORS)
    assert "lacks the settings" in tfnmf("render", FACTORS, "output=again", status=2).err
    assert not Path("again").exists()
