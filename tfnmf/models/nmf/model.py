"""The model, its warm-up and its updates."""

from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from tfnmf.engine.equations import check_sizes
from tfnmf.engine.preset import Preset
from tfnmf.engine.rule import TINY, Factors, Rule, per_item
from tfnmf.engine.schedule import Schedule, Stage, Stop
from tfnmf.engine.settings import real_number, store
from tfnmf.engine.start import LONG_FROM, Start
from tfnmf.engine.tiles import Tiles, uploaded
from tfnmf.models.linear import LinearModel
from tfnmf.models.nmf.hals import hals_step
from tfnmf.ops.divergence import cost_bound
from tfnmf.ops.penalties import penalty, penalty_parts

_BANDS_A_COMPONENT, _FRAMES_A_COMPONENT = 4, 8  # that pooling leaves at least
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

    rank: int | str = 8
    continuity: float = field(default=0.0, kw_only=True)
    sparseness: float = field(default=0.0, kw_only=True)

    name: ClassVar = "nmf"
    preset: ClassVar = Preset(
        rank_divisor=1, auto_sizes=("rank",), rank_probe="nmf", compiled_on=("cuda",)
    )
    traceable: ClassVar = True
    axes: ClassVar = {"templates": ("bins", "rank"), "activations": ("rank", "time")}
    extrapolated: ClassVar = ("templates", "activations")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sizes(self, "rank")
        for name in ("continuity", "sparseness"):
            store(self, name, real_number(name, getattr(self, name), 0))

    @property
    def penalised(self) -> bool:
        return bool(self.continuity or self.sparseness)

    def atoms(self, factors: Factors) -> Tensor:
        return factors["templates"].mT

    def schedule(self, start: Start) -> Schedule:
        """Bands of pooled frames; bands of all frames; then the templates on all bins.

        A step of the first stage costs about a twentieth of one on the data itself.
        """
        usual, exact = super().schedule(start), start.data.quadratic
        if not (bands := start.bands(_BANDS_A_COMPONENT * self.n_components)):
            if not (start.may_pool and start.frames >= LONG_FROM):
                return usual
            stage = Stage(40 if exact else 60, stride=8, blur={"activations": 0.3}, checked=False)
            return Schedule((stage,), usual.stop)
        stride = start.stride(_FRAMES_A_COMPONENT * self.n_components, most=4)
        # Exact steps get further. Equal-width bands give more rows, so they take fewer steps.
        steps = (40, 6, 1) if exact else (40, 12, 4) if bands.even else (70, 15, 4)
        blur, quick = (
            0.01 if exact else 0.1,
            partial(Stage, checked=False, keeps_zeros=False, age=3 if exact else 8),
        )
        stages = (
            quick(steps[0], bands=bands, stride=stride, blur={"activations": blur}),
            quick(steps[1], bands=bands, blur={"templates": blur / 3}),
            # Least squares on means of frames would blur the templates.
            quick(steps[2], stride=1 if exact else stride, frozen=("activations",)),
        )
        return Schedule(stages, usual.stop if self.penalised else Stop(0.05, first_check=3))

    def start(self, start: Start) -> Factors:
        if not (start.may_pool and (start.data.bands or not start.smooth)):
            return self._start_by_method(start)
        # NNDSVD finds lower minima. Further restarts are random, so that they differ.
        if start.data.bands:  # A rough one will do, and more fill keeps more components alive.
            fill = 0.02 if start.data.quadratic else 0.3
            templates, activations = start.nndsvd(self.n_components, fill, rotations=6)
        else:  # A random start would merge some of the blocks that such a matrix may have.
            templates, activations = start.nndsvd(self.n_components)
        factors = {"templates": templates, "activations": activations}
        if not any(start.restarts):
            return factors
        first = uploaded(torch.tensor(start.restarts, device="cpu") == 0, templates)
        others = self._start_by_method(start)
        return {name: x.where(per_item(first, x), others[name]) for name, x in factors.items()}

    def _start_by_method(self, start: Start) -> Factors:
        if start.method == "nndsvd" and not start.given:
            templates, activations = start.nndsvd(self.n_components)
        else:
            templates = start.impose("templates", start.spectra(self.n_components))
            activations = start.even_gains(templates.mT)
        return self.levelled({"templates": templates, "activations": activations}, start)

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """h ← h·(Wᵀ·N / Wᵀ·D)^γ, then w ← w·(N·Hᵀ / D·Hᵀ)^γ."""
        # The penalties' weights are meant for the whole data, so the warm-up goes without.
        penalised = self.penalised and not rule.stage
        if penalised and rule.learns("activations"):
            factors = factors | {"activations": self._penalised_update(factors, data, rule)}
            return self.updated_templates(factors, data, rule)
        if rule.fast and data.quadratic:
            return factors | hals_step(factors, data, rule)
        return self.updated_both(factors, data, rule)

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
