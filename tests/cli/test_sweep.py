import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.corpus.helpers import start, table, written
from tfnmf import NMF, load
from tfnmf.corpus import driver

GRID = ["output=out", "-m", "stft.n_fft=256", "fit.n_iter=20"]


def test_a_row_a_job_a_ranking_and_a_plot(tfnmf):
    printed = tfnmf("decompose", "music", *GRID, "model.rank=1,3,2", "divergence.beta=1,-0.5").out
    rows = table("out/sweep.csv")
    assert [(row["model.rank"], row["divergence.beta"]) for row in rows] == [
        (rank, beta) for rank in "132" for beta in ("1", "-0.5")
    ]
    for row in rows:
        fits = [load(path) for path in Path("out", row["folder"]).glob("*.safetensors")]
        assert [fit.model.rank for fit in fits] == [int(row["model.rank"])] * 3
        assert float(row["cost"]) == pytest.approx(np.mean([float(fit.cost) for fit in fits]))
        assert int(row["parameters"]) == round(np.mean([fit.n_parameters for fit in fits]))
        assert float(row["seconds"]) > 0
    for beta in ("1", "-0.5"):  # Each divergence has a ranking of its own.
        alike = [row for row in rows if row["divergence.beta"] == beta]
        alike.sort(key=lambda row: float(row["cost"]))
        assert [row["place"] for row in alike] == ["1", "2", "3"]
        assert len({row["group"] for row in alike}) == 1
        assert re.search(rf"^1\. +{alike[0]['model.rank']} +{beta} ", printed, re.M)
    assert len(Image.open("out/sweep.png").getcolors(2**24)) > 10
    assert Path("out/sweep.pdf").read_bytes().startswith(b"%PDF")
    assert len(os.listdir("out")) == 11


@pytest.mark.parametrize(
    ("values", "places"),
    [
        ("model=nmf,arma", ["", ""]),
        ("stft.hop=64,128", ["", ""]),
        ("stft=magnitude,power", ["", ""]),
        ("duration=0.5,1", ["", ""]),
        ("model.rank=1,4", ["2", "1"]),
    ],
)
def test_only_costs_in_the_same_units_are_ranked(tfnmf, values, places):
    printed = tfnmf("decompose", "song.wav", *GRID, values).out
    assert [row["place"] for row in table("out/sweep.csv")] == places
    assert "With one track there is no interval" in printed
    if values == "model=nmf,arma":  # Each brings its own divergence.
        assert [row["divergence.beta"] for row in table("out/sweep.csv")] == ["1.0", "0.5"]
        assert re.search("also differ in .*divergence.beta", printed)
    assert ("Ranking by" in printed) == any(places) != ("not ranked" in printed)


def test_an_extended_sweep_keeps_its_finished_jobs(tfnmf):
    tfnmf("decompose", "song.wav", *GRID, "model.rank=2,3")
    before, rows = written(Path("out")), table("out/sweep.csv")
    tfnmf("decompose", "song.wav", *GRID, "model.rank=range(1,4)")
    assert before.items() < written(Path("out")).items()
    assert table("out/sweep.csv")[1:] == rows


def test_a_job_is_found_by_its_settings_under_any_name(tfnmf):
    tfnmf("decompose", "song.wav", *GRID, "model.rank=2", "divergence=kl")
    (first,) = written(Path("out")).items()
    tfnmf("decompose", "song.wav", *GRID, "model.rank=2,3", "divergence=kl,is")
    before = written(Path("out"))
    assert first in before.items()
    assert len(before) == 4
    tfnmf("decompose", "song.wav", *GRID, "divergence.beta=0,1", "model.rank=3,2")
    assert written(Path("out")) == before
    for row in table("out/sweep.csv"):
        model = load(Path("out", row["folder"], "song.wav.safetensors")).model
        assert (model.rank, model.beta) == (int(row["model.rank"]), int(row["divergence.beta"]))


def test_a_setting_that_was_dropped_is_not_taken_from_the_folder(tfnmf):
    tfnmf("decompose", "song.wav", *GRID, "model.rank=1,2", "divergence=is")
    before = written(Path("out"))
    assert "divergence.beta was 0" in tfnmf("decompose", "song.wav", *GRID, "model.rank=2,3").err
    folders = [Path("out", row["folder"]) for row in table("out/sweep.csv")]
    assert [load(x / "song.wav.safetensors").model.beta for x in folders] == [1, 1]
    assert before.items() < written(Path("out")).items()


