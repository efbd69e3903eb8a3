"""NMF with L1 and L2 penalties on both factors, as scikit-learn has them."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from tfnmf.engine.rule import TINY, Factors, Rule
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles
from tfnmf.engine.warmup import fit_simpler
from tfnmf.models.linear import LinearModel
from tfnmf.models.nmf.hals import sweep_rows
from tfnmf.models.nmf.model import NMF

_FIRST_BALANCING_STEPS = 20


@dataclass(frozen=True)
class ElasticNMF(LinearModel):
    """Lowers Σ d(V|W·H) + Σ_θ (l1·Σθ + ½·l2·Σθ²), over θ = W and H, in V's own units.

    Args:
        on_templates, on_activations: each factor's (l1, l2).
    """

    rank: int
    _: KW_ONLY
    on_templates: tuple[float, float]
    on_activations: tuple[float, float]

    name: ClassVar = "elastic"
    axes: ClassVar = NMF.axes
    extrapolated: ClassVar = NMF.extrapolated

    def atoms(self, factors: Factors) -> Tensor:
        return factors["templates"].mT

    def _weights(self, data: Tiles) -> dict[str, tuple[Tensor, Tensor]]:
        """(l1, l2) in float64 [B, 1, 1], for the engine's data and activations: V and H / scale."""
        scale = data.scale.where(data.scale > 0, 1)[:, None, None]
        unit = scale**self.beta
        (a, b), (c, d) = self.on_templates, self.on_activations
        return {
            "templates": (a / unit, b / unit),
            "activations": (c * scale / unit, d * scale**2 / unit),
        }

    def _terms(self, factors: Factors, data: Tiles) -> list[Tensor]:
        """Each component's L1 and L2 terms of W, and then of H, [B, K, 1] each."""
        terms = []
        for name, (l1, l2) in self._weights(data).items():
            rows = _rows(name, factors[name]).double()
            terms += [l1 * rows.sum(-1, True), l2 / 2 * rows.square().sum(-1, True)]
        return terms

    def penalty(self, factors: Factors, data: Tiles) -> Tensor:
        return torch.stack(self._terms(factors, data)).sum((0, 2, 3))

    def start(self, start: Start) -> Factors:
        """Plain NMF's warm start, with each component's W and H of one norm in V's units."""
        data = start.data
        factors = fit_simpler(NMF(self.rank, beta=self.beta), start, 0, **start.given)
        if start.given:
            return factors
        left, right = (_rows(x, factors[x]).double().norm(dim=-1, keepdim=True) for x in self.axes)
        growth = (right * data.scale[:, None, None] / left).sqrt()
        factors = _trade_scale(factors, growth.where(growth.isfinite() & (growth > 0), 1))
        for _ in range(_FIRST_BALANCING_STEPS):
            factors = self._balance(factors, data)
        return factors

    def _balance(self, factors: Factors, data: Tiles) -> Factors:
        """A Newton step in log c, for the c that gives (c·w, h/c) the least penalty.

        With a penalty on one factor alone, there is no such c.
        """
        if not (any(self.on_templates) and any(self.on_activations)):
            return factors
        a, b, c, d = self._terms(factors, data)
        slope, curvature = a + 2 * b - c - 2 * d, a + 4 * b + c + 4 * d
        return _trade_scale(factors, (-slope / curvature.where(curvature > 0, 1)).exp())

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """H and then W: exactly, row by row, for β = 2; else by the one rule."""
        if rule.fast and not rule.frozen:
            factors = self._balance(factors, data)
        update = self._solve_rows if rule.fast and data.quadratic else self._multiply
        for name, weights in reversed(self._weights(data).items()):
            if rule.learns(name):
                l1, l2 = (x.to(data.valid.dtype) for x in weights)
                factors = factors | {name: update(name, factors, data, rule, l1, l2)}
        return factors

    def _solve_rows(
        self, name: str, factors: Factors, data: Tiles, rule: Rule, l1: Tensor, l2: Tensor
    ) -> Tensor:
        """HALS, with l2 on the Gram matrix's diagonal and l1 off the target."""
        other_name = "templates" if name == "activations" else "activations"
        rows, other = _rows(name, factors[name]), _rows(other_name, factors[other_name])
        gram = other @ other.mT + l2 * torch.eye(self.rank, dtype=l2.dtype, device=l2.device)
        target = (data.project if name == "activations" else data.accumulate)(other) - l1
        # Or this factor would grow without bound, to revive what the other's penalty has removed.
        alive = other.amax(-1, True) > 10 * rule.floors[other_name]
        return _rows(name, sweep_rows(rows, gram, target * alive, rule.floor(name, rows), 0))

    def _multiply(
        self, name: str, factors: Factors, data: Tiles, rule: Rule, l1: Tensor, l2: Tensor
    ) -> Tensor:
        """θ ← θ·(N / (D + l1 + l2·θ))^γ.

        For β < 2, the L2 term curves more than the divergence. γ shrinks by that term's share of
        the denominator, or the step would overshoot.
        """
        sums = data.gain_sums if name == "activations" else data.atom_sums
        negative, positive = sums(*self.terms(factors, data))
        rows = _rows(name, factors[name])
        ridge = l2 * rows
        positive = positive + l1 + ridge + TINY
        steeper = max(2 - max(self.beta, 1), 0) * ridge / positive
        growth = (negative / positive).pow_(1 / (1 / rule.exponent + steeper))
        return rule.move(name, factors[name], _rows(name, rows * growth))

    def finish(self, factors: Factors, rule: Rule) -> Factors:
        """The penalties decide the scales."""
        return factors


def _rows(name: str, factor: Tensor) -> Tensor:
    """A factor with a row for each component, or such rows as the factor."""
    return factor.mT if name == "templates" else factor


def _trade_scale(factors: Factors, growth: Tensor) -> Factors:
    """The same L, with each template times `growth` [B, K, 1]."""
    growth = growth.to(factors["templates"].dtype)
    return {
        "templates": factors["templates"] * growth.mT,
        "activations": factors["activations"] / growth,
    }
