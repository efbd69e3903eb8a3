"""Spectra that slide along a logarithmic frequency axis (Virtanen and Klapuri, 2006)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import ClassVar, Self, TypeVar

import torch
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine.equations import check_sizes
from tfnmf.engine.preset import Preset
from tfnmf.engine.result import Fit
from tfnmf.engine.rule import Factors, Rule
from tfnmf.engine.settings import one_of, store, whole_number
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles
from tfnmf.engine.tracks import Tracks
from tfnmf.errors import InputError
from tfnmf.models.linear import LinearModel
from tfnmf.models.source_filter import ExcitationFilterModel
from tfnmf.models.source_filter_result import SourceFilterFit
from tfnmf.ops.harmonics import log_comb, log_sieve
from tfnmf.ops.melody import solo_path
from tfnmf.ops.pitch import harmonic_pitch
from tfnmf.ops.shifts import shifted, unshifted

_DEPTH = 3  # A frame's gains and their sums are each about as large as its spectrum.
_SOFTENING = 0.6  # Less lets rumble win at onsets; more lets one loud harmonic decide.
_WINDOW_MS = 92.88  # Half of it gives octave errors.
_SILENCE = 1e-3  # of the loudest frame: below it there is no pitch
_QUIET = 0.03  # of the loudest frame: there the confidence is halved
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

    def pitch(self, component: int | None = None) -> Tensor:
        """The pitch of the fit, or of one component, in Hz, [..., T]. NaN in silence."""
        return self._pitch_track(component)[0]

    def confidence(self, component: int | None = None) -> Tensor:
        """Of `pitch`, [..., T]: near 1 for a clear note, and near 0 for noise and quiet frames."""
        return self._pitch_track(component)[1]

    def _pitch_track(self, component: int | None) -> tuple[Tensor, Tensor]:
        """Read from the spectrogram, since a note with a weak fundamental takes a higher shift."""
        stft = self.stft
        if stft is None or not stft.bins_per_octave:
            raise InputError(
                "a shift is a change of pitch only on a logarithmic frequency axis: fit the output "
                "of STFT(bins_per_octave=36, sample_rate=…), and pass that transform as stft="
            )
        if not self.frames:
            raise InputError("this is a dictionary, which has no pitch over time")
        pieces = []
        for frames in self._blocks():
            whole = self.reconstruct(frames).double() ** (1 / stft.power)
            own = whole
            if component is not None:
                own = self.component(component, frames).double() ** (1 / stft.power)
            found = harmonic_pitch(own, stft.f_min, stft.bins_per_octave)
            pieces.append(torch.stack([*found, own.sum(-2), whole.sum(-2)]))
        pitch, contrast, level, total = torch.cat(pieces, -1)
        level = level / (total.amax(-1, keepdim=True) + 1e-300)
        confidence = contrast * level**2 / (level**2 + _QUIET**2)
        dtype = self.factors["activations"].dtype
        return pitch.where(level > _SILENCE, math.nan).to(dtype), confidence.to(dtype)

    def _tracks(self) -> Tracks:
        if not (self.stft and self.stft.bins_per_octave):
            return super()._tracks()
        track = cache(self._pitch_track)

        def of_components() -> dict[str, Tensor]:
            pitches, confidences = zip(*map(track, range(self.n_components)), strict=True)
            return {"pitch": torch.stack(pitches), "confidence": torch.stack(confidences)}

        return {
            "pitch": lambda: {"pitch": track(None)[0]},
            **super()._tracks(),
            "confidence": lambda: {"confidence": track(None)[1]},
            **({"pitches": of_components} if self.n_components > 1 else {}),
        }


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
