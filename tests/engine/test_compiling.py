"""Compiled steps. Real compiling is slow, so most tests run the recorded graphs as they are."""

import shutil
from dataclasses import replace
from functools import partialmethod
from types import SimpleNamespace

import pytest
import torch

import tfnmf
from scripts.benchmarks import compiling as benchmark
from tests.models.cases import CASES, assert_near, data
from tests.models.paired import PairedNMF
from tfnmf.cli import main
from tfnmf.engine import Model, compiling, graphs, tiles
from tfnmf.models import contract

NMF, ARMA = tfnmf.NMF(2), tfnmf.ARMANMF(1, 1)
# These look inside a step or use no `fit`. The comparisons with eager fits stand in for them.
EAGER = (contract.descends, contract.every_stage, contract.stays_on_device, contract.differentiable)


class ForCPUs(tfnmf.ARMANMF):
    compiled_on = ("cpu",)


RECORDED = {}  # The contract's promises share their graphs.


@pytest.fixture(autouse=True)
def _fresh_process(monkeypatch):
    monkeypatch.setattr(graphs, "_graphs", {})


@pytest.fixture
def recorded(monkeypatch):
    """The graphs that `torch.compile` was given."""
    given = []
    monkeypatch.setattr(torch, "compile", lambda graph, **options: given.append(graph) or graph)
    return given


@pytest.fixture
def broken_compiler(monkeypatch):
    attempts = []

    def fail(*inputs):
        attempts.append(inputs)
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch, "compile", lambda graph, **options: fail)
    return attempts


def assert_as_eager(model, V, tolerance=1e-9, **options):
    compiled, eager = (model.fit(V, compile=flag, **options) for flag in (True, False))
    assert compiled.n_iter.equal(eager.n_iter)
    assert_near(compiled.history, eager.history, tolerance)
    assert_near(compiled.reconstruct(), eager.reconstruct(), tolerance)
    return compiled


@pytest.mark.parametrize("model", [NMF, ARMA], ids=lambda model: model.name)
@pytest.mark.parametrize(
    "promise", [p for p in contract.PROMISES if p not in EAGER], ids=lambda p: p.__name__
)
def test_contract(model, promise, recorded, monkeypatch):
    monkeypatch.setattr(graphs, "_graphs", RECORDED)
    monkeypatch.setattr(graphs, "MOST_GRAPHS", 1000)
    monkeypatch.setattr(Model, "fit", partialmethod(Model.fit, compile=True))
    promise(model)
    assert RECORDED


@pytest.mark.parametrize(
    "model", [CASES["arma"], CASES["nmf-penalised"], replace(NMF, beta=2)], ids=str
)
def test_steps_are_the_eager_ones(model, recorded):
    assert_as_eager(model, data(20, 30, dtype=torch.float64), n_iter=12, start="random")
    assert len(recorded) == 1


def test_items_stop_as_they_would_eagerly_in_a_batch_that_keeps_its_shape(recorded):
    V = data(5, 20, 70, dtype=torch.float64)
    fit = assert_as_eager(NMF, V, tol=1e-3, lengths=[70, 66, 70, 65, 69])
    assert len(fit.n_iter.unique()) > 1
    assert len(recorded) == 1


def test_the_default_start_is_compiled_too(recorded):
    assert_as_eager(NMF, data(129, 70, dtype=torch.float64), 1e-7)
    assert len(recorded) == 4


def test_many_lengths_and_batch_sizes_share_a_few_graphs(recorded):
    for frames in range(130, 257, 9):
        NMF.fit(data(7 + frames % 2, 20, frames), n_iter=1, compile=True)
    assert len(recorded) == 2


def test_long_items_share_the_graph_of_one_tile(recorded, monkeypatch):
    monkeypatch.setattr(tiles, "tile_budget", lambda device: 20 * 128)
    for frames in (150, 333):
        assert_as_eager(ARMA, data(20, frames, dtype=torch.float64), n_iter=3)
    assert len(recorded) == 1


def test_past_the_limit_new_shapes_run_eagerly(recorded, monkeypatch):
    monkeypatch.setattr(graphs, "MOST_GRAPHS", 1)
    for bins in (20, 21):
        assert_as_eager(NMF, data(bins, 30, dtype=torch.float64), n_iter=2)
    assert len(recorded) == 1


def test_auto_compiles_a_call_with_enough_work_where_that_repays(recorded, monkeypatch):
    monkeypatch.setattr(compiling, "LEAST_WORK", 20 * 40)
    ARMA.fit(data(20, 40), n_iter=2)  # On a CPU it would gain nothing.
    model = ForCPUs(1, 1)
    for _ in range(3):  # Earlier calls do not count.
        model.fit(data(20, 39), n_iter=2)
    model.fit(data(20, 40), n_iter=2, compile=False)
    assert not recorded
    model.fit(data(20, 40), n_iter=2)
    assert len(recorded) == 1


def test_auto_never_compiles_on_a_gpu():
    V = SimpleNamespace(device=torch.device("cuda"), numel=lambda: 2**40)
    assert compiling.choose_compiler(ARMA, V, "auto") is None
    assert compiling.choose_compiler(ARMA, V, True)


def test_a_users_model_names_its_devices_in_its_class(recorded):
    class Compiled(PairedNMF):
        compiled_on = ("cuda",)

    assert_as_eager(Compiled(), data(20, 30, dtype=torch.float64), n_iter=3)
    assert len(recorded) == 1


def test_without_a_compiler_auto_stays_eager_and_true_says_why(broken_compiler, monkeypatch):
    monkeypatch.setattr(compiling, "LEAST_WORK", 0)
    V, model = data(20, 30, dtype=torch.float64), ForCPUs(1, 0)
    eager = model.fit(V, n_iter=5, compile=False).reconstruct()
    assert_near(model.fit(V, n_iter=5).reconstruct(), eager, 1e-9)
    assert len(broken_compiler) == 1
    with pytest.raises(tfnmf.InputError, match=r"No working C\+\+ compiler.*compile=false"):
        NMF.fit(V, compile=True)


def test_a_model_without_compiled_steps_says_so(recorded):
    with pytest.warns(UserWarning, match="markov has no compiled steps"):
        CASES["markov"].fit(data(20, 30), n_iter=1, compile=True)
    assert not recorded


def test_a_run_stops_at_once_and_its_folder_resumes_either_way(
    broken_compiler, recordings, tmp_path, capsys
):
    words = ["decompose", str(recordings / "drums"), f"output={tmp_path}", "runner.workers=1"]
    assert main([*words, "fit.compile=true"]) != 0
    assert capsys.readouterr().err.count("No working C++ compiler") == 1
    assert main([*words, "fit.compile=false"]) == 0
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.safetensors")}
    assert main([*words, "fit.compile=true"]) == 0
    assert written
    assert written == {path: path.stat().st_mtime_ns for path in written}


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_really_compiled_steps_give_the_eager_cost_in_fewer_kernels():
    found = benchmark.compare(ARMA, data(20, 32), n_iter=20)
    assert abs(found.cost_ratio - 1) < 1e-3
    assert 0 < found.kernels[1] < found.kernels[0] / 3
