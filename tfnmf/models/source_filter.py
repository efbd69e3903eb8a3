"""Excitations times filters (Virtanen and Klapuri, 2006)."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self

import torch
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine.axes import whole_factors
from tfnmf.engine.equations import check_sizes
from tfnmf.engine.preset import Preset
from tfnmf.engine.result import Fit
from tfnmf.engine.rule import Factors, Rule, overlay
from tfnmf.engine.schedule import Schedule, Stage, Stop
from tfnmf.engine.settings import one_of, store, whole_number
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles
from tfnmf.engine.warmup import fit_simpler
from tfnmf.errors import InputError
from tfnmf.models.linear import LinearModel, unit_norm
from tfnmf.models.nmf import NMF
from tfnmf.models.source_filter_result import SourceFilterFit
from tfnmf.ops.harmonics import bumps, linear_combs
from tfnmf.ops.shifts import shifted, unshifted

_CANDIDATES_PER_OCTAVE = 24
_CLOSEST_HARMONICS = 2.5  # bins; any closer, and a window's main lobes merge
_SALIENCE_STEPS = 20


@dataclass(frozen=True)
class ExcitationFilterModel(LinearModel):
    """L[k,t] = Σ_ijτ g[i,j,τ,t]·e_i[k−τ]·h_j[k], with a single shift τ = 0 or with many."""

    excitations: int = 8
    filters: int = 2
    harmonic: bool = field(default=False, kw_only=True)
    filter_bands: int | None = field(default=None, kw_only=True)
    split: str = field(default="filter", kw_only=True)

    extrapolated: ClassVar = ("excitations", "activations", "_filter_weights")
    preset: ClassVar = Preset(settings={"harmonic": True, "filter_bands": 24})
    result_type: ClassVar[type[Fit]] = SourceFilterFit

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sizes(self, *self.sizes())
        one_of("harmonic", self.harmonic, (True, False))
        one_of("split", self.split, ("filter", "excitation"))
        if self.filter_bands is not None:
            store(self, "filter_bands", whole_number("filter_bands", self.filter_bands, 2, 1024))

    @property
    def state_axes(self) -> Mapping[str, tuple[str, ...]]:  # type: ignore[override]
        return {
            "_filter_weights": ("filters", "filter_bands" if self.filter_bands else "bins"),
            "_filter_base": ("filters", "bins"),
            "_ceiling": ("bins", "excitations"),
        }

    @property
    def n_components(self) -> int:
        return self.filters if self.split == "filter" else self.excitations

    @property
    def _grid(self) -> tuple[int, int, int]:
        return self.excitations, self.filters, getattr(self, "shifts", 1)

    def n_parameters(self, bins: int, frames: int) -> int:
        spared = self.filters * (bins - (self.filter_bands or bins))
        return super().n_parameters(bins, frames) - spared

    def _moved_excitations(self, factors: Factors) -> Tensor:
        """e_i[k−τ], [B, I, 1, shifts, F]."""
        return shifted(factors["excitations"].mT, self._grid[2])[:, :, None]

    def atoms(self, factors: Factors) -> Tensor:
        filters = factors["filters"].mT[:, None, :, None]
        return (self._moved_excitations(factors) * filters).flatten(1, 3)

    def owned(self, rows: Tensor, index: int) -> Tensor:
        return (
            rows.unflatten(1, self._grid)
            .select(2 if self.split == "filter" else 1, index)
            .flatten(1, 2)
        )

    @abstractmethod
    def _combs(self, start: Start) -> Tensor:
        """Harmonic starts for the excitations, [B, F, I]."""

    def _bumps(self, data: Tiles, weights: Tensor) -> Tensor:
        """[bumps, F]."""
        bins = data.bands.bins if data.bands else data.bins
        rows = bumps(bins, weights.shape[-1], getattr(self, "bins_per_octave", None), weights)
        return data.bands.pool(rows, 1, weighted=False) if data.bands else rows

    def _with_filters(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """h = base·(weights·bumps). The base is the start, so any given filter is reachable."""
        gain = factors["_filter_weights"]
        if self.filter_bands:
            gain = gain @ self._bumps(data, gain)
        return factors | {"filters": rule.hold("filters", (factors["_filter_base"] * gain).mT)}

    def start(self, start: Start) -> Factors:
        data = start.data
        needs_combs = self.harmonic and "excitations" not in whole_factors(self, start.given)
        excitations = self._combs(start) if needs_combs else start.spectra(self.excitations)
        # Nearly flat filters, each with its own gentle colour so that they can part.
        colours = start.noise("filters", self.filters, self.filter_bands or 8) + 1
        smooth = self._bumps(data, colours)
        if self.filter_bands:
            base, weights = torch.ones_like(colours @ smooth), colours
        else:
            base, weights = colours @ smooth, torch.ones_like(colours @ smooth)
        if (given := start.given.get("filters")) is not None:
            base = overlay(base, given.mT)
            weights = overlay(weights, torch.ones_like(weights[:, : given.shape[2]]))
        shape = [self.sizes()[axis] for axis in self.axes["activations"][:-1]]
        factors = {
            "excitations": start.impose("excitations", excitations),
            "filters": base.mT,
            "activations": data.valid.repeat(1, math.prod(shape), 1).unflatten(1, shape),
            "_filter_base": base,
            "_filter_weights": weights,
        }
        return self.levelled(self._with_filters(factors, data, Rule(self.beta, start.fast)), start)

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """g, e and h in turn, each by the one rule.

        With X[i,j,τ,k] = Σ_t g[i,j,τ,t]·N[k,t] (and likewise for D), the sums are

            for e_i[k]:  Σ_jτ h_j[k+τ]·X[i,j,τ,k+τ]          for h_j[k]:  Σ_iτ e_i[k−τ]·X[i,j,τ,k]
        """
        if rule.learns("filters"):
            factors = self._with_filters(
                factors, data, rule
            )  # The weights may have been extrapolated.
        # With many shifts the activations are bulky, and are updated a tile at a time instead.
        joint = None
        if self._grid[2] == 1 and self.takes_joint_steps(data, rule):
            factors, joint = self.joint_update(factors, data, rule)
        else:
            factors = self.updated_activations(factors, data, rule)

        def sums() -> list[Tensor]:
            found = joint or data.atom_sums(*self.terms(factors, data))
            return [x.unflatten(1, self._grid) for x in found]

        before, X = self._moved_excitations(factors), None
        if rule.learns("excitations"):
            h, X = factors["filters"].mT[:, None, :, None], sums()
            folded = (unshifted((x * h).sum(2)).mT for x in X)
            learned = rule.update("excitations", factors["excitations"], *folded)
            factors = factors | {
                "excitations": learned.clamp(max=factors.get("_ceiling", math.inf))
            }
        if rule.learns("filters"):
            e, weights = self._moved_excitations(factors), factors["_filter_weights"]
            # At β = 1 one bound holds for e and h together, which saves a pass over the data.
            pairs = (
                zip(X, (before, e), strict=True)
                if X and rule.fast and self.beta == 1
                else zip(sums(), (e, e), strict=True)
            )
            parts = [(x * y).sum((1, 3)) * factors["_filter_base"] for x, y in pairs]
            if self.filter_bands:
                smooth = self._bumps(data, weights)
                parts = [part @ smooth.T for part in parts]
            learned = rule.update("_filter_weights", weights, *parts)
            learned = overlay(learned, weights[:, : rule.held("filters", 2)])
            factors = self._with_filters(factors | {"_filter_weights": learned}, data, rule)
        return factors

    def finish(self, factors: Factors, rule: Rule) -> Factors:
        return unit_norm(unit_norm(factors, "excitations", rule), "filters", rule, axis=2)


@dataclass(frozen=True)
class SourceFilterNMF(ExcitationFilterModel):
    """L[k,t] = Σ_ij activations[i,j,t]·excitations[k,i]·filters[k,j]

    Args:
        excitations: the number of excitations: about one for each pitch.
        filters: the number of filters: about one for each instrument or vowel.
        harmonic: start the excitations as combs at the input's most salient pitches.
        filter_bands: keep each filter a non-negative mix of this many broad bumps.
        split: whether a component is a "filter"'s share or an "excitation"'s.
        beta: the divergence.
    """

    name: ClassVar = "source_filter"
    traceable: ClassVar = True
    axes: ClassVar = {
        "excitations": ("bins", "excitations"),
        "filters": ("bins", "filters"),
        "activations": ("excitations", "filters", "time"),
    }

    def schedule(self, start: Start) -> Schedule:
        """Pooled frames, on bands from the best of several starts and on all bins; then bands."""
        atoms = self.excitations * self.filters
        if not (bands := start.bands(4 * atoms)):
            return super().schedule(start)
        stride = start.stride(2 * atoms, most=4)
        stage = partial(Stage, checked=False, keeps_zeros=False, age=8)
        first = stage(
            40,
            bands=bands,
            stride=stride,
            starts=4,
            momentum=0.9,
            blur={"activations": 1, "excitations": 0.3},
        )
        # Combs are laid on all bins, and a blur would fill their gaps.
        stages = (
            stage(0) if self.harmonic else first,
            stage(
                40,
                stride=stride,
                blur={"activations": 0.3, "excitations": 0 if self.harmonic else 0.03},
            ),
            stage(30, bands=bands, blur={"activations": 0.03}),
        )
        return Schedule(stages, Stop(7e-3))

    def adapt(self, shape: Sequence[int], stft: STFT | None = None) -> Self:
        super().adapt(shape, stft)
        if self.harmonic and stft and not stft.is_linear:
            raise InputError(
                "this model's harmonic start needs a linear frequency axis: "
                "use the shifted source-filter model, or set harmonic to false"
            )
        return self

    def _combs(self, start: Start) -> Tensor:
        """Explain the input by a fine grid of combs, and keep the pitches that explain most."""
        data, like = start.data, start.data.valid
        octaves = math.log2(max(data.bins / 6 / _CLOSEST_HARMONICS, 2))
        count = max(round(octaves * _CANDIDATES_PER_OCTAVE), 2 * self.excitations)
        grid = torch.linspace(0, octaves, count, dtype=like.dtype, device=like.device)
        combs = linear_combs(_CLOSEST_HARMONICS * grid.exp2(), data.bins)
        combs = (combs / combs.mean(-1, keepdim=True)).expand(len(like), -1, -1)

        with torch.no_grad():
            probe = replace(start, data=replace(data, beta=1))
            found = fit_simpler(NMF(count), probe, _SALIENCE_STEPS, templates=combs.mT)
            salience = found["activations"].square().sum(-1)
        peaks = salience >= torch.nn.functional.max_pool1d(salience, 3, 1, 1)
        chosen = (salience * (peaks + 1e-3)).topk(self.excitations).indices.sort().values
        return combs.take_along_dim(chosen[..., None], 1).mT
