"""Spectra that slide along a logarithmic frequency axis (Virtanen and Klapuri, 2006)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d_with_indices

from tfnmf.audio.stft import STFT
from tfnmf.engine.equations import check_sizes
from tfnmf.engine.preset import Preset
from tfnmf.engine.result import Fit
from tfnmf.engine.rule import TINY, Factors, Rule
from tfnmf.engine.settings import one_of, store, whole_number
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles
from tfnmf.engine.tracks import Tracks
from tfnmf.errors import InputError
from tfnmf.models.linear import LinearModel
from tfnmf.models.source_filter import ExcitationFilterModel, SourceFilterFit
from tfnmf.ops.harmonics import log_comb, log_sieve
from tfnmf.ops.melody import solo_path
from tfnmf.ops.shifts import shifted, unshifted

_DEPTH = 3  # A frame's gains and their sums are each about as large as its spectrum.
_STEPS = 6  # of the pitch, in each bin
_SOFTENING = 0.6  # Less lets rumble win at onsets; more lets one loud harmonic decide.
_WINDOW_MS = 92.88  # Half of it gives octave errors.
_SILENCE = 1e-3  # of the loudest frame: below it there is no pitch
_Shifted = TypeVar("_Shifted", bound="ShiftedNMF | ShiftedSourceFilterNMF")


def _origin(bins_per_octave: int) -> int:
    """The bin of an unshifted comb's fundamental: two semitones up, so that its tooth is whole."""
    return bins_per_octave // 6


def _combs(start: Start, count: int, bins_per_octave: int) -> Tensor:
    """[B, F, count]. Several combs differ in brightness, so that they can part."""
    like, bins = start.data.valid, start.data.bins
    comb = log_comb(bins, bins_per_octave, _origin(bins_per_octave), like)
    octave = torch.arange(bins, device=like.device) / bins_per_octave
    tilts = torch.linspace(-0.5, 0.5, count + 2, dtype=like.dtype, device=like.device)[1:-1]
    return (
        comb
        * (tilts[:, None] * octave.clamp_max(8)).exp2()
        * (0.95 + 0.1 * start.noise("combs", count, bins))
    ).mT


def _capped(model: _Shifted, factors: Factors, name: str) -> Factors:
    """Adds a ceiling, twice the comb's envelope, to spectra that start as combs.

    A spectrum's top is shifted past the edge by every pitch that is played. With nothing to
    hold it, it would grow without bound and pair up with idle shifts to fit noise.
    """
    if not model.harmonic:
        return factors
    envelope = factors[name].flip(1).cummax(1).values.flip(1)
    return factors | {"_ceiling": 2 * envelope}


def _on_axis(model: _Shifted, bins: int, stft: STFT | None) -> _Shifted:
    if model.shifts > bins:
        raise InputError(f"shifts={model.shifts} is more than the {bins} bins: lower shifts")
    if stft is None:
        return model
    if stft.bins_per_octave:
        return replace(model, bins_per_octave=stft.bins_per_octave)
    if model.harmonic:
        raise InputError(
            "a shifted comb changes pitch only on a logarithmic frequency axis, and this one is "
            "linear or mel: set the STFT's bins_per_octave, or set harmonic to false"
        )
    return model


