"""NMF with ARMA time-frequency activations (Hennequin, Badeau and David, 2010)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine.filtered import FilteredTile
from tfnmf.engine.model import Model
from tfnmf.engine.result import ALL, Fit
from tfnmf.engine.rule import TINY, Factors, Rule, overlay
from tfnmf.engine.settings import whole_number
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles
from tfnmf.errors import InputError
from tfnmf.models.linear import unit_norm
from tfnmf.models.nmf import NMF
from tfnmf.ops.polynomials import minimum_phase, roots
from tfnmf.ops.spectra import Fourier
from tfnmf.ops.toeplitz import toeplitz_step

MAX_ORDER = 32
_NMF_STEPS = 30
_PREVIEW_STRIDE, _PREVIEW_STEPS = 16, 100
_FILTER_MOMENTUM = 0.5
_FILTERS = ("ma", "ar")


class ARMAFit(Fit):
    """The result of `ARMANMF`."""

    model: "ARMANMF"

    def time_frequency_activations(self, frames: slice = ALL) -> Tensor:
        """σ²·B/A for each component, [..., R, F, T]."""
        ones = torch.ones_like(self.factors["templates"])
        return replace(self, factors=self.factors | {"templates": ones}).components(frames)

    def poles(self) -> Tensor:
        """Complex [..., R, T, ar_order], the largest radius first."""
        return _by_radius(roots(self.factors["ar"]))

    def zeros(self) -> Tensor:
        """Complex [..., R, T, ma_order], the largest radius first."""
        return _by_radius(roots(self.factors["ma"]))

    def resonances(self, sample_rate: float | None = None) -> Tensor:
        """The frequencies in Hz of conjugate pole pairs, [..., R, T, ar_order // 2].

        The sharpest comes first. Where poles are real there are fewer pairs, and NaN fills in.
        """
        rate = sample_rate or (self.stft and self.stft.sample_rate)
        if not rate:
            raise InputError("frequencies in Hz need the sample rate: pass sample_rate=")
        poles = self.poles()
        upper = _by_radius(poles * (poles.imag > 0))[..., : self.model.ar_order // 2]
        hertz = (upper.angle() * rate / (2 * math.pi)).where(upper.imag > 0, math.nan)
        return hertz.to(self.factors["ar"].dtype)


def _by_radius(zs: Tensor) -> Tensor:
    return zs.gather(-1, zs.abs().argsort(dim=-1, descending=True, stable=True))


@dataclass(frozen=True)
class ARMANMF(Model):
    """L[f,t] = Σ_r templates[f,r]·activations[r,t]·B[r,t,f]/A[r,t,f]

    B = |Σ_q ma[r,t,q]·e^(−iω_f·q)|² and A = |Σ_p ar[r,t,p]·e^(−iω_f·p)|², for a power spectrogram.

    Args:
        rank: the number of components, or "auto".
        ar_order: P, the poles of each filter. A resonance takes two.
        ma_order: Q, the zeros of each filter.
        n_fft: gives ω_f = 2π·f/n_fft. By default the bins span 0 to π, as for any even size.
        beta: the divergence.
    """

    rank: int | Literal["auto"] = 4
    ar_order: int = 3
    ma_order: int = 0
    n_fft: int | None = field(default=None, kw_only=True)
    beta: float = field(default=0.5, kw_only=True)

    name: ClassVar = "arma"
    axes: ClassVar = NMF.axes | {
        "ar": ("rank", "time", "ar_taps"),
        "ma": ("rank", "time", "ma_taps"),
    }
    extrapolated: ClassVar = ("templates", "activations")
    signed: ClassVar = ("ar", "ma")
    searchable: ClassVar = ("rank",)
    usual_power: ClassVar = 2.0
    usual_options: ClassVar = {"n_iter": 100}  # A step costs many of NMF's.
    component_worth: ClassVar = 2
    result_type: ClassVar = ARMAFit

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_sizes("rank")
        for name in ("ar_order", "ma_order"):
            self._keep(name, whole_number(name, getattr(self, name), 0, MAX_ORDER))
        if self.n_fft is not None:
            self._keep("n_fft", whole_number("n_fft", self.n_fft, 1))

    def sizes(self) -> dict[str, int]:
        return {"rank": int(self.rank), "ar_taps": self.ar_order + 1, "ma_taps": self.ma_order + 1}

    @property
    def depth(self) -> int:
        return self.n_components

    def n_parameters(self, bins: int, frames: int) -> int:
        return self.n_components * (bins + frames * (self.ar_order + self.ma_order + 1))

    def check_input(self, bins: int, frames: int, stft: STFT | None = None) -> Model:
        super().check_input(bins, frames, stft)
        if stft and stft.bins_per_octave:
            raise InputError("ARMA filters need a linear frequency axis: unset bins_per_octave")
        if self.n_fft and self.n_fft // 2 + 1 < bins:
            raise InputError(f"V has {bins} bins, more than n_fft={self.n_fft} gives")
        return replace(self, n_fft=stft.n_fft) if stft and stft.n_fft % 2 else self

    def check_given(self, name: str, value: Tensor) -> None:
        if name in self.signed and (value == 0).all(-1).any():
            raise InputError(f"a filter in {name!r} is all zeros; a flat filter is [1, 0, …]")

    def _tables(self, templates: Tensor) -> dict[str, Fourier]:
        bins, sizes = templates.shape[1], self.sizes()
        n_fft = self.n_fft or max(2 * (bins - 1), 1)
        return {
            name: Fourier.of(bins, n_fft, sizes[f"{name}_taps"], templates) for name in _FILTERS
        }

    def start(self, start: Start) -> Factors:
        return start.previewed(
            self, lambda: self._flat_start(start), _PREVIEW_STRIDE, _PREVIEW_STEPS
        )

    def _flat_start(self, start: Start) -> Factors:
        """Flat filters on a short NMF, which makes the result nearly independent of the seed."""
        plain = NMF(self.rank, beta=self.beta)
        first = start.with_given(**{name: start.given.get(name) for name in plain.axes})
        factors = plain.start(first)
        if start.fast:
            factors = first.settle(plain, factors, _NMF_STEPS)
        gains = factors["activations"]
        for name, order in (("ar", self.ar_order), ("ma", self.ma_order)):
            flat = torch.nn.functional.pad(torch.ones_like(gains)[..., None], (0, order))
            factors[name] = start.impose(name, flat)
            factors[f"_{name}_step"] = torch.ones_like(gains[:, 0])
            factors[f"_{name}_last"] = torch.zeros_like(flat.mT)
        return factors

    def _tiles(self, factors: Factors, data: Tiles) -> Iterator[FilteredTile]:
        tables, templates = self._tables(factors["templates"]), data.spread(factors["templates"].mT)
        filters = {name: data.split(factors[name].mT) for name in _FILTERS}
        for index, gains in enumerate(data.split(factors["activations"])):
            own = {name: pieces[index].mT for name, pieces in filters.items()}
            yield FilteredTile(data, index, tables, templates, gains, own)

    def divergence(self, factors: Factors, data: Tiles) -> Tensor:
        return data.total([tile.frame_costs() for tile in self._tiles(factors, data)])

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """σ², b and a, a tile at a time (given w, frames are independent), and then w."""
        moving = [name for name in _FILTERS if factors[name].shape[-1] > 1 and rule.learns(name)]
        pieces = {
            key: list(data.split(factors[key]))
            for n in moving
            for key in (f"_{n}_step", f"_{n}_last")
        }
        pieces |= {name: [] for name in ("activations", *moving)}
        by_lane = rule.by_lane(data)
        negative = positive = torch.zeros_like(data.spread(factors["templates"].mT))
        for index, tile in enumerate(self._tiles(factors, data)):
            if rule.learns("activations"):
                gains = by_lane.update("activations", tile.gains, *tile.gain_sums())
                tile.set_gains(overlay(gains, tile.gains[:, : rule.held("activations")]))
            pieces["activations"].append(tile.gains)
            for name in moving:
                sizes, lasts = pieces[f"_{name}_step"], pieces[f"_{name}_last"]
                sizes[index], lasts[index] = _filter_step(
                    tile, name, sizes[index], lasts[index], rule
                )
                pieces[name].append(tile.filters[name].mT)
            if rule.learns("templates"):
                above, below = tile.template_sums()
                negative, positive = negative + above, positive + below

        factors = factors | {name: data.join(tiles) for name, tiles in pieces.items()}
        factors |= {name: factors[name].mT for name in moving}
        if rule.learns("templates"):
            w = factors["templates"]  # The tiles' sums hold w once more than ∂L/∂w does.
            sums = (data.collect(x).mT / (w + TINY) for x in (negative, positive))
            factors["templates"] = rule.update("templates", w, *sums)
        return factors

    def finish(self, factors: Factors, rule: Rule) -> Factors:
        """Roots inside the unit circle, a₀ = b₀ = 1 and ‖w‖ = 1; σ² takes up the scale."""
        factors = dict(factors)
        for name, power in (("ma", 1), ("ar", -1)):
            c, gain = minimum_phase(factors[name])
            # A fixed filter stays as given, and so must one whose gain cannot move.
            held = max(rule.held(name), rule.held("activations"))
            factors[name] = overlay(c, factors[name][:, :held])
            gain = overlay(gain, torch.ones_like(gain[:, :held]))
            factors["activations"] = factors["activations"] * gain**power
        return unit_norm(factors, "templates", rule)

    def component(self, factors: Factors, index: int) -> Tensor:
        tables = self._tables(factors["templates"])
        B, A = (tables[name].response(factors[name][:, index].mT) for name in _FILTERS)
        gains = factors["activations"][:, index, None]
        return B / A * factors["templates"][:, :, index, None] * gains


def _filter_step(
    tile: FilteredTile, name: str, size: Tensor, last: Tensor, rule: Rule
) -> tuple[Tensor, Tensor]:
    """b ← Toe(w·D/A)⁻¹·Toe(w·N/A)·b,  or  a ← Toe(w·N·B/A²)⁻¹·Toe(w·D·B/A²)·a.

    As they stand these diverge on real music. So each frame goes only the share `size`
    [n, width] of the way, and stays where it was if its cost would rise; the share is then
    halved for the next iteration. Fast updates add a part of the `last` move [n, R, taps, width].
    Returns the next size and this move.
    """
    old = tile.filters[name]
    by_n, by_d = tile.lags(name)
    left, right = (by_d, by_n) if name == "ma" else (by_n, by_d)
    move = (toeplitz_step(left, right, old.double()) - old) * size[:, None, :, None]
    if rule.fast:
        move = move + _FILTER_MOMENTUM * last.mT
    # Bounded moves keep every response finite.
    modest = move.square().sum(-1, keepdim=True) < 1e4 * old.square().sum(-1, keepdim=True)
    new = old + move.where(modest, 0).to(old.dtype)
    kept = tile.try_filter(name, overlay(new, old[:, : rule.held(name)]))
    size = torch.where(kept, size * 1.5, size / 2).clamp(1e-3, 1)
    return size, (tile.filters[name] - old).mT
