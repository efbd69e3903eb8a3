"""NMF with Markov-chained bases (Nakano and others, 2010)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from einops import rearrange
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine.axes import whole_factors
from tfnmf.engine.equations import check_sizes
from tfnmf.engine.preset import Preset
from tfnmf.engine.rule import TINY, Factors, Rule, overlay
from tfnmf.engine.schedule import Schedule, Stage, Stop
from tfnmf.engine.settings import one_of, real_number, store, whole_number
from tfnmf.engine.start import LONG_FROM, Start
from tfnmf.engine.tiles import Tiles, uploaded
from tfnmf.engine.warmup import fit_simpler
from tfnmf.errors import InputError
from tfnmf.models.linear import LinearModel
from tfnmf.models.nmf import NMF
from tfnmf.ops.divergence import bound_orders
from tfnmf.ops.viterbi import viterbi

TOPOLOGIES = ("ergodic", "left_to_right", "cyclic")
MAX_STATES = 32
_NMF_STEPS, _POOLED_NMF_STEPS = 50, 15
_FORMING_STEPS = 10


@dataclass(frozen=True)
class MarkovNMF(LinearModel):
    """L[f,t] = Σ_r templates[f, r, states[r,t]]·activations[r,t]

    Args:
        rank: the number of components, or "auto".
        states: the spectra that each component moves between, or "auto".
        topology: "ergodic" (any move), "left_to_right" (start in the first state, then stay or
            advance), "cyclic" (the same, and from the last state back to the first), or a matrix
            p [states, states]. A move from i to j then costs −log(p[i,j] / max p); 0 forbids it.
        switch_penalty: the cost of each change of state.
        anneal: if not 0, start as the paper does: from random factors, with this many
            iterations in which the path hardens.
        beta: the divergence.
    """

    rank: int | str = 3
    states: int | str = 5
    topology: Any = "ergodic"
    switch_penalty: float = field(default=0.0, kw_only=True)
    anneal: int = field(default=0, kw_only=True)

    name: ClassVar = "markov"
    axes: ClassVar = {
        "templates": ("bins", "rank", "states"),
        "activations": ("rank", "time"),
        "states": ("rank", "time"),
    }
    extrapolated: ClassVar = ("templates", "activations")
    domains: ClassVar = {"states": "integer"}
    # Plain NMF chooses the rank: with states to spare, one component could cover several notes.
    preset: ClassVar = Preset(rank_divisor=2, auto_sizes=("rank", "states"), rank_probe="nmf")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sizes(self, "rank", "states")
        if self.states != "auto":
            whole_number("states", self.states, 1, MAX_STATES)
        store(self, "switch_penalty", real_number("switch_penalty", self.switch_penalty, 0))
        store(self, "anneal", whole_number("anneal", self.anneal, 0))
        if isinstance(self.topology, str):
            one_of("topology", self.topology, TOPOLOGIES)
        else:
            store(self, "topology", _checked_matrix(self.topology, self.states))

    def adapt(self, shape: Sequence[int], stft: STFT | None = None) -> Self:
        frames = shape[-1]
        if self.topology == "left_to_right" and self.states != "auto" and int(self.states) > frames:
            raise InputError(
                f"a left-to-right path through {frames} frames cannot visit {self.states} states: "
                "lower states, or use a shorter hop"
            )
        return super().adapt(shape, stft)

    def check_given(self, name: str, value: Tensor) -> None:
        if name != "states":
            return
        if value.is_floating_point() or (value >= self.sizes()["states"]).any():
            raise InputError(f"a given path must hold whole numbers below states={self.states}")
        moves, _ = self._chain(value.device)
        if moves[value[..., :-1].long(), value[..., 1:].long()].isinf().any():
            raise InputError("the given path makes a move that the topology forbids")

    def _chain(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The cost of each move [S, S] and of each first state [S]."""
        S = self.sizes()["states"]
        stay = torch.eye(S, dtype=torch.float64, device=device)
        entry = torch.ones_like(stay[0])
        if self.topology == "ergodic":
            allowed = torch.ones_like(stay)
        elif isinstance(self.topology, str):
            allowed = torch.maximum(stay, stay.roll(1, 1))
            if self.topology == "left_to_right":
                allowed, entry = allowed.triu(), stay[0]
        else:
            allowed = uploaded(torch.tensor(self.topology, dtype=torch.float64, device="cpu"), stay)
        return (1 - stay) * self.switch_penalty - (allowed / allowed.max()).log(), -entry.log()

    @property
    def _moves_are_free(self) -> bool:
        return self.topology == "ergodic" and not self.switch_penalty

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        return self._moves_are_free  # The depth of Viterbi's scan grows with the frames.

    def _cheapest_path(self, costs: Tensor, data: Tiles) -> Tensor:
        """[B, R, S, T] → [B, R, T]."""
        if self._moves_are_free:
            return costs.min(2).indices
        return viterbi(costs, *self._chain(costs.device), data.valid > 0)

    def _occupancy(self, path: Tensor) -> Tensor:
        """One-hot, [B, R, S, T]."""
        return path[:, :, None] == torch.arange(self.sizes()["states"], device=path.device)[:, None]

    def atoms(self, factors: Factors) -> Tensor:
        return rearrange(factors["templates"], "b f r s -> b (r s) f")

    def gains(self, factors: Factors) -> Tensor:
        u = factors["activations"][:, :, None]
        if "_soft" in factors:  # While annealing, every state has a share of each frame.
            return (factors["_soft"] * u).flatten(1, 2)
        silent = torch.zeros_like(u).expand(-1, -1, int(self.states), -1)
        return silent.scatter(2, factors["states"][:, :, None], u).flatten(1, 2)

    def fold(self, sums: Tensor, factors: Factors, data: Tiles) -> Tensor:
        path, sums = factors["states"][:, :, None], sums.unflatten(1, (-1, int(self.states)))
        if "_soft" in factors:
            return (sums * factors["_soft"]).sum(2)
        return sums.expand(-1, -1, -1, path.shape[-1]).gather(2, path)[:, :, 0]

    def penalty(self, factors: Factors, data: Tiles) -> Tensor:
        if self._moves_are_free:
            return super().penalty(factors, data)
        path = factors["states"]
        moves = self._chain(path.device)[0][path[..., :-1], path[..., 1:]]
        return moves.where(data.valid[..., 1:] > 0, 0).sum((1, 2))

    def schedule(self, start: Start) -> Schedule:
        usual = super().schedule(start)
        if self.anneal and "templates" not in whole_factors(self, start.given):
            given = tuple(whole_factors(self, start.given))
            return Schedule(
                (Stage(self.anneal, frozen=given, checked=False, momentum=0, name="anneal"),),
                usual.stop,
            )
        atoms = self.n_components * self.sizes()["states"]
        # On pooled frames a chain's moves would have other prices.
        if not (self._moves_are_free and (bands := start.bands(4 * atoms))):
            return usual
        # A path that has settled keeps its states, so they are blurred to let it find better ones.
        # Components are not blurred into each other: the cost would fall, but notes would mix.
        stage, blur = (
            partial(Stage, bands=bands, checked=False, keeps_zeros=False, blur_axis="states"),
            {"activations": 0.3, "templates": 0.9},
        )
        stages = (
            stage(8, stride=start.stride(2 * atoms, most=4), starts=3, blur=blur),
            stage(10, stride=start.stride(2 * atoms, most=2), blur=blur),
            stage(10, blur={"templates": 0.1}),
        )
        return Schedule(stages, Stop(0.1, first_check=8))

    def start(self, start: Start) -> Factors:
        """A short NMF, whose every template is then split into states along a first path."""
        if "templates" in whole_factors(self, start.given):
            return self._start_from_dictionary(start)
        data, S = start.data, self.sizes()["states"]
        plain, known = NMF(self.rank, beta=self.beta), start.given.get("templates")
        factors = fit_simpler(
            plain,
            replace(
                start, may_pool=start.may_pool and start.frames >= LONG_FROM and not data.bands
            ),
            0 if self.anneal else _POOLED_NMF_STEPS if data.bands else _NMF_STEPS,
            templates=None if known is None else known.mean(-1),
            activations=start.given.get("activations"),
        )
        noise = rearrange(
            start.noise("states", self.n_components, S, data.bins), "b r s f -> b f r s"
        )
        variety = noise if self.anneal else 0.95 + 0.1 * noise
        factors["templates"] = start.impose("templates", factors["templates"][..., None] * variety)

        # Each state starts with an equal share of the component's activation, in time order.
        u = factors["activations"].detach().double()
        share = (u.cumsum(-1) - u / 2) / (u.sum(-1, keepdim=True) + TINY)
        wanted = self._occupancy((share * S).long().clamp(0, S - 1))
        factors["states"] = start.impose("states", self._cheapest_path((~wanted).double(), data))
        if self.anneal or self._moves_are_free:  # Then the states part by themselves, and better.
            return factors
        rule = Rule(self.beta, start.fast, start.given, whole_factors(self, start.given))
        return self.updated_templates(factors, data, rule.floored_for(factors))

    def _start_from_dictionary(self, start: Start) -> Factors:
        """Let all states sound at once, as in plain NMF, and then follow the loudest."""
        templates = start.given["templates"]
        plain = NMF(templates.shape[2:].numel(), beta=self.beta)
        gains = fit_simpler(plain, start, _NMF_STEPS, templates=templates.flatten(2))["activations"]
        mass = templates.sum(1)[..., None] + TINY
        loudness = gains.unflatten(1, templates.shape[2:]) * mass
        path = start.impose("states", self._cheapest_path(-loudness.detach().double(), start.data))
        activations = loudness.sum(2) / (self._occupancy(path) * mass).sum(2)
        activations = start.impose("activations", activations)
        return {"templates": templates, "activations": activations, "states": path}

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """The path with its best gains, and then the templates by the one rule."""
        if rule.stage == "anneal":
            return self._annealing_step(factors, data, rule)
        # The path costs the most to find, and changes little once it has formed.
        forming = not self._moves_are_free and rule.iteration < _FORMING_STEPS
        rests = rule.fast and not forming and rule.iteration % (2 if rule.stage else 5)
        if rule.learns("states") and not rests:
            factors = factors | self._best_path(factors, data, rule, regain=True)
            factors = self.updated_templates(factors, data, rule)
        else:
            factors = self.updated_both(factors, data, rule)
        return self._with_equal_states(factors) if rule.stage else factors

    def _with_equal_states(self, factors: Factors) -> Factors:
        """Every state's spectrum gets a mean of 1, so that gains compare between states."""
        level = factors["templates"].mean(1, True) + TINY
        scale = level[:, 0].gather(2, factors["states"])
        return factors | {
            "templates": factors["templates"] / level,
            "activations": factors["activations"] * scale,
        }

    def _best_path(self, factors: Factors, data: Tiles, rule: Rule, regain: bool) -> Factors:
        """Minimise a bound on the cost in which components decouple.

        With C a component's present contribution and h a state's spectrum,

            a = Σ_f D·C^(1−p)·h^p      b = Σ_f N·C^(1−q)·h^q      best gain u = (b/a)^(1/(p−q))
            cost(state, t) = a·u^p/p − b·u^q/q          (β = 1: a·u − Σ_f N·C·log(u·h))

        Here a, b and u are relative to the present gain, which keeps them in range.
        """
        p, q = bound_orders(self.beta)
        u, path = factors["activations"], factors["states"]
        S = self.sizes()["states"]
        h = rearrange(factors["templates"], "b f r s -> b r s f")
        # Lifted off zero, so that a state is never infinitely far from another.
        h = h + (1e-12 * h.detach().amax((2, 3), keepdim=True) + TINY)

        def probes(order: float) -> Tensor:  # h_now^(1−order)·h^order, a row a pair of states
            if order == 1:
                return h.flatten(1, 2)
            if order == 0:
                # Only differences between states count, and TF32 would round them away.
                logs = h.log() - h.log().mean(2, keepdim=True)
                table = torch.cat([logs, torch.ones_like(h[:, :, :1])], 2)
                return (h[:, :, :, None] * table[:, :, None]).flatten(1, 3)
            return (h[:, :, :, None] * (h[:, :, None] / h[:, :, :, None]) ** order).flatten(1, 3)

        def from_present_state(sums: Tensor, order: float) -> Tensor:
            if order == 1:
                return sums.unflatten(1, (-1, S)).double()
            pairs = sums.unflatten(1, (self.n_components, S, -1))
            index = path[:, :, None, None].expand(-1, -1, 1, pairs.shape[3], -1)
            return pairs.gather(2, index)[:, :, 0].double()

        by_n, by_d = data.gain_sums(*self.terms(factors, data), probes=(probes(q), probes(p)))
        a, b = from_present_state(by_d, p) + TINY, from_present_state(by_n, q) + TINY
        logs, b = (b[:, :, :S], b[:, :, S:]) if q == 0 else (0, b)
        growth = (b / a) ** (1 / (p - q))
        held = rule.held("activations") if regain else self.n_components
        growth = overlay(growth, torch.ones_like(growth[:, :held]))

        with torch.no_grad():
            pull = b * growth.log() + logs if q == 0 else b * growth**q / q
            # The floor breaks ties in silence by the spectrum, not by the order of the states.
            costs = (u[:, :, None] + TINY) * (a * growth**p / p - pull)
            costs = (costs - costs.amin(2, keepdim=True)).nan_to_num(0.0, 1e200)
            path = rule.hold("states", self._cheapest_path(costs, data))
        chosen = growth.expand_as(costs).gather(2, path[:, :, None])[:, :, 0].to(u.dtype)
        return {"states": path, "activations": rule.move("activations", u, u * chosen)}

    def _annealing_step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """The paper's schedule: the path mixed with its cyclic shifts, whose weight falls to 0."""
        S = self.sizes()["states"]
        factors = factors | self._best_path(factors, data, rule, regain=False)
        others = (1 - (rule.iteration + 1) / self.anneal) / S
        soft = self._occupancy(factors["states"]) * (1 - S * others) + others
        factors["_soft"] = soft.to(data.valid.dtype)
        factors = self.updated_activations(self.updated_templates(factors, data, rule), data, rule)
        return {name: x for name, x in factors.items() if name != "_soft"}


def _checked_matrix(topology: object, states: int | str) -> tuple[tuple[float, ...], ...]:
    try:
        p = np.array(topology.tolist() if isinstance(topology, Tensor) else topology, dtype=float)
    except (TypeError, ValueError):
        p = np.array(math.nan)
    if p.shape != (states, states):
        raise InputError(
            f"topology must be one of {', '.join(TOPOLOGIES)}, or a transition matrix with a row "
            f"and a column for each of states={states}; got shape {list(p.shape)}"
        )
    if not (np.isfinite(p).all() and (p >= 0).all() and (p.sum(1) > 0).all()):
        raise InputError(
            "a transition matrix must be finite and non-negative, with a move from each state"
        )
    return tuple(map(tuple, p.tolist()))
