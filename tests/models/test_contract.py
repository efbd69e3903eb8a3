"""What every model promises: the shipped contract, and what the engine does for them all."""

import numpy as np
import pytest
import torch

import tfnmf
from tests.models.cases import (
    CASES,
    SPECTROGRAM_MODELS,
    assert_near,
    assert_sound,
    at_beta,
    data,
    divergence,
    literal_spectrogram,
    observed,
)
from tfnmf.engine import fitting, tiles
from tfnmf.models import MODELS, contract

pytestmark = pytest.mark.parametrize("model", CASES.values(), ids=CASES)


def test_every_model_has_a_case(model):
    assert {case.name for case in CASES.values()} == set(SPECTROGRAM_MODELS)
    assert MODELS[model.name](**model.settings()) == model


@pytest.mark.parametrize("promise", contract.PROMISES, ids=lambda promise: promise.__name__)
def test_contract(model, promise):
    for check in contract.checks(model):
        if check.func is promise:
            check()


@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_the_result_is_that_of_the_literal_equations(model, beta):
    V = data(2, 20, 30) * 7
    fit = at_beta(model, beta).fit(V, n_iter=25, tol=0)
    assert fit.history.shape == (2, 4)
    assert fit.n_iter.tolist() == [25, 25]
    assert_near(fit.cost, divergence(V, fit.reconstruct(), beta).sum((1, 2)), 1e-3)
    exact = {k: v.double() if v.is_floating_point() else v for k, v in fit[1].factors.items()}
    assert_near(fit.reconstruct()[1], literal_spectrogram(model, exact), 1e-3)


def test_only_too_many_shifts_are_refused_on_a_tiny_matrix(model):
    if hasattr(model, "shifts"):
        with pytest.raises(tfnmf.InputError, match="lower shifts"):
            model.fit(data(1, 1))
    assert_sound(model.fit(data(getattr(model, "shifts", 1), 1), n_iter=2))


def test_another_seed_gives_another_fit(model):
    first, second = (model.fit(data(20, 30), n_iter=3, seed=seed) for seed in (1, 2))
    assert not torch.equal(first.reconstruct(), second.reconstruct())
    assert type(model).__name__ in repr(first)
    assert "\n" not in repr(first)


@pytest.mark.parametrize("scale", [1e-30, 1e-10, 1e10, 1e30])
def test_scale_changes_nothing_else(model, scale):
    V = data(20, 30)
    plain, scaled = (model.fit(V * s, n_iter=40, tol=3e-2) for s in (1, scale))
    assert plain.n_iter == scaled.n_iter
    assert_near(scaled.reconstruct().double() / scale, plain.reconstruct(), 2e-3)
    assert_near(scaled.cost / scale**model.beta, plain.cost, 1e-3)


@pytest.mark.parametrize("beta", [0, 1, 2])
def test_extreme_finite_values(model, beta):
    spike = torch.zeros(20, 30)
    spike[4, 5] = 1
    wide = 10 ** (data(20, 30).clamp_max(1) * 70 - 35)
    fit = at_beta(model, beta).fit(
        torch.stack([spike, wide, spike * 3e38, data(20, 30) * 1e-42]), n_iter=30
    )
    assert not any(value.isnan().any() for value in (*fit.factors.values(), fit.history))
    assert (fit.history.diff() <= 0).all()


@pytest.mark.parametrize(
    ("value", "message"), [(np.nan, "NaN"), (np.inf, "infinity"), (-3.0, "decibels")]
)
def test_bad_values_are_refused_unless_hidden(model, value, message):
    clean = data(3, 20, 30)
    V, mask = clean.clone(), torch.ones(3, 20, 30, dtype=torch.bool)
    V[2, 5, 25], mask[2, 5, 25] = value, False
    with pytest.raises(tfnmf.InputError, match=f"item 2 .*{message}"):
        model.fit(V)
    for hiding in ({"mask": mask}, {"lengths": [30, 30, 25]}):
        fits = [model.fit(x, n_iter=10, **hiding) for x in (V, clean)]
        assert torch.equal(fits[0].reconstruct(), fits[1].reconstruct())


def test_complex_is_refused(model):
    with pytest.raises(tfnmf.InputError, match="magnitude"):
        model.fit(data(20, 30) * 1j)


def test_tiles_lanes_and_groups_change_nothing(model, monkeypatch):
    V, mask = data(2, 20, 150, dtype=torch.float64), observed(2, 20, 150)
    options = {"n_iter": 12, "lengths": [131, 150], "mask": mask}
    whole = model.fit(V, **options)
    for module in (tiles, fitting):
        monkeypatch.setattr(module, "tile_budget", lambda device: 1000)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert_near(model.fit(V, **options).reconstruct(), whole.reconstruct(), 1e-6)


def test_dtypes_and_autocast(model):
    V = data(20, 30)
    assert model.fit(V.double().numpy(), n_iter=2).reconstruct().dtype == torch.float64
    for half in (torch.float16, torch.bfloat16):
        low, full = (model.fit(x, n_iter=5) for x in (V.to(half), V.to(half).float()))
        assert torch.equal(low.reconstruct(), full.reconstruct())
    with torch.autocast("cpu"):
        inside = model.fit(V, n_iter=5).reconstruct()
    assert torch.equal(inside, model.fit(V, n_iter=5).reconstruct())


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu(model):
    V = data(3, 20, 600, dtype=torch.float64)
    on_cpu, on_gpu = (model.fit(x, n_iter=20, lengths=[600, 30, 77]) for x in (V, V.cuda()))
    assert on_gpu.cost.is_cuda
    assert_near(on_gpu.reconstruct().cpu(), on_cpu.reconstruct(), 1e-5)
