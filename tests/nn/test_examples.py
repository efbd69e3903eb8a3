import runpy
from pathlib import Path

import pytest
import torch

from tests.nn.conftest import needs_torchaudio

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"


def run(name, *words):
    with torch.random.fork_rng():
        return runpy.run_path(str(SCRIPTS / f"example_{name}.py"))["main"](list(map(str, words)))


@needs_torchaudio
def test_the_classifier_beats_chance(recordings, capsys):
    accuracy = run("classifier", recordings / "notes", "--rank=12", "--folds=2", "--steps=40")
    assert min(accuracy["log-mel"], accuracy["activations"]) > 2 / 6
    assert "24 held-out notes of 6 instruments" in capsys.readouterr().out


def test_training_improves_the_separation_of_its_own_notes(recordings):
    folders = recordings / "notes/guitar", recordings / "notes/trumpet"
    scores = run("separation", *folders, "--rank=4", "--steps=15", "--mixtures=12")
    before, after = scores["training notes"]
    assert 0 < before < after - 0.5


def test_a_missing_folder_is_a_wrong_call(tmp_path):
    with pytest.raises(SystemExit, match="2"):
        run("separation", tmp_path / "a", tmp_path / "b")
