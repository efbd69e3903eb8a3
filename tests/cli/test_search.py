"""Sweeps that Hydra's Optuna plugin drives."""

import os
from pathlib import Path

import pytest
import yaml
from PIL import Image

from tests.corpus.helpers import table, write, written

pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
SEARCH = ["-m", "output=é, ${x}", "stft.n_fft=256", "fit.n_iter=5", "hydra/sweeper=optuna"]
OUT = Path("é, ${x}")


def best():
    return yaml.safe_load((OUT / "optimization_results.yaml").read_text())


def test_a_search_keeps_its_budget_minimizes_the_cost_and_resumes(tfnmf):
    space = ["model.rank=int(interval(0,3))", "model.sparseness=tag(log,interval(1e-3,1))"]
    words = ["decompose", "song.wav", *SEARCH, *space, "hydra.sweeper.n_trials=3"]
    assert "Ranking by cost" in tfnmf(*words).out
    rows, before = table(OUT / "sweep.csv"), written(OUT)
    assert len(rows) == len(before) == 3
    (first,) = (row for row in rows if row["place"] == "1")
    assert best()["best_value"] == float(first["cost"]) == min(float(row["cost"]) for row in rows)
    assert best()["best_params"]["model.sparseness"] == float(first["model.sparseness"])
    assert len(Image.open(OUT / "sweep.png").getcolors(2**24)) > 10
    tfnmf(*words)
    assert (written(OUT), table(OUT / "sweep.csv")) == (before, rows)


def test_evaluate_is_maximized_past_failed_and_repeated_trials(tfnmf):
    for name, pitch in (("low", 200), ("high", 900)):
        write(Path("set/track", f"{name}.wav"), 1, pitch, pitches=[pitch])
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/search.yaml").write_text(
        "# @package _global_\ndefaults: [override /hydra/sweeper: optuna]\n"
        "hydra: {sweeper: {n_trials: 10, params: {fit.n_iter: 'choice(-1,0,20)'}}}"
    )
    words = [*SEARCH[:3], "experiment=search", "--config-dir=mine", "evaluate.measures=[si_sdr]"]
    printed = tfnmf("evaluate", "set", *words, "model.rank=2", status=1)
    rows = table(OUT / "sweep.csv")
    assert len(rows) == 10
    places = {(row["fit.n_iter"], row["place"]) for row in rows}
    assert places == {("-1.0", ""), ("0", "2"), ("20", "1")}
    assert best()["best_params"] == {"fit.n_iter": 20}
    assert (printed.out.count("Job "), printed.err.count("failed: ")) == (2, 1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model.rank=interval(2,9)"], "int(interval("),
        (["model.rnak=2,9"], "model.rank"),
        (["fit.tol=tag(log,interval(0,1))"], "above 0"),
        (["divergence.beta=interval(0,2)"], "cannot be compared"),
        (["model.rank=1,2", "hydra.sweeper.direction=maximize"], "must minimize"),
        (["model.rank=1,2", "hydra.sweeper.n_trials=0"], "n_trials"),
        (["hydra/sweeper=ax"], "not installed"),
        ([], "values to choose from"),
    ],
)
def test_a_search_that_cannot_succeed_is_refused(tfnmf, words, message):
    assert message in tfnmf("decompose", "song.wav", *SEARCH, *words, status=2).err
    assert not os.path.exists(OUT)


def test_a_sweeper_without_a_sweep_is_refused(tfnmf):
    assert "add -m" in tfnmf("decompose", "song.wav", *SEARCH[1:], status=2).err
