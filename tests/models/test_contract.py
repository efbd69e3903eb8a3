"""What every model promises."""

import pickle
import random

import numpy as np
import pytest
import torch

import tfnmf
from tests.models.cases import (
    CASES,
    assert_near,
    assert_sound,
    at_beta,
    data,
    divergence,
    literal_spectrogram,
    observed,
    spectra_name,
)
from tfnmf.engine import fitting, tiles
from tfnmf.models import MODELS

pytestmark = pytest.mark.parametrize("model", CASES.values(), ids=CASES)
BETAS = [-1, 0, 0.5, 1, 1.5, 2, 3]


def test_every_model_has_a_case(model):
    assert {case.name for case in CASES.values()} == set(MODELS)
    assert MODELS[model.name](**model.settings()) == model


@pytest.mark.parametrize("beta", BETAS)
def test_result_is_consistent(model, beta):
    V = data(2, 20, 30) * 7
    fit = at_beta(model, beta).fit(V, n_iter=25, tol=0)
    assert_sound(fit)
    assert fit.history.shape == (2, 4)
    assert fit.n_iter.tolist() == [25, 25]
    assert (fit.history[:, -1] < fit.history[:, 0]).all()
    assert fit.components().shape == (2, fit.n_components, 20, 30)
    assert_near(fit.components().sum(1), fit.reconstruct(), 1e-5)
    assert_near(fit.cost, divergence(V, fit.reconstruct(), beta).sum((1, 2)), 1e-3)
    exact = {k: v.double() if v.is_floating_point() else v for k, v in fit[1].factors.items()}
    assert_near(fit.reconstruct()[1], literal_spectrogram(model, exact), 1e-3)
    assert_near(fit.components(slice(7, 19)), fit.components()[..., 7:19], 1e-5)


@pytest.mark.parametrize("beta", BETAS)
@pytest.mark.parametrize("updates", ["plain", "fast"])
def test_each_step_lowers_the_objective_without_the_guard(model, beta, updates, monkeypatch):
    values = []
    step = type(model).step

    def watched(self, factors, tiled, rule):
        after = step(self, factors, tiled, rule)
        values.append((self.objective(factors, tiled), self.objective(after, tiled)))
        return after

    monkeypatch.setattr(type(model), "step", watched)
    at_beta(model, beta).fit(data(20, 30, dtype=torch.float64), n_iter=12, tol=0, updates=updates)
    assert len(values) >= 12
    assert all(after <= before * (1 + 1e-9) for before, after in values)


@pytest.mark.parametrize("beta", BETAS)
def test_silence(model, beta):
    V = data(3, 20, 30)
    V[0, :, 10:16], V[1], V[2, 3] = 0, 0, 0
    fit = at_beta(model, beta).fit(V, n_iter=30)
    assert_sound(fit)
    L = fit.reconstruct()
    assert L[1].max() == 0
    assert L[0, :, 12:14].max() < 0.02 * V.max()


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


@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_cost_counts_observed_bins_only(model, beta):
    V, mask = data(20, 30), observed(20, 30)
    mask[3], mask[:, 4] = False, False
    fit = at_beta(model, beta).fit(V, mask=mask, n_iter=20)
    assert_sound(fit)
    assert_near(fit.cost, divergence(V, fit.reconstruct(), beta)[mask].sum(), 1e-3)


@pytest.mark.parametrize("start", ["auto", "nndsvd"])
def test_alone_batched_or_padded(model, start):
    V, lengths = data(3, 20, 45, dtype=torch.float64), [45, 17, 30]
    options = {"n_iter": 40, "tol": 2e-2, "start": start, "restarts": 2}
    batch = model.fit(V, lengths=lengths, **options)
    for item, frames in enumerate(lengths):
        alone = model.fit(V[item, :, :frames], **options)
        assert batch.n_iter[item] == alone.n_iter
        assert_near(batch[item].reconstruct(), alone.reconstruct(), 1e-6)
        assert_near(batch[item].history, alone.history, 1e-6)
        assert (batch.reconstruct()[item, :, frames:] == 0).all()


def test_tiles_lanes_and_groups_change_nothing(model, monkeypatch):
    V, mask = data(2, 20, 150, dtype=torch.float64), observed(2, 20, 150)
    options = {"n_iter": 12, "lengths": [131, 150], "mask": mask}
    whole = model.fit(V, **options)
    for module in (tiles, fitting):
        monkeypatch.setattr(module, "tile_budget", lambda device: 1000)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert_near(model.fit(V, **options).reconstruct(), whole.reconstruct(), 1e-6)


