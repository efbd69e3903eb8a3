"""From a model's starting values, through the stages of its schedule."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tfnmf.engine.axes import bins_last, blur_factor, pool_factors, spread_factors, whole_factors
from tfnmf.engine.equations import Equations, objective
from tfnmf.engine.loop import Descent, choose, descend, iterate, nesterov
from tfnmf.engine.rule import Factors, Rule, on_own_frames, per_item
from tfnmf.engine.schedule import Schedule, Stage, Stop
from tfnmf.engine.start import LONG_FROM, Start
from tfnmf.engine.tiles import Tiles


@dataclass(frozen=True)
class WarmStart:
    """Where the checked loop begins."""

    factors: Factors
    rule: Rule
    stop: Stop
    steps: int
    rejected: Tensor  # [B]
    failed: Tensor  # [B], whether steps without extrapolation were not finite


def _keeps_its_equations(model: Equations) -> bool:
    """Whether no method has been overridden since the class that wrote the schedule.

    An overriding method may hold a constant for each bin or frame, which pooling would break.
    """
    classes = type(model).__mro__
    author = next(kind for kind in classes if "schedule" in vars(kind))
    return not any(
        callable(getattr(author, name, None)) and not name.startswith("__")
        for kind in classes[: classes.index(author)]
        for name in vars(kind).keys() - {"result_type"}
    )


def _schedule(model: Equations, start: Start) -> Schedule:
    start = replace(start, may_pool=start.may_pool and _keeps_its_equations(model))
    schedule = model.schedule(start)
    can_band = start.data.bands is None and not start.data.masked
    stages = (
        stage
        for stage in schedule.stages
        if not stage.pools or (start.may_pool and start.smooth and (can_band or not stage.bands))
    )
    return replace(schedule, stages=tuple(stages))


def _run_stage(
    model: Equations, data: Tiles, factors: Factors, rule: Rule, stage: Stage
) -> Descent:
    factors = bins_last(model, factors)
    rule = replace(
        rule,
        frozen=rule.frozen | set(stage.frozen),
        stage=stage.name,
        extrapolated=stage.extrapolated,
    )
    if stage.checked and not stage.reshape:
        return descend(model, data, factors, rule, stage.steps)
    weights = None
    if rule.fast and stage.momentum and not stage.reshape:
        ages = torch.arange(stage.steps, dtype=data.valid.dtype, device=data.valid.device)
        weights = nesterov(ages + stage.age).clamp_max(stage.momentum)
    rule = rule.floored_for(factors, model.domains)
    if not (stage.keeps_zeros or rule.fixed):
        floors = {**rule.floors} | {"activations": on_own_frames(rule.floors["activations"], data)}
        rule = replace(rule, floors=floors, keeps_zeros=False)
    moved, _ = iterate(
        model, data, factors, rule, range(stage.steps), weights, reshape=stage.reshape
    )
    totals = [x.detach().reshape(len(x), -1).sum(1).double() for x in moved.values()]
    finite = torch.stack(totals).isfinite().all(0)
    return Descent(
        choose(finite, moved, factors), ~finite * stage.steps, ~finite & (weights is None)
    )


def _first_stage(model: Equations, start: Start, rule: Rule, stage: Stage) -> Descent:
    """From the model's `start`, or from the best of several."""
    if stage.starts == 1 or start.given:
        return _run_stage(model, start.data, model.start(start), rule, stage)
    count, items = stage.starts, torch.arange(len(start.restarts), device=start.data.valid.device)
    copies = start.data.select(items.repeat_interleave(count))
    restarts = [restart * count + n for restart in start.restarts for n in range(count)]
    factors = model.start(replace(start, data=copies, restarts=restarts))
    end = _run_stage(model, copies, factors, rule, stage)
    best = items * count + objective(model, end.factors, copies).view(-1, count).argmin(1)
    factors = {name: x[best] for name, x in end.factors.items()}
    return Descent(factors, end.rejected[best], end.failed[best])


def warm_up(model: Equations, start: Start, rule: Rule) -> WarmStart:
    """The model's `start`, and then its own steps in each stage."""
    data, schedule = start.data, _schedule(model, start)
    rejected = torch.zeros_like(data.lengths)
    failed, banded = rejected > 0, data
    factors: Factors | None = None
    for stage in schedule.stages:
        if not stage.bands:
            banded = data
        elif banded.bands != stage.bands:
            banded = data.pool_bins(stage.bands, model.depth)
        pooled = banded.pool_frames(stage.stride, model.depth)
        if factors is None:
            end, before = _first_stage(model, replace(start, data=pooled), rule, stage), None
        else:
            first = pool_factors(model, factors, stage, pooled) if stage.pools else factors
            end, before = _run_stage(model, pooled, first, rule, stage), (factors, first)
        factors = end.factors | {
            name: rule.hold(name, blur_factor(model, name, end.factors[name], stage, pooled))
            for name in stage.blur
        }
        if stage.pools:
            factors = spread_factors(model, factors, stage, data, before)
        rejected, failed = rejected + end.rejected, failed | end.failed

    factors = model.start(start) if factors is None else factors
    if start.unrolled and data.ragged and any(stage.pools for stage in schedule.stages):
        # Only here do long and short items share tiles, and the short ones are not pooled.
        short = warm_up(model, replace(start, may_pool=False), rule).factors
        long = data.lengths >= LONG_FROM
        factors = {name: x.where(per_item(long, x), short[name]) for name, x in factors.items()}
    steps = sum(stage.steps for stage in schedule.stages)
    return WarmStart(bins_last(model, factors), rule, schedule.stop, steps, rejected, failed)


def fit_simpler(model: Equations, start: Start, n_iter: int, **given: Tensor | None) -> Factors:
    """For a `start`: a simpler model's warm-up and `n_iter` more steps. What is `given` stays."""
    known = {name: value for name, value in given.items() if value is not None}
    eager = replace(start.data, compiler=None)  # So few steps would not repay a graph.
    start = replace(start, data=eager, given=known, may_pool=start.may_pool and not known)
    rule = Rule(model.beta, start.fast, known, whole_factors(model, known))
    factors = warm_up(model, start, rule).factors
    if rule.frozen >= factors.keys() or not n_iter:
        return factors
    if rule.fast:
        return descend(model, start.data, factors, rule, n_iter).factors
    return iterate(
        model, start.data, factors, rule.floored_for(factors, model.domains), range(n_iter)
    )[0]
