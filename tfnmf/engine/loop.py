"""The fitting loop: steps with extrapolation, guarded by periodic checks of the objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from tfnmf.engine import compiling
from tfnmf.engine.rule import TINY, Factors, Rule, blockwise, per_item
from tfnmf.engine.tiles import Tiles

if TYPE_CHECKING:
    from tfnmf.engine.model import Model

CHECK_EVERY = 10
_MOMENTUM = 0.9  # the most that extrapolation weighs
_CAUTION = 0.9  # what is left of that after each overshoot
_MAX_GROWTH = 3.0


@dataclass(frozen=True)
class Descent:
    """Where the loop left each item."""

    factors: Factors
    history: Tensor  # [B, checks]; an item that has stopped repeats its last value
    n_iter: Tensor  # [B]


@dataclass(frozen=True)
class Stop:
    """An item stops once its objective falls by less than `fraction` of itself in ten steps."""

    fraction: float
    first_check: int = CHECK_EVERY  # A start that is nearly a fit can be judged sooner.


def checks_in(n_iter: int) -> int:
    """The length of the history of `n_iter` steps."""
    return 1 + math.ceil(n_iter / CHECK_EVERY)


def further(now: Tensor, before: Tensor, weight: Tensor | float, additive: bool) -> Tensor:
    """θ·(1 + a·(θ/θ_prev − 1)): repeats a share of the last growth, and stays positive.

    `additive` takes θ + a·(θ − θ_prev) where θ grew: least squares punish an overshoot hard.
    """
    if additive:
        change = (now - before) / torch.maximum(now, before).add_(TINY)
        return now.lerp(now.addcmul(now, change), weight)
    return now.lerp(now * (now / (before + TINY)).clamp_max_(_MAX_GROWTH), weight)


def _extrapolate(
    model: "Model", factors: Factors, previous: Factors, weight: Tensor, rule: Rule, additive: bool
) -> Factors:
    def moved(name: str) -> Tensor:
        def part(before: Tensor, now: Tensor) -> Tensor:
            ahead = further(now, before, per_item(weight, now), additive)
            return ahead.clamp(min=rule.floor(name, now))

        reuse = rule.in_place and name == "activations"
        return blockwise(part, previous[name], factors[name], reuse=reuse)

    return factors | {
        name: rule.hold(name, moved(name))
        for name in model.extrapolated
        if name in factors and rule.learns(name)
    }


def advance(
    model: "Model",
    data: Tiles,
    factors: Factors,
    before: Factors,
    weight: Tensor,
    rule: Rule,
) -> Factors:
    """One iteration: a share `weight` [B] of the move from `before` again, and then a step."""
    if rule.fast and rule.iteration > 1:
        factors = _extrapolate(model, factors, before, weight, rule, data.quadratic)
    before.clear()  # Its memory is free for the step.
    return model.step(factors, data, rule)


def _choose(condition: Tensor, new: Factors, old: Factors, in_place: bool) -> Factors:
    def either(value: Tensor, fallback: Tensor) -> Tensor:
        return value.where(per_item(condition, value), fallback)

    chosen = {}
    for name, value in new.items():
        fallback = old[name]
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
    model: "Model",
    data: Tiles,
    factors: Factors,
    rule: Rule,
    n_iter: int,
    *,
    stop: Stop | None = None,
    on_check: Callable[[int, float], None] | None = None,
    grad_from: int = 0,
) -> Descent:
    """Run `n_iter` steps, and check the objective after every ten.

    An item whose objective rose (or is not finite) goes back to its last checkpoint and takes
    plain steps until the next check. An item that has reached its `stop` leaves the batch. That
    test and `on_check`, which gets the mean objective in V's units, share one visit to the host.
    Steps before `grad_from` record no gradients.
    """
    wants_grad = torch.is_grad_enabled()
    rule = rule.floored_for(factors)
    with torch.no_grad():
        lowest = model.objective(factors, data)
    history, unit = [lowest], data.unit
    active = torch.arange(len(lowest), device=lowest.device)
    steps_taken = torch.full_like(active, n_iter)
    age = torch.zeros_like(lowest, dtype=data.valid.dtype)  # steps since momentum began
    ceiling = torch.full_like(age, _MOMENTUM if rule.fast else 0)
    checkpoint = previous = factors
    # Bulky activations exist three times: at the checkpoint, now, and a step ago. The next ones
    # take the place of those.
    frugal = model.bulky and rule.fast and rule.learns("activations") and not wants_grad
    stopped: list[tuple[Tensor, Factors]] = []

    early = stop.first_check if stop else CHECK_EVERY
    checks = {0, min(early, n_iter), *range(0, n_iter, CHECK_EVERY), n_iter}
    for first, last in pairwise(sorted(checks)):
        ages = (age + torch.arange(last - first, device=age.device)[:, None]).clamp_min(1)
        weights = torch.minimum((ages - 1) / (ages + 2), ceiling)  # Nesterov's sequence
        for iteration, weight in zip(range(first, last), weights, strict=True):
            with torch.set_grad_enabled(wants_grad and iteration >= grad_from):
                if wants_grad and iteration == grad_from:
                    factors = {name: rule.hold(name, value) for name, value in factors.items()}
                previous, before = factors, dict(previous)
                now = replace(rule, iteration=iteration, in_place=frugal and iteration > 1)
                if now.in_place and before["activations"] is checkpoint["activations"]:
                    before["activations"] = before["activations"].clone()
                if compiling.is_on():  # One graph serves, as the first two weights are zero.
                    now = replace(rule, iteration=2)
                factors = compiling.fused(advance, model, data, factors, before, weight, now)

        with torch.no_grad():
            value = model.objective(factors, data)
        running = steps_taken[active] == n_iter
        fell = value.isfinite() & ~(value > lowest) & running
        with torch.set_grad_enabled(wants_grad and last > grad_from):
            factors = checkpoint = _choose(fell, factors, checkpoint, frugal)
            previous = _choose(fell, previous, checkpoint, frugal)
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
        settled = torch.where(fell, gain <= least * value, (weights[-1] == 0) | ~running)
        *flags, mean = torch.cat([settled, (history[-1] * unit).mean(0, True)]).tolist()
        if on_check:
            on_check(last, mean)
        if may_stop and any(flags):
            steps_taken.index_copy_(
                0, active, steps_taken[active].masked_fill(settled & running, last)
            )
            if all(flags):
                break
            if compiling.is_on():  # The batch keeps its shape, and stopped items their checkpoint.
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
    return Descent(factors, torch.stack(history, -1), steps_taken)
