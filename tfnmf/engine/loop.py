"""The one loop of steps, and the checks that undo bad steps and stop finished items."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from tfnmf.engine.equations import Equations, objective
from tfnmf.engine.rule import TINY, Factors, Rule, blockwise, is_bulky, per_item
from tfnmf.engine.schedule import CHECK_EVERY, Stop
from tfnmf.engine.tiles import Tiles

_MOMENTUM = 0.9  # the most that extrapolation weighs
_CAUTION = 0.9  # what is left of that after each overshoot
_MAX_GROWTH = 3.0
_PLAIN_PACE = 0.1  # of steps without extrapolation, beside those with it


class Stepper(Protocol):
    """All that `iterate` needs of a model."""

    extrapolated: ClassVar[tuple[str, ...]]

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors: ...


@dataclass(frozen=True)
class Descent:
    """Where some steps left each item."""

    factors: Factors
    rejected: Tensor  # [B], the steps that were undone
    failed: Tensor  # [B], whether steps without extrapolation were not finite


@dataclass(frozen=True)
class CheckedDescent(Descent):
    history: Tensor  # [B, checks]; an item that has stopped repeats its last value
    n_iter: Tensor  # [B]


def checks_in(n_iter: int) -> int:
    """The length of the history of `n_iter` steps."""
    return 1 + math.ceil(n_iter / CHECK_EVERY)


def nesterov(ages: Tensor) -> Tensor:
    """The weight of extrapolation after so many steps."""
    ages = ages.clamp_min(1)
    return (ages - 1) / (ages + 2)


def _extrapolate(now: Tensor, before: Tensor, weight: Tensor, additive: bool) -> Tensor:
    """θ·(1 + a·(θ/θ_prev − 1)): repeats a share of the last growth, and stays positive.

    `additive` takes θ + a·(θ − θ_prev) where θ grew: least squares punish an overshoot hard.
    """
    if additive:
        change = (now - before) / torch.maximum(now, before).add_(TINY)
        return now.lerp(now.addcmul(now, change), weight)
    return now.lerp(now * (now / (before + TINY)).clamp_max_(_MAX_GROWTH), weight)


def advance(
    model: Stepper,
    data: Tiles,
    factors: Factors,
    before: Factors,
    weight: Tensor | None,
    rule: Rule,
) -> Factors:
    """One iteration: a share `weight`, [B] or one for all, of the last move again; then a step."""

    def ahead(name: str, weight: Tensor) -> Tensor:
        now, old = factors[name], before[name]
        weight = per_item(weight, now) if weight.ndim else weight
        if name not in rule.floors:  # It may be negative.
            return rule.hold(name, now + weight * (now - old))
        if not rule.keeps_zeros:  # Nothing is fixed, and the step will apply the floor.
            return _extrapolate(now, old, weight, data.quadratic)

        def part(old: Tensor, now: Tensor) -> Tensor:
            return _extrapolate(now, old, weight, data.quadratic).clamp(min=rule.floor(name, now))

        reuse = rule.in_place and name == "activations"
        return rule.hold(name, blockwise(part, old, now, reuse=reuse))

    if weight is not None:
        moving = (
            name
            for name in (*model.extrapolated, *rule.extrapolated)
            if name in factors and rule.learns(name)
        )
        factors = factors | {name: ahead(name, weight) for name in moving}
    return model.step(factors, data, rule)


def _reuses_activations(model: Stepper, data: Tiles, factors: Factors, rule: Rule) -> bool:
    """Whether new activations take the memory of those of two steps ago."""
    moves = (
        rule.fast
        and rule.keeps_zeros
        and "activations" in model.extrapolated
        and rule.learns("activations")
    )
    return moves and not torch.is_grad_enabled() and is_bulky(factors["activations"], data)


def iterate(
    model: Stepper,
    data: Tiles,
    factors: Factors,
    rule: Rule,
    steps: range,
    weights: Tensor | None = None,
    *,
    previous: Factors | None = None,
    reshape: Callable[[Factors], Factors] | None = None,
) -> tuple[Factors, Factors]:
    """Take the numbered `steps`, with no checks. Returns the last factors and those before them.

    weights: of each step's extrapolation. previous: the factors a step ago; may be overwritten.
    """
    given, previous = factors, previous or factors
    reuse = weights is not None and _reuses_activations(model, data, factors, rule)
    by_step = [None] * len(steps) if weights is None else weights.unbind()
    for iteration, weight in zip(steps, by_step, strict=True):
        previous, before = factors, previous
        if data.compiler:  # One graph serves every iteration.
            factors = data.fuse(advance, model, factors, before, weight, rule)
        else:
            weight = None if before is factors else weight
            now = rule.for_step(iteration, in_place=reuse and weight is not None)
            if now.in_place and before["activations"] is given["activations"]:
                before = before | {"activations": before["activations"].clone()}
            factors = advance(model, data, factors, before, weight, now)
        factors = reshape(factors) if reshape else factors
    return factors, previous


def choose(condition: Tensor, new: Factors, old: Factors, in_place: bool = False) -> Factors:
    """`new` for the items where `condition` [B] holds, and `old` for the others."""

    def either(value: Tensor, fallback: Tensor) -> Tensor:
        return value.where(per_item(condition, value), fallback)

    chosen = {}
    for name, value in new.items():
        fallback = old.get(name, value)
        if value.requires_grad and not fallback.requires_grad:
            # The checkpoint predates the steps that carry gradients: it borrows theirs.
            fallback = fallback + (value - value.detach()).nan_to_num()
        if value is fallback:
            chosen[name] = value
        elif in_place and name == "activations":
            chosen[name] = blockwise(either, value, fallback, reuse=True)
        else:
            chosen[name] = either(value, fallback)
    return chosen


def _take(factors: Factors, items: Tensor) -> Factors:
    return {name: factor[items] for name, factor in factors.items()}


def descend(
    model: Equations,
    data: Tiles,
    factors: Factors,
    rule: Rule,
    n_iter: int,
    *,
    stop: Stop | None = None,
    on_check: Callable[[int, float], None] | None = None,
    grad_from: int = 0,
) -> CheckedDescent:
    """Run `n_iter` steps, and check the objective after every ten.

    An item whose objective rose (or is not finite) goes back to its last checkpoint and takes
    plain steps until the next check. An item that has reached its `stop` leaves the batch. That
    test and `on_check`, which gets the mean objective in V's units, share one visit to the host.
    Steps before `grad_from` record no gradients.
    """
    grad_from = grad_from if torch.is_grad_enabled() else 0
    rule = rule.floored_for(factors, model.domains)
    with torch.no_grad():
        lowest = objective(model, factors, data)
    history, unit = [lowest], data.unit
    active = torch.arange(len(lowest), device=lowest.device)
    steps_taken, rejected = torch.full_like(active, n_iter), torch.zeros_like(active)
    failed = rejected > 0
    age = torch.zeros_like(lowest, dtype=data.valid.dtype)  # steps since momentum began
    ceiling = torch.full_like(age, _MOMENTUM if rule.fast else 0)
    checkpoint = previous = factors
    reuse = _reuses_activations(model, data, factors, rule)
    stopped: list[tuple[Tensor, Factors]] = []

    early = stop.first_check if stop else CHECK_EVERY
    checks = {0, min(early, n_iter), *range(0, n_iter, CHECK_EVERY), n_iter}
    for first, last in pairwise(sorted(checks)):
        ages = age + torch.arange(last - first, device=age.device)[:, None]
        weights = torch.minimum(nesterov(ages), ceiling)
        for begin, end in pairwise(sorted({first, min(max(grad_from, first), last), last})):
            with torch.set_grad_enabled(torch.is_grad_enabled() and begin >= grad_from):
                if begin == grad_from > 0:  # Gradients reach the fixed factors from here on.
                    factors = {name: rule.hold(name, value) for name, value in factors.items()}
                own = weights[begin - first : end - first] if rule.fast else None
                factors, previous = iterate(
                    model, data, factors, rule, range(begin, end), own, previous=previous
                )

        with torch.no_grad():
            value = objective(model, factors, data)
        running, finite, plain = steps_taken[active] == n_iter, value.isfinite(), weights[-1] == 0
        fell = finite & ~(value > lowest) & running
        undone = rejected[active] + (running & ~fell) * (last - first)
        # A fit that ends with no step kept has no later chance to try plain ones.
        broke = running & ~finite & (plain | (undone == n_iter))
        rejected, failed = (
            rejected.index_copy(0, active, undone),
            failed.index_copy(0, active, failed[active] | broke),
        )
        with torch.set_grad_enabled(torch.is_grad_enabled() and last > grad_from):
            factors = checkpoint = choose(fell, factors, checkpoint, reuse)
            previous = choose(fell, previous, checkpoint, reuse)
        gain, lowest = lowest - value, value.where(fell, lowest)
        age = (age + (last - first)).where(fell, -CHECK_EVERY)
        ceiling = ceiling.where(fell, ceiling * _CAUTION)
        # An early check stays in the history only for the items that it stopped.
        known = history.pop() if first % CHECK_EVERY else history[-1]
        history.append(known.index_copy(0, active, lowest))
        may_stop = stop is not None and last < n_iter
        if not (may_stop or on_check):
            continue
        least = (stop.fraction if stop else 0) * (last - first) / CHECK_EVERY
        # The plain steps after an overshoot are slow, and do not show how much is left to gain.
        pace = torch.where(plain & (ceiling > 0), _PLAIN_PACE, 1)
        settled = torch.where(fell, gain <= least * pace * value, plain | ~running)
        *flags, mean = torch.cat([settled, (history[-1] * unit).mean(0, True)]).tolist()
        if on_check:
            on_check(last, mean)
        if may_stop and any(flags):
            steps_taken[active] = steps_taken[active].masked_fill(settled & running, last)
            if all(flags):
                break
            if data.compiler:  # The batch keeps its shape, and stopped items their checkpoint.
                continue
            leave, stay = settled.argsort(stable=True).split([flags.count(0), flags.count(1)])[::-1]
            stopped.append((active[leave], _take(factors, leave)))
            factors = checkpoint = _take(factors, stay)
            previous, data, rule = _take(previous, stay), data.select(stay), rule.select(stay)
            active, lowest, age, ceiling = active[stay], lowest[stay], age[stay], ceiling[stay]

    if stopped:
        stopped.append((active, factors))
        order = torch.cat([items for items, _ in stopped]).argsort()
        factors = {name: torch.cat([f[name] for _, f in stopped])[order] for name in factors}
    return CheckedDescent(factors, rejected, failed, torch.stack(history, -1), steps_taken)