@pytest.mark.parametrize("shape", [(20, 1), (1, 20), (1, 1), (2, 2), (4, 2)])
@pytest.mark.parametrize("start", ["auto", "nndsvd"])
def test_tiny_matrices(model, shape, start):
    if getattr(model, "shifts", 0) > shape[0]:
        with pytest.raises(tfnmf.InputError, match="lower shifts"):
            model.fit(data(*shape))
    else:
        assert_sound(model.fit(data(*shape), n_iter=20, start=start))


def test_dtypes_and_autocast(model):
    V = data(20, 30)
    assert model.fit(V.double().numpy(), n_iter=2).reconstruct().dtype == torch.float64
    for half in (torch.float16, torch.bfloat16):
        low, full = (model.fit(x, n_iter=5) for x in (V.to(half), V.to(half).float()))
        assert torch.equal(low.reconstruct(), full.reconstruct())
    with torch.autocast("cpu"):
        inside = model.fit(V, n_iter=5).reconstruct()
    assert torch.equal(inside, model.fit(V, n_iter=5).reconstruct())


@pytest.mark.parametrize("beta", [0, 1, 2])
def test_given_zeros_stay(model, beta):
    V, name = data(20, 30), spectra_name(model)
    first = model.fit(V, n_iter=1).factors
    spectra, activations = first[name].clone(), first["activations"].clone()
    spectra[5:9, 0], spectra[2], activations[0, ..., :10] = 0, 0, 0
    fit = at_beta(model, beta).fit(V, n_iter=30, init={name: spectra, "activations": activations})
    assert_sound(fit)
    assert (fit.factors[name][spectra == 0] == 0).all()
    assert (fit.factors["activations"][activations == 0] == 0).all()


@pytest.mark.parametrize("beta", [1, 2])
@pytest.mark.parametrize("count", [1, None], ids=["partly", "wholly"])
def test_fixed_factors_come_back_bit_for_bit(model, count, beta):
    V, model = data(2, 20, 30) * 3, at_beta(model, beta)
    for name, value in model.fit(V * 1.7, n_iter=3, seed=5).factors.items():
        part = (
            (slice(None), slice(None), slice(count))
            if "bins" in model.axes[name]
            else (slice(None), slice(count))
        )
        fit = model.fit(V, n_iter=15, fixed={name: value[part]})
        assert torch.equal(fit.factors[name][part], value[part])
        assert (fit.history[:, -1] < fit.history[:, 0]).all()
        assert_near(fit.cost, divergence(V, fit.reconstruct(), beta).sum((1, 2)), 1e-3)


def test_a_fit_can_be_resumed(model):
    V = data(20, 30) * 50
    first = model.fit(V, n_iter=20)
    second = model.fit(V, n_iter=10, init=first.factors)
    assert_near(second.history[0], first.history[-1], 1e-3)


def test_nothing_else_is_touched(model):
    def state():
        flags = (torch.is_grad_enabled(), torch.get_num_threads(), torch.get_default_dtype())
        numpy_state = pickle.dumps(np.random.get_state())
        return flags, torch.get_rng_state().tolist(), numpy_state, random.getstate()

    V = data(20, 32)
    init = model.fit(V, n_iter=1).factors
    copies, before = [x.clone() for x in (V, *init.values())], state()
    model.fit(V, n_iter=12, init=init)
    model.fit(V, n_iter=12)
    assert state() == before
    assert all(map(torch.equal, (V, *init.values()), copies))


def test_seeds(model):
    V = data(20, 30)
    a, b, c = (model.fit(V, n_iter=3, seed=seed).reconstruct() for seed in (1, 1, 2))
    assert torch.equal(a, b)
    assert not torch.equal(a, c)


def test_save_and_load(model, tmp_path):
    fit = model.fit(data(2, 1, 20, 30), n_iter=5, lengths=[[30], [12]])
    fit.save(tmp_path / "a.safetensors")
    loaded = tfnmf.load(tmp_path / "a.safetensors")
    assert (type(loaded), loaded.model) == (type(fit), fit.model)
    assert torch.equal(loaded.components(), fit.components())
    assert torch.equal(loaded.history, fit.history)
    assert type(model).__name__ in repr(loaded)
    assert "\n" not in repr(loaded)


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu(model):
    V = data(3, 20, 600, dtype=torch.float64)
    on_cpu, on_gpu = (model.fit(x, n_iter=20, lengths=[600, 30, 77]) for x in (V, V.cuda()))
    assert on_gpu.cost.is_cuda
    assert_near(on_gpu.reconstruct().cpu(), on_cpu.reconstruct(), 1e-5)
