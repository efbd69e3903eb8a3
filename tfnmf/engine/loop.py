"""The fitting loop: steps with extrapolation, guarded by periodic checks of the objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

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


def checks_in(n_iter: int) -> int:
    """The length of the history of `n_iter` steps."""
    return 1 + math.ceil(n_iter / CHECK_EVERY)


def _extrapolate(
    model: "Model", factors: Factors, previous: Factors, weight: Tensor, rule: Rule, additive: bool
) -> Factors:
    """θ·(1 + a·(θ/θ_prev − 1)): repeats a share of the last growth, and stays positive.

    `additive` takes θ + a·(θ − θ_prev) where θ grew: least squares punish an overshoot hard.
    """

    def further(name: str, now: Tensor, before: Tensor) -> Tensor:
        if additive:
            growth = 1 + (now - before) / (torch.maximum(now, before) + TINY)
        else:
            growth = (now / (before + TINY)).clamp_max_(_MAX_GROWTH)
        return now.lerp(now * growth, per_item(weight, now)).clamp(min=rule.floor(name, now))

    return factors | {
        name: rule.hold(name, blockwise(partial(further, name), factors[name], previous[name]))
        for name in model.extrapolated
        if name in factors and rule.learns(name)
    }


def _choose(condition: Tensor, new: Factors, old: Factors) -> Factors:
    chosen = {}
    for name, value in new.items():
        fallback = old[name]
        if value.requires_grad and not fallback.requires_grad:
            # The checkpoint predates the steps that carry gradients: it borrows theirs.
            fallback = fallback + (value - value.detach()).nan_to_num()
        chosen[name] = (
            value if value is fallback else value.where(per_item(condition, value), fallback)
        )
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
    tol: float = 0.0,
    on_check: Callable[[int, Tensor], None] | None = None,
    grad_from: int = 0,
) -> Descent:
    """Run `n_iter` steps, and check the objective after every `CHECK_EVERY`.

    An item whose objective rose (or is not finite) goes back to its last checkpoint and takes
    plain steps until the next check. With `tol` > 0, an item whose objective fell by less than
    that fraction leaves the batch; that test is the only visit to the host. Steps before
    `grad_from` record no gradients.
    """
    wants_grad = torch.is_grad_enabled()
    rule = rule.floored_for(factors)
    with torch.no_grad():
        lowest = model.objective(factors, data)
    history = [lowest]
    active = torch.arange(len(lowest), device=lowest.device)
    steps_taken = torch.full_like(active, n_iter)
    age = torch.zeros_like(lowest, dtype=data.valid.dtype)  # steps since momentum began
    ceiling = torch.full_like(age, _MOMENTUM if rule.fast else 0)
    checkpoint = previous = factors
    stopped: list[tuple[Tensor, Factors]] = []

    for first in range(0, n_iter, CHECK_EVERY):
        last = min(first + CHECK_EVERY, n_iter)
        ages = (age + torch.arange(last - first, device=age.device)[:, None]).clamp_min(1)
        weights = torch.minimum((ages - 1) / (ages + 2), ceiling)  # Nesterov's sequence
        for iteration, weight in zip(range(first, last), weights, strict=True):
            with torch.set_grad_enabled(wants_grad and iteration >= grad_from):
                if wants_grad and iteration == grad_from:
                    factors = {name: rule.hold(name, value) for name, value in factors.items()}
                previous, before = factors, previous
                if rule.fast and iteration > 1:
                    factors = _extrapolate(model, factors, before, weight, rule, data.quadratic)
                del before
                factors = model.step(factors, data, replace(rule, iteration=iteration))

        with torch.no_grad():
            value = model.objective(factors, data)
        fell = value.isfinite() & ~(value > lowest)
        settled = torch.where(fell, lowest - value <= tol * value, weights[-1] == 0)
        with torch.set_grad_enabled(wants_grad and last > grad_from):
            factors = checkpoint = _choose(fell, factors, checkpoint)
            previous = _choose(fell, previous, checkpoint)
        lowest = value.where(fell, lowest)
        age = (age + CHECK_EVERY).where(fell, -CHECK_EVERY)
        ceiling = ceiling.where(fell, ceiling * _CAUTION)
        history.append(history[-1].index_copy(0, active, lowest))
        if on_check:
            on_check(last, history[-1])

        if tol > 0 and last < n_iter and any(flags := settled.tolist()):
            leave, stay = (
                active.new_tensor([i for i, flag in enumerate(flags) if flag == wanted])
                for wanted in (True, False)
            )
            steps_taken[active[leave]] = last
            if all(flags):
                break
            stopped.append((active[leave], _take(factors, leave)))
            factors = checkpoint = _take(factors, stay)
            previous, data, rule = _take(previous, stay), data.select(stay), rule.select(stay)
            active, lowest, age, ceiling = active[stay], lowest[stay], age[stay], ceiling[stay]

    if stopped:
        stopped.append((active, factors))
        order = torch.cat([items for items, _ in stopped]).argsort()
        factors = {name: torch.cat([f[name] for _, f in stopped])[order] for name in factors}
    return Descent(factors, torch.stack(history, -1), steps_taken)
