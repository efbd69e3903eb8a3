"""Plain NMF, with optional continuity and sparseness penalties."""

from dataclasses import dataclass, field
from typing import ClassVar, Literal

import torch
from torch import Tensor

from tfnmf.engine import sketch
from tfnmf.engine.loop import Stop
from tfnmf.engine.preset import Preset
from tfnmf.engine.rule import TINY, Factors, Rule
from tfnmf.engine.settings import real_number
from tfnmf.engine.shortcuts import joint_step, least_squares_step
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles
from tfnmf.models.linear import LinearModel
from tfnmf.ops.divergence import cost_bound
from tfnmf.ops.penalties import penalty, penalty_parts

_PREVIEW_STRIDE = 8
_PREVIEW_STEPS, _EXACT_PREVIEW_STEPS = 60, 40  # Least squares get further in a step.
_STEP_SIZES = (1.0, 0.5, 0.1)


@dataclass(frozen=True)
class NMF(LinearModel):
    """L[f,t] = Σ_r templates[f,r]·activations[r,t]

    Args:
        rank: the number of components, or "auto".
        continuity: the weight of a penalty on changes between neighbouring activations.
        sparseness: the weight of a penalty on activations that are spread over time.
        beta: the divergence: 2 is half the squared error, 1 Kullback-Leibler, 0 Itakura-Saito.
    """

    rank: int | Literal["auto"] = 8
    continuity: float = field(default=0.0, kw_only=True)
    sparseness: float = field(default=0.0, kw_only=True)

    name: ClassVar = "nmf"
    preset: ClassVar = Preset(rank_divisor=1, rank_probe="nmf", compiled_on=("cuda",))
    traceable: ClassVar = True
    compiled_on: ClassVar = ("cuda",)
    axes: ClassVar = {"templates": ("bins", "rank"), "activations": ("rank", "time")}
    extrapolated: ClassVar = ("templates", "activations")
    searchable: ClassVar = ("rank",)
    component_worth: ClassVar = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_sizes("rank")
        for name in ("continuity", "sparseness"):
            self._keep(name, real_number(name, getattr(self, name), 0))

    @property
    def penalised(self) -> bool:
        return bool(self.continuity or self.sparseness)

    def rank_probe(self) -> "NMF":
        return NMF()

    def atoms(self, factors: Factors) -> Tensor:
        return factors["templates"].mT

    def start(self, start: Start) -> Factors:
        plain = NMF(self.rank, beta=self.beta)
        if bands := sketch.bands_for(start, self.n_components):
            return sketch.sketch(plain, start, bands)
        steps = _EXACT_PREVIEW_STEPS if start.data.quadratic else _PREVIEW_STEPS
        return start.previewed(plain, lambda: self._guess(start), _PREVIEW_STRIDE, steps)

    def usual_stop(self, start: Start) -> Stop:
        sketched = sketch.bands_for(start, self.n_components) and not self.penalised
        return sketch.STOP if sketched else super().usual_stop(start)

    def _guess(self, start: Start) -> Factors:
        if start.method == "nndsvd" and not start.given:
            templates, activations = start.nndsvd(self.n_components)
        else:
            templates = start.impose("templates", start.spectra(self.n_components))
            activations = start.even_gains(templates.mT)
        return self.levelled({"templates": templates, "activations": activations}, start)

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """h ← h·(Wᵀ·N / Wᵀ·D)^γ, then w ← w·(N·Hᵀ / D·Hᵀ)^γ."""
        if rule.fast and not self.penalised:
            if data.quadratic:
                return least_squares_step(factors, data, rule)
            if self.beta == 1 and not rule.frozen:
                return joint_step(factors, data, rule)
        if self.penalised and rule.learns("activations"):
            factors = factors | {"activations": self._penalised_update(factors, data, rule)}
        else:
            factors = self.updated_activations(factors, data, rule)
        return self.updated_templates(factors, data, rule)

    def penalty(self, factors: Factors, data: Tiles) -> Tensor:
        if not self.penalised:
            return super().penalty(factors, data)
        rows = factors["activations"].double()
        return penalty(rows, data.valid, self.continuity, self.sparseness).sum((1, 2))

    def _penalised_update(self, factors: Factors, data: Tiles, rule: Rule) -> Tensor:
        """The penalties' gradient parts join the divergence's in the ratio.

        That step can raise the objective. So each row takes whichever share of it, if any, most
        lowers the row's exact penalty plus its part of the bound on the divergence.
        """
        weights = (data.valid, self.continuity, self.sparseness)
        h = factors["activations"].double()
        negative, positive = data.gain_sums(*self.terms(factors, data))
        pull, push = penalty_parts(h, *weights)
        full = rule.growth(negative + pull, positive + push).clamp_min(TINY)
        best, lowest = h, penalty(h, *weights)
        for size in _STEP_SIZES:
            growth = size * full + (1 - size)
            change = (h * cost_bound(growth, negative, positive, self.beta)).sum(-1, keepdim=True)
            value = change + penalty(h * growth, *weights)
            best = torch.where(value < lowest, h * growth, best)
            lowest = torch.fmin(value, lowest)
        return rule.move("activations", factors["activations"], best.to(negative.dtype))
