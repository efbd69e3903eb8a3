from dataclasses import dataclass

import numpy as np
import pytest
import torch

import tfnmf
from scripts.benchmarks.speed.measuring import PeakMemory
from tests.models.cases import CASES, assert_near, assert_sound, at_beta, data
from tfnmf.engine import DictionaryLearner, fitting, rule, tiles

NMF = tfnmf.NMF(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_iter": -1}, "n_iter"),
        ({"restarts": 0}, "restarts"),
        ({"tol": "fast"}, "number or .auto"),
        ({"start": "svd"}, "auto, random, nndsvd"),
        ({"updates": "quick"}, "fast, plain"),
        ({"lengths": [30, 31]}, "between 1 and V's 30"),
        ({"lengths": [0.5, 1.0]}, "whole numbers"),
        ({"lengths": [3, 3, 3]}, r"shape \[3\].*\[2\]"),
        ({"mask": torch.ones(30, 20).bool()}, r"\[30, 20\].*\[2, 20, 30\]"),
        ({"mask": torch.full((20, 30), 0.5)}, "boolean"),
        ({"init": {"W": torch.ones(20, 3)}}, "templates, activations"),
        ({"fixed": {"templates": torch.ones(21, 3)}}, r"bins=20, rank≤3\], got \[21, 3\]"),
        ({"fixed": {"templates": torch.ones(20, 4)}}, "rank≤3"),
        ({"init": {"templates": -torch.ones(20, 3)}}, "negative"),
        ({"stft": tfnmf.STFT()}, "20 bins.*1025"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(tfnmf.InputError, match=message):
        NMF.fit(data(2, 20, 30), **options)


@pytest.mark.parametrize("V", [torch.ones(5), torch.ones(5, 0), "song.wav", None])
def test_what_is_not_a_matrix(V):
    with pytest.raises(tfnmf.InputError, match="V must be"):
        NMF.fit(V)


def test_arrays_of_any_layout():
    counts = (data(20, 30) * 100).round().numpy()
    expected = NMF.fit(counts, n_iter=5).reconstruct()
    frozen = counts.copy()
    frozen.flags.writeable = False
    backwards = counts[::-1].copy()[::-1]
    for V in (
        counts.astype(int),
        counts.astype(">f4"),
        np.asfortranarray(counts),
        frozen,
        backwards,
    ):
        assert_near(NMF.fit(V, n_iter=5).reconstruct(), expected, 1e-5)


def test_lengths_belong_to_the_first_axes():
    fit = NMF.fit(data(2, 2, 20, 30), n_iter=1, lengths=[5, 9])
    assert fit.lengths.tolist() == [[5, 5], [9, 9]]
    with pytest.raises(tfnmf.InputError, match=r"\[2\].*\[3, 2\]"):
        NMF.fit(data(3, 2, 20, 30), lengths=[5, 9])


def test_restarts_keep_each_items_best():
    V = data(6, 20, 30)
    costs = torch.stack([NMF.fit(V, n_iter=8, restarts=n).cost for n in (1, 2, 5)])
    assert (costs.diff(dim=0) <= 1e-5 * costs[0]).all()
    assert (costs[2] < 0.999 * costs[0]).any()


def test_items_stop_by_themselves():
    V = data(2, 20, 30)
    V[0] = 1
    fit = NMF.fit(V, tol=1e-3)
    assert fit.n_iter[0] < fit.n_iter[1] < 200
    history = fit[1].history
    assert history[-2] - history[-1] <= 1e-3 * history[-1] < history[-3] - history[-2]


def test_progress_runs_to_the_end():
    seen = []
    fit = NMF.fit(data(20, 30), tol=1e-2, progress=seen.append)
    assert [p.fraction for p in seen] == sorted(p.fraction for p in seen)
    assert seen[-1].fraction == 1
    assert [p.objective for p in seen[:-1]] == pytest.approx(fit.history[1:].tolist())


@pytest.mark.parametrize("poison", [3.0, float("nan")])
def test_the_guard_undoes_a_bad_stretch(poison):
    calls = []

    @dataclass(frozen=True)
    class Faulty(tfnmf.NMF):
        def step(self, *arguments):
            calls.append(None)
            factors = super().step(*arguments)
            if len(calls) == 20:
                factors["activations"] = factors["activations"] * torch.tensor([poison, 1]).view(
                    2, 1, 1
                )
            return factors

    fit = Faulty(3).fit(data(2, 20, 30), n_iter=40, tol=0)
    assert_sound(fit)
    assert fit.rejected.tolist() == [10, 0]
    assert (fit.history.diff() == 0).tolist() == [[False, True, False, False], [False] * 4]


@pytest.mark.parametrize("beta", [0, 0.5, 1, 2])
def test_fast_updates_beat_plain_ones(beta):
    model, V = tfnmf.NMF(4, beta=beta), data(4, 40, 60)
    fast, plain = (model.fit(V, n_iter=40, updates=u).cost for u in ("fast", "plain"))
    assert (fast < plain).all()


@pytest.mark.parametrize("name", ["nmf", "arma"])
def test_a_long_items_start_is_its_own(name):
    model, V, lengths = CASES[name], data(3, 20, 700, dtype=torch.float64), [601, 511, 200]
    batch = model.fit(V, n_iter=3, lengths=lengths)
    for item, frames in enumerate(lengths):
        alone = model.fit(V[item, :, :frames], n_iter=3)
        assert_near(batch[item].reconstruct(), alone.reconstruct(), 1e-6)


def test_a_long_items_start_is_better():
    V = data(20, 601)
    assert NMF.fit(V, n_iter=3).cost < 0.8 * NMF.fit(V, n_iter=3, start="random").cost


@pytest.mark.parametrize("model", CASES.values(), ids=CASES)
@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_tiles_and_blocks_do_not_change_the_result(model, beta, monkeypatch):
    model, V = at_beta(model, beta), data(20, 70, dtype=torch.float64)
    whole = model.fit(V, n_iter=12)
    for module in (tiles, fitting, rule):
        monkeypatch.setattr(module, "tile_budget", lambda device: 100)
    assert_near(model.fit(V, n_iter=12).reconstruct(), whole.reconstruct(), 1e-6)


def test_nndsvd_follows_the_singular_vectors():
    V = data(30, 50, dtype=torch.float64)
    templates = NMF.fit(V, n_iter=0, start="nndsvd").factors["templates"]
    U = torch.linalg.svd(V).U[:, :3]
    similarity = [torch.cosine_similarity(templates, part.relu(), dim=0) for part in (U, -U)]
    assert (torch.maximum(*similarity) > 0.99).all()


@pytest.mark.parametrize(
    "model", [*CASES.values(), tfnmf.NMF(3, beta=2)], ids=[*CASES, "frobenius"]
)
def test_online_dictionary_is_near_the_full_batch_one(model):
    V = data(20, 480)
    if model.name == "resonant":  # A filter that stands still cannot be told from the templates.
        x = 200 * torch.arange(0.1, 20)[:, None] / (1000 * (torch.arange(480) / 6).sin().exp2())
        V = V * (1 + 9 * (x - 1 / x) ** 2).rsqrt()
    learner = DictionaryLearner(model)
    for _ in range(2):
        for frames in V.split(80, 1):
            learner.update(frames)
    learned = learner.result()
    assert learned.frames == 0
    whole = model.fit(V, n_iter=100)
    online, batch = (model.fit(V, fixed=f.dictionary, n_iter=100).cost for f in (learned, whole))
    assert online < (1.03 if model.name == "nmf" else 1.2) * batch


def test_nothing_to_learn_from():
    learner = DictionaryLearner(NMF)
    learner.update(torch.zeros(5, 9))
    with pytest.raises(tfnmf.InputError, match="silent"):
        learner.result()


@pytest.mark.parametrize("beta", [0.5, 1])
def test_bulky_activations_exist_three_times(beta, monkeypatch):
    for module in (tiles, fitting, rule):
        monkeypatch.setattr(module, "tile_budget", lambda device: 2**15)
    model, V = tfnmf.ShiftedSourceFilterNMF(2, 4, shifts=10, beta=beta), data(20, 8000)
    with PeakMemory() as memory:
        fit = model.fit(V, n_iter=13, tol=0)
    assert memory.peak - V.nbytes < 3.9 * fit.factors["activations"].nbytes  # with a tile's sums