class ShiftedFit(Fit):
    """The result of a shifted model."""

    def pitch(self) -> Tensor:
        """The pitch of the strongest shift in each frame, in Hz, [..., T]. NaN in silence."""
        stft = self.stft
        if stft is None or not stft.bins_per_octave:
            raise InputError(
                "a shift is a change of pitch only on a logarithmic frequency axis: fit the output "
                "of STFT(bins_per_octave=36, sample_rate=…), and pass that transform as stft="
            )
        model, per_octave = self.model, stft.bins_per_octave
        assert isinstance(model, LinearModel)
        factors = {k: v.reshape(-1, *v.shape[self.cost.ndim :]) for k, v in self.factors.items()}
        count, shifts = factors["activations"].shape[1], factors["activations"].shape[-2]
        atoms, gains = (
            x.unflatten(1, (count, -1, shifts))
            for x in (model.atoms(factors), model.gains(factors))
        )
        # A shift's strength is its share of √L. On L itself, a shift an octave up would win
        # by explaining one loud harmonic. [B, spectra, shifts, T]
        L = model.spectrogram(factors)
        softened = (L + 0.01 * L.amax(1, keepdim=True) + TINY).rsqrt()
        share = (gains * (atoms.flatten(1, 3) @ softened).view_as(gains)).sum(2)

        # Learning may move a spectrum, so a comb is fitted to it: to the spectrum as it sounds
        # in L, since filters and gains can trade any tilt with it.
        heard = unshifted((atoms * gains.sum(-1, keepdim=True)).sum(2))
        origin = _origin(per_octave)
        combs = shifted(log_comb(self.bins + origin, per_octave, origin, heard), self.bins)
        candidates = 2 * origin + 1 if model.settings()["harmonic"] else self.bins
        fundamental = (heard @ combs[:candidates, origin:].T).argmax(-1, keepdim=True)

        # Filters can pass one harmonic alone to a shift that is an octave off. So a shift counts
        # only as far as L has the harmonics of its pitch, which also place it between two bins.
        grid = torch.arange((self.bins + shifts) * _STEPS, device=L.device).to(L.dtype) / _STEPS
        support = log_sieve(self.bins, per_octave, grid) @ L**_SOFTENING
        reach = max(1, per_octave // 18) * _STEPS
        support, place = max_pool2d_with_indices(
            support, (2 * reach + 1, 1), (_STEPS, 1), (reach, 0)
        )
        own = (fundamental + torch.arange(shifts, device=L.device)).flatten(1)[..., None]
        support, place = (x.take_along_dim(own, 1) for x in (support, place // self.frames))
        pooled = avg_pool2d(share, (3, 1), 1, (1, 0)).flatten(1, 2)
        best = (pooled.sqrt() * support).argmax(1, keepdim=True)
        hertz = stft.f_min * (grid[place.gather(1, best)] / per_octave).exp2()
        strength = pooled.amax(1, keepdim=True)
        audible = strength > _SILENCE * strength.amax(-1, keepdim=True)
        return hertz.where(audible, math.nan).reshape(*self.cost.shape, -1)

    def _tracks(self) -> Tracks:
        if not (self.stft and self.stft.bins_per_octave):
            return super()._tracks()
        return {"pitch": lambda: {"pitch": self.pitch()}} | super()._tracks()


class ShiftedSourceFilterFit(ShiftedFit, SourceFilterFit):
    """The result of `ShiftedSourceFilterNMF`."""


@dataclass(frozen=True)
class ShiftedNMF(LinearModel):
    """L[k,t] = Σ_rτ activations[r,τ,t]·templates[k−τ,r]

    Args:
        rank: the number of components: about one for each instrument.
        shifts: the upward shifts τ = 0, 1, … in bins.
        harmonic: start the templates as harmonic combs.
        bins_per_octave: the axis that the combs are laid on, if `fit` gets no `stft`.
        beta: the divergence.
    """

    rank: int = 1
    shifts: int = 144
    harmonic: bool = field(default=False, kw_only=True)
    bins_per_octave: int = field(default=36, kw_only=True)

    name: ClassVar = "shifted"
    traceable: ClassVar = True
    axes: ClassVar = {"templates": ("bins", "rank"), "activations": ("rank", "shifts", "time")}
    extrapolated: ClassVar = ("templates", "activations")
    state_axes: ClassVar = {"_ceiling": ("bins", "rank")}
    preset: ClassVar = Preset(window_ms=_WINDOW_MS, settings={"harmonic": True})
    result_type: ClassVar = ShiftedFit

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sizes(self, "rank", "shifts")
        one_of("harmonic", self.harmonic, (True, False))
        store(self, "bins_per_octave", whole_number("bins_per_octave", self.bins_per_octave, 1))

    @property
    def depth(self) -> int:
        return _DEPTH

    def adapt(self, shape: Sequence[int], stft: STFT | None = None) -> Self:
        super().adapt(shape, stft)
        return _on_axis(self, shape[-2], stft)

    def atoms(self, factors: Factors) -> Tensor:
        return shifted(factors["templates"].mT, self.shifts).flatten(1, 2)

    def start(self, start: Start) -> Factors:
        rank = self.rank
        templates = (
            _combs(start, rank, self.bins_per_octave) if self.harmonic else start.spectra(rank)
        )
        activations = start.data.valid[:, None].repeat(1, rank, self.shifts, 1)
        factors = {"templates": start.impose("templates", templates), "activations": activations}
        return _capped(self, self.levelled(factors, start), "templates")

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """g by the one rule, and then b_r[k] ← b·(Σ_τt g[r,τ,t]·N[k+τ,t] / the same with D)^γ."""
        factors = self.updated_activations(factors, data, rule)
        if not rule.learns("templates"):
            return factors
        sums = (
            unshifted(x.expand(-1, -1, data.bins).unflatten(1, (self.rank, self.shifts))).mT
            for x in data.atom_sums(*self.terms(factors, data))
        )
        learned = rule.update("templates", factors["templates"], *sums)
        return factors | {"templates": learned.clamp(max=factors.get("_ceiling", math.inf))}


@dataclass(frozen=True)
class ShiftedSourceFilterNMF(ExcitationFilterModel):
    """L[k,t] = Σ_ijτ activations[i,j,τ,t]·excitations[k−τ,i]·filters[k,j]

    Args:
        excitations: the number of excitations; one serves every pitch of a voice.
        filters: the number of filters: about one for each vowel or instrument.
        shifts: the upward shifts τ = 0, 1, … in bins.
        harmonic: start the excitations as harmonic combs.
        filter_bands: keep each filter a non-negative mix of this many broad bumps.
        monophonic: allow one pitch at a time: the two shifts around a Viterbi path.
        split: whether a component is a "filter"'s share or an "excitation"'s.
        bins_per_octave: the axis that the combs are laid on, if `fit` gets no `stft`.
        beta: the divergence.
    """

    excitations: int = 1
    filters: int = 3
    shifts: int = 144
    bins_per_octave: int = field(default=36, kw_only=True)
    monophonic: bool = field(default=False, kw_only=True)

    name: ClassVar = "shifted_source_filter"
    traceable: ClassVar = True
    axes: ClassVar = {
        "excitations": ("bins", "excitations"),
        "filters": ("bins", "filters"),
        "activations": ("excitations", "filters", "shifts", "time"),
    }
    preset: ClassVar = Preset(window_ms=_WINDOW_MS, settings=ExcitationFilterModel.preset.settings)
    result_type: ClassVar = ShiftedSourceFilterFit

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("monophonic", self.monophonic, (True, False))
        store(self, "bins_per_octave", whole_number("bins_per_octave", self.bins_per_octave, 1))

    def adapt(self, shape: Sequence[int], stft: STFT | None = None) -> Self:
        super().adapt(shape, stft)
        return _on_axis(self, shape[-2], stft)

    @property
    def depth(self) -> int:
        return _DEPTH

    def start(self, start: Start) -> Factors:
        factors = super().start(start)
        if self.monophonic and "activations" not in start.given:
            factors["activations"] = factors["activations"] * self._on_path(start.data)
            factors = self.levelled(factors, start)
        return _capped(self, factors, "excitations")

    def _on_path(self, data: Tiles) -> Tensor:
        """Whether each shift may sound, [B, 1, 1, shifts, T]. The others start at 0, and stay."""
        shifts = torch.arange(self.shifts, dtype=data.valid.dtype, device=data.valid.device)
        sieve = log_sieve(data.bins, self.bins_per_octave, _origin(self.bins_per_octave) + shifts)
        with torch.no_grad():
            salience = data.join(sieve @ tile**_SOFTENING for tile in data.values).relu()
            path = solo_path(salience, self.bins_per_octave, data.valid)
        return ((shifts[:, None] - path).abs() < 1)[:, None, None]

    def _combs(self, start: Start) -> Tensor:
        return _combs(start, self.excitations, self.bins_per_octave)
