"""The shipped experiments, and the scripts behind the manual's figures, at a tiny size."""

import re
from importlib import import_module

import pytest
from omegaconf import OmegaConf
from PIL import Image

from tests.corpus.helpers import ROOT
from tfnmf.cli import main
from tfnmf.cli.sweeps import run as sweep

EXPERIMENTS = sorted((ROOT / "configs" / "experiment").glob("*.yaml"))
TINY = ["fit.n_iter=2", "fit.restarts=1", "stft.sample_rate=4000", "--tracks=1"]
STUDIES = ["arma", "markov_table", "markov_states", "singing"]
STUDIES += ["kumar_rank", "kumar_weights", "kumar_window", "kumar_images", "defaults"]


@pytest.mark.parametrize("path", EXPERIMENTS, ids=lambda path: path.stem)
def test_every_experiment_composes_and_is_used(path, capsys):
    grid = OmegaConf.select(OmegaConf.load(path), "hydra.sweeper.params", default={})
    last = [f"{key}={values.split(',')[-1]}" for key, values in grid.items() if "(" not in values]
    assert main(["evaluate", f"experiment={path.stem}", *last, "--show-config"]) == 0
    assert "model" in OmegaConf.create(capsys.readouterr().out)
    assert path.stem in (ROOT / "scripts/papers/__main__.py").read_text(encoding="utf-8")


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_prints_its_table_and_draws(study, audio, tmp_path, capsys, monkeypatch):
    values = sweep._values  # Two points of each axis are enough to draw a curve.
    monkeypatch.setattr(sweep, "_values", lambda override: values(override)[:2])
    papers = import_module("scripts.papers.__main__")
    assert list(papers.STUDIES) == STUDIES
    assert papers.main([str(audio), study, *TINY, f"--output={tmp_path}"]) == 0
    printed = capsys.readouterr().out
    assert "nan" not in printed
    assert len(re.findall(r"^ .* -?\d+\.\d+", printed, re.M)) >= 2
    assert len(Image.open(tmp_path / f"{study}.png").getcolors()) > 10


def test_a_missing_recording_fails_only_its_study(recordings, tmp_path, capsys):
    words = [str(recordings), "singing", "kumar_images", *TINY, f"--output={tmp_path}"]
    assert import_module("scripts.papers.__main__").main(words) == 1
    assert "no recording whose name starts with singing" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["kumar_images.png"]


def test_scoring_and_tuning_use_different_instruments(recordings):
    sets = import_module("scripts.inputs.mixtures")
    assert sets.held_out(recordings) == ("guitar", "violin")
    assert {"cello", "flute", "piano", "trumpet"} <= set(sets.TUNING)