def test_nor_is_an_option_of_the_job(tfnmf):
    tfnmf("separate", "song.wav", *GRID, "model.rank=range(1,2)", "report=false")
    assert "report was False" in tfnmf("separate", "song.wav", *GRID, "model.rank=range(1,2)").err


def test_an_earlier_default_resumes_and_becomes_a_column(tfnmf, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(NMF, "preset", replace(NMF.preset, options={"restarts": 2}))
        tfnmf("decompose", "song.wav", *GRID, "model.rank=range(1,2)")
    before = written(Path("out"))
    printed = tfnmf("decompose", "song.wav", *GRID, "model.rank=1,2").out
    assert before.items() < written(Path("out")).items()
    assert [row["fit.restarts"] for row in table("out/sweep.csv")] == ["2", "1"]
    assert re.search(r"model\.rank +fit\.restarts", printed)
    assert "earlier version's defaults" in printed


def test_jobs_that_differ_only_in_where_they_run_are_each_run(tfnmf):
    tfnmf("decompose", "song.wav", *GRID)
    tfnmf("decompose", "song.wav", *GRID, "runner.memory=1GB,2GB")
    assert len(written(Path("out"))) == 3


def test_an_experiment_says_that_its_sweep_needs_the_flag(tfnmf):
    words = ["decompose", "song.wav", "output=out", "fit.n_iter=1", "experiment=markov_states"]
    assert "needs -m" in tfnmf(*words).err
    assert "add -m" in tfnmf(*words, "rank_by=cost", status=2).err


def test_failed_jobs_do_not_lose_the_others(tfnmf, monkeypatch):
    work = driver._Driver.work

    def crash_at_rank_2(self, *arguments):
        if self._job.plan.model.rank == 2:
            raise RuntimeError("out of luck")
        work(self, *arguments)

    monkeypatch.setattr(driver._Driver, "work", crash_at_rank_2)
    printed = tfnmf("separate", ".", *GRID, "report=false", "model.rank=0,1,2,3", status=1)
    rows = table("out/sweep.csv")
    assert [row["status"] for row in rows] == ["failed", "ok", "failed", "ok"]
    assert "at least 1" in rows[0]["error"]
    assert "out of luck" in rows[2]["error"]
    assert "out of luck" in printed.err
    assert rows[1]["files"] == rows[3]["files"] == "4"  # no job took another's stems as input


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model=nmf,markof"], "did you mean markov"),
        (["model.rnak=1,2"], "model.rank"),
        (["fit.seed=range(1000000000)"], "10000"),
        (["fit.tol=interval(0,1)"], "list of values"),
        (["hydra/launcher=slurm"], "not installed"),
        (["model.rank=1,2", "rank_by=sdr"], "choose from cost"),
        (["rank_by=cost,seconds"], "one score"),
        (["missing.wav"], "does not exist"),
    ],
)
def test_a_sweep_that_cannot_run_is_refused(tfnmf, words, message):
    assert message in tfnmf("decompose", "song.wav", *GRID, *words, status=2).err
    assert not os.path.exists("out")


@pytest.mark.parametrize("name", ["sweep.csv", "comparison.csv", "all_scores.csv"])
def test_a_users_own_table_is_not_replaced(tfnmf, name):
    Path("out").mkdir()
    Path("out", name).write_text("my,notes")
    assert "overwrite" in tfnmf("decompose", "song.wav", *GRID, "model.rank=1,2", status=2).err
    assert Path("out", name).read_text() == "my,notes"


def test_the_joblib_launcher(tfnmf):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    tfnmf("decompose", "music", *GRID, "model=nmf,markov")
    output = "é, ${x} [1]"
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    process = start(
        "decompose", "music", f"output={output}", *GRID[1:], "model=nmf,markov", *launcher
    )
    printed = process.communicate(timeout=600)[0]
    assert process.returncode == 0, printed
    costs = [[float(row["cost"]) for row in table(f"{at}/sweep.csv")] for at in ("out", output)]
    assert costs[1] == pytest.approx(costs[0], rel=1e-3)
    assert sorted(os.listdir()) == sorted(["music", "song.wav", "out", output])
