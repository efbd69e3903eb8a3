"""Someone else's model, from the command line and in other processes."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.corpus.helpers import ROOT, table
from tests.models.paired import PairedNMF
from tests.models.test_registry import Squared, install, own_registry  # noqa: F401
from tfnmf import InputError, corpus, load, register

QUICK = ["stft.n_fft=256", "fit.n_iter=5"]


def test_an_installed_model_is_chosen_and_swept_by_its_yaml(tfnmf, install):  # noqa: F811
    install("paired = plugin:PairedNMF")
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/paired.yaml").write_text("name: paired\nhold: 4")
    words = ["song.wav", "--config-dir=mine", *QUICK]
    tfnmf("decompose", *words, "output=out", "-m", "model=nmf,paired", "model.rank=1,2")
    rows = table("out/sweep.csv")
    models = [load(next(Path("out", row["folder"]).glob("*.safetensors"))).model for row in rows]
    assert [(model.name, model.rank) for model in models] == [
        (name, rank) for name in ("nmf", "paired") for rank in (1, 2)
    ]
    assert models[-1].hold == 4
    tfnmf("separate", *words, "output=stems", "model=paired", "sources=2")
    assert len(list(Path("stems").glob("*/*.wav"))) == 2
    assert "paired" in Path("stems/report.html").read_text(encoding="utf-8")
    tfnmf("learn", *words, "output=d.safetensors", "model=paired", "learn.passes=1")
    tfnmf("decompose", "song.wav", "output=used", "dictionary=d.safetensors")
    assert table("used/index.csv")[0]["status"] == "ok"


@pytest.mark.parametrize("model", [PairedNMF(2), Squared(2)], ids=["own name", "NMF's name"])
def test_an_unregistered_model_is_refused_before_a_folder_is_made(tfnmf, model):
    with pytest.raises(InputError, match="not registered"):
        corpus.decompose("music", "out", model)
    assert not os.path.exists("out")


def test_plain_results_are_not_taken_for_a_subclass(tfnmf):
    tfnmf("decompose", "music", "output=out", "model.rank=2", *QUICK)
    with pytest.raises(InputError, match="not registered"):
        corpus.decompose("music", "out", Squared(2))
    named = register(type("Named", (Squared,), {"name": "squared"}))
    with pytest.raises(InputError, match="other settings"):
        corpus.decompose("music", "out", named(2))


SCRIPT = """
import sys, threading
import tfnmf
from tfnmf.corpus import LocalRunner, RayRunner, decompose

tfnmf.register(PairedNMF)
threading.Thread(target=threading.Event().wait, daemon=True).start()  # so that nothing is forked
for name in sys.argv[1:]:
    runner = RayRunner(workers=1) if name == "ray" else LocalRunner(workers=2)
    decompose("music", name, PairedNMF(2), n_iter=5, runner=runner)
"""


def test_a_scripts_own_model_runs_in_new_processes_and_on_ray(tfnmf, tmp_path, monkeypatch):
    runners = ["local", *["ray"] * bool(find_spec("ray"))]
    Path("script.py").write_text((ROOT / "tests/models/paired.py").read_text() + SCRIPT)
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "HOME": str(tmp_path)}
    command = [sys.executable, "script.py", *runners]
    subprocess.run(command, env=environment, check=True, timeout=600)
    register(PairedNMF)
    for name in runners:
        assert [load(path).model for path in Path(name).glob("*.safetensors")] == [PairedNMF(2)] * 3
