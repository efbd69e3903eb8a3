"""A model is warmed up by its own steps, and what goes wrong in them is counted."""

import warnings
from dataclasses import dataclass, replace
from typing import ClassVar

import pytest
import torch

import tfnmf
from tests.models.cases import assert_near, assert_sound, data
from tests.models.paired import PairedNMF
from tfnmf.engine import Schedule, Stage
from tfnmf.engine.bands import Bands

LARGE = data(513, 751)


@pytest.mark.parametrize("base", [tfnmf.NMF, tfnmf.ARMANMF])
def test_after_its_start_every_step_of_a_subclass_is_its_own(base, monkeypatch):
    own, inherited, step = [], [], base.step
    monkeypatch.setattr(base, "step", lambda *given: inherited.append(1) or step(*given))

    class Variant(base):
        def step(self, factors, data, rule):
            own.append((data.bins, data.longest))
            return super().step(factors, data, rule)

    fit = Variant(1).fit(LARGE[:257, :530], n_iter=6)
    assert own == [(257, 530)] * int(fit.n_iter + fit.warmup)
    assert len(inherited) == len(own) == 6


def test_a_subclass_that_only_adds_a_setting_keeps_the_warm_up():
    @dataclass(frozen=True)
    class Labelled(tfnmf.NMF):
        label: str = ""

    fit, usual = Labelled(4).fit(LARGE), tfnmf.NMF(4).fit(LARGE)
    assert fit.warmup == usual.warmup > 0
    assert fit.cost == usual.cost


def test_released_models_fit_where_pooling_sets_in():
    class Weighted(tfnmf.NMF):
        def step(self, factors, data, rule):
            after = super().step(factors, data, rule)
            return after | {"templates": after["templates"] * torch.ones(513, 1)}

    assert_sound(Weighted(4).fit(LARGE, n_iter=12))
    held = PairedNMF(hold=16).fit(LARGE, n_iter=12)
    runs = held.factors["activations"][:, :736].unflatten(1, (-1, 16))
    assert (runs == runs[..., :1]).all()
    assert held.rejected == 0


@dataclass(frozen=True)
class Scaled(tfnmf.NMF):
    """NMF with a factor that has no time axis, and a pooled warm-up of its own."""

    axes: ClassVar = tfnmf.NMF.axes | {"levels": ("rank",)}

    def atoms(self, factors):
        return super().atoms(factors) * factors.get("levels", torch.ones(1, 1))[..., None]

    def start(self, start):
        factors = super().start(start)
        return factors | {"levels": torch.ones_like(factors["activations"][..., 0])}


class PooledScaled(Scaled):
    def schedule(self, start):
        return super().schedule(start)


@pytest.mark.parametrize("frames", [30, 511, 751])
@pytest.mark.parametrize("kind", [Scaled, PooledScaled])
def test_a_factor_without_a_time_axis_fits_at_any_length(kind, frames):
    fit = kind(3).fit(LARGE[:, :frames], n_iter=3)
    assert_sound(fit)
    assert fit.factors["levels"].shape == (3,)
    assert (fit.warmup > 0) == (kind is PooledScaled)


def scheduled(*stages, base=tfnmf.NMF):
    class Scheduled(base):
        def schedule(self, start):
            return Schedule(stages)

    return Scheduled(3)


def test_a_stage_gets_its_pooled_data_and_frames_in_sixteens():
    seen, bands = [], Bands.of(513, 16, 1.0)

    class Watching(tfnmf.NMF):
        def step(self, factors, data, rule):
            seen.append((rule.stage, data.bands, data.bins, data.longest, data.frames % 16))
            return super().step(factors, data, rule)

    stages = Stage(1, bands=bands, stride=8, name="small"), Stage(1, stride=2)
    assert scheduled(*stages, base=Watching).fit(LARGE, n_iter=1).warmup == 2
    assert seen == [
        ("small", bands, 97, 94, 0),
        ("warm-up", None, 513, 376, 0),
        ("", None, 513, 751, 0),
    ]


def test_pooling_and_spreading_alone_leave_the_factors_as_they_were():
    V = LARGE[:, :100].double()
    first = Stage(5, checked=False)
    idle = Stage(0, bands=Bands.of(513, 16, 1.0), stride=4)
    plain, pooled = (scheduled(*stages).fit(V, n_iter=0) for stages in ([first], [first, idle]))
    assert_near(pooled.reconstruct(), plain.reconstruct(), 1e-12)


def test_a_first_stage_keeps_each_items_best_start():
    V, stage = data(4, 20, 30, dtype=torch.float64), Stage(10)
    best = scheduled(replace(stage, starts=3)).fit(V, n_iter=0)
    assert_near(best.cost, scheduled(stage).fit(V, n_iter=0, restarts=3).cost, 1e-9)
    assert (best.cost < scheduled(stage).fit(V, n_iter=0).cost).any()


def test_a_reshape_runs_after_each_step_and_may_raise_the_cost():
    calls = []

    def spoil(factors):
        calls.append(1)
        return factors | {"activations": 50 * factors["activations"]}

    V = data(20, 30)
    fit = scheduled(Stage(4, reshape=spoil)).fit(V, n_iter=0)
    assert (len(calls), fit.rejected) == (4, 0)
    assert_near(fit.reconstruct().sum(), 50 * V.sum(), 1e-4)


class Broken(tfnmf.NMF):
    def step(self, factors, data, rule):
        return factors | {"activations": factors["activations"] * torch.nan}


@pytest.mark.parametrize(
    "options", [{"n_iter": 5}, {"n_iter": 30, "tol": 0}, {"updates": "plain"}, {}]
)
def test_steps_that_are_not_finite_are_counted_and_warned_of(options):
    with pytest.warns(RuntimeWarning, match="Broken gave NaN"):
        fit = Broken(2).fit(data(20, 30), **options)
    assert fit.rejected == fit.n_iter > 0
    assert_sound(fit)


def test_an_unchecked_stage_that_is_not_finite_is_undone():
    with pytest.warns(RuntimeWarning, match="gave NaN"):
        fit = scheduled(Stage(7, checked=False, momentum=0), base=Broken).fit(
            data(20, 30), n_iter=0
        )
    assert fit.rejected == 7
    assert_sound(fit)


@pytest.mark.parametrize(
    "name", ["NMF", "ARMANMF", "MarkovNMF", "SourceFilterNMF", "ConvolutiveNMF"]
)
def test_a_default_fit_is_warmed_up_to_the_cost_of_a_long_cold_one(name):
    generator = torch.Generator().manual_seed(1)
    V = (
        data(257, 130)
        + torch.rand(257, 6, generator=generator) ** 8
        @ torch.rand(6, 130, generator=generator) ** 4
    ).double()
    model = getattr(tfnmf, name)()
    with warnings.catch_warnings(action="error"):
        fit = model.fit(torch.stack([V, V.flip(1)]), lengths=[130, 128])
    assert fit.rejected.tolist() == [0, 0]
    assert (fit.warmup > 0).all()
    assert fit.cost[0] < 1.06 * model.fit(V, start="random", n_iter=60).cost
    assert_near(fit[1].reconstruct(), model.fit(V.flip(1)[:, :128]).reconstruct(), 1e-5)
