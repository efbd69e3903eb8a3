import runpy
from pathlib import Path

import pytest
import soundfile
import torch

from tests.nn.conftest import needs_torchaudio
from tests.recordings import RATE, note

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"


def run(name, *words):
    with torch.random.fork_rng():
        return runpy.run_path(str(SCRIPTS / "examples" / f"{name}.py"))["main"](
            list(map(str, words))
        )


@needs_torchaudio
def test_the_classifier_tells_timbres_apart_at_equal_pitches(tmp_path, capsys):
    for instrument in ("cello", "violin"):
        (tmp_path / instrument).mkdir()
        for pitch in range(52, 60):
            soundfile.write(tmp_path / instrument / f"{pitch}.wav", note(instrument, pitch), RATE)
    accuracy = run("classifier", tmp_path, "--rank=8", "--folds=2", "--steps=60")
    assert min(accuracy["log-mel"], accuracy["activations"]) > 0.85
    assert "16 held-out notes of 2 instruments" in capsys.readouterr().out


def test_training_improves_the_separation_of_its_own_notes(recordings):
    folders = recordings / "notes/cello", recordings / "notes/trumpet"
    scores = run("separation", *folders, "--rank=8", "--steps=120", "--mixtures=32")
    before, after = scores["training notes"]
    assert 0 < before < after - 0.5


def test_a_missing_folder_is_a_wrong_call(tmp_path):
    with pytest.raises(SystemExit, match="2"):
        run("separation", tmp_path / "a", tmp_path / "b")
