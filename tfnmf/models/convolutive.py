"""Convolutive NMF (Smaragdis, 2004)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from einops import rearrange
from torch import Tensor

from tfnmf.engine.equations import check_sizes
from tfnmf.engine.preset import Preset
from tfnmf.engine.rule import Factors, Rule
from tfnmf.engine.schedule import Schedule, Stage, Stop
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles
from tfnmf.engine.warmup import fit_simpler
from tfnmf.models.linear import LinearModel
from tfnmf.models.nmf import NMF
from tfnmf.ops.shifts import shifted, unshifted


@dataclass(frozen=True)
class ConvolutiveNMF(LinearModel):
    """L[f,t] = Σ_rτ templates[f,r,τ]·activations[r,t−τ]

    Args:
        rank: the number of components, or "auto".
        frames: the length of each template.
        beta: the divergence.
    """

    rank: int | str = 8
    frames: int = 8

    name: ClassVar = "convolutive"
    preset: ClassVar = Preset(rank_divisor=2, auto_sizes=("rank",))
    traceable: ClassVar = True
    axes: ClassVar = {"templates": ("bins", "rank", "frames"), "activations": ("rank", "time")}
    extrapolated: ClassVar = ("templates", "activations")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sizes(self, "rank", "frames")

    @property
    def memory(self) -> int:
        return self.frames - 1

    def atoms(self, factors: Factors) -> Tensor:
        return rearrange(factors["templates"], "b f r tau -> b (r tau) f")

    def gains(self, factors: Factors) -> Tensor:
        return shifted(factors["activations"], self.frames).flatten(1, 2)

    def fold(self, sums: Tensor, factors: Factors, data: Tiles) -> Tensor:
        return unshifted((sums * data.valid).unflatten(1, (-1, self.frames)))

    def terms(self, factors: Factors, data: Tiles) -> tuple[Tensor, Tensor]:
        # A template's tail must not ring on into the padding.
        return self.atoms(factors), self.gains(factors) * data.valid

    def schedule(self, start: Start) -> Schedule:
        """Twice on bands. Frames are not pooled, since the templates span several."""
        if not (bands := start.bands(4 * self.n_components)):
            return super().schedule(start)
        stage, blur = (
            partial(Stage, checked=False, keeps_zeros=False, age=8),
            {"activations": 0.8, "templates": 0.15},
        )
        stages = (
            stage(0, blur=blur),  # so that `start` sees every bin
            stage(25, bands=bands, blur=blur),
            stage(25, bands=bands, blur={"templates": 0.1}),
        )
        return Schedule(stages, Stop(7e-3))

    def start(self, start: Start) -> Factors:
        """Random templates; by default, the spectra of a short NMF in each frame, with noise."""
        rank = self.n_components
        noise = rearrange(
            start.noise("tails", rank, self.frames, start.data.bins), "b r t f -> b f r t"
        )
        if start.given or start.method == "random":
            templates = start.impose("templates", noise)
            activations = start.even_gains(templates.sum(-1).mT)
        else:
            # With bands, NMF has its own warm-up. Without, a random start lets seeds differ.
            plain, pooled = NMF(rank, beta=self.beta), start.bands(4 * rank)
            own = start if pooled else replace(start, may_pool=start.may_pool and start.smooth)
            first = fit_simpler(plain, own, 3 if pooled else 20)
            templates = first["templates"][..., None] * (0.5 + noise)
            activations = first["activations"] + 0.1 * start.even_gains(first["templates"].mT)
        return self.levelled({"templates": templates, "activations": activations}, start)

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """h[r,t] ← h·(Σ_fτ w[f,r,τ]·N[f,t+τ] / the same with D)^γ, and then w by the one rule."""
        return self.updated_both(factors, data, rule)
