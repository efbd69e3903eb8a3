"""The model, its warm-up and its updates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.audio.stft import STFT
from tfnmf.engine.bands import Bands
from tfnmf.engine.equations import check_sizes
from tfnmf.engine.model import Model
from tfnmf.engine.preset import Preset
from tfnmf.engine.rule import TINY, Factors, Rule, overlay
from tfnmf.engine.schedule import Schedule, Stage, Stop
from tfnmf.engine.settings import store, whole_number
from tfnmf.engine.start import LONG_FROM, Start
from tfnmf.engine.tiles import Tiles
from tfnmf.engine.warmup import fit_simpler
from tfnmf.errors import InputError
from tfnmf.models.arma.result import ARMAFit
from tfnmf.models.arma.tile import FilteredTile, only
from tfnmf.models.linear import unit_norm
from tfnmf.models.nmf import NMF
from tfnmf.ops.polynomials import minimum_phase
from tfnmf.ops.spectra import Fourier
from tfnmf.ops.toeplitz import toeplitz_move, toeplitz_solve

MAX_ORDER = 32
_NMF_STEPS = 30
_RADIUS = 0.9
_LEAST_BANDS = 128  # Filters need finer bands than a low rank alone would.
_FILTER_MOMENTUM = 0.3  # More would make filters swing, and magnify rounding.
_FILTERS = ("ma", "ar")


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
    state_axes: ClassVar = {
        "_ar_size": ("time",),
        "_ma_size": ("time",),
        "_ar_move": ("rank", "ar_taps", "time"),
        "_ma_move": ("rank", "ma_taps", "time"),
    }
    domains: ClassVar = dict.fromkeys((*_FILTERS, *state_axes), "real")
    preset: ClassVar = Preset(
        power=2.0,
        options={"n_iter": 100},
        rank_divisor=2,
        auto_sizes=("rank",),
        compiled_on=("cpu", "cuda"),
    )
    result_type: ClassVar = ARMAFit

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sizes(self, "rank")
        for name in ("ar_order", "ma_order"):
            store(self, name, whole_number(name, getattr(self, name), 0, MAX_ORDER))
        if self.n_fft is not None:
            store(self, "n_fft", whole_number("n_fft", self.n_fft, 1))

    def sizes(self) -> dict[str, int]:
        return {"rank": int(self.rank), "ar_taps": self.ar_order + 1, "ma_taps": self.ma_order + 1}

    @property
    def depth(self) -> int:
        return self.n_components

    def n_parameters(self, bins: int, frames: int) -> int:
        return self.n_components * (bins + frames * (self.ar_order + self.ma_order + 1))

    def adapt(self, shape: Sequence[int], stft: STFT | None = None) -> Self:
        super().adapt(shape, stft)
        if stft and not stft.is_linear:
            raise InputError(
                "ARMA filters need a linear frequency axis: unset bins_per_octave or n_mels"
            )
        if self.n_fft and self.n_fft // 2 + 1 < (bins := shape[-2]):
            raise InputError(f"V has {bins} bins, more than n_fft={self.n_fft} gives")
        return replace(self, n_fft=stft.n_fft) if stft and stft.n_fft % 2 else self

    def check_given(self, name: str, value: Tensor) -> None:
        if name in _FILTERS and (value == 0).all(-1).any():
            raise InputError(f"a filter in {name!r} is all zeros; a flat filter is [1, 0, …]")

    def _table(self, templates: Tensor, bands: Bands | None = None) -> Fourier:
        bins = bands.bins if bands else templates.shape[1]
        taps = max(self.ar_order, self.ma_order) + 1
        table = Fourier.of(bins, self.n_fft or max(2 * (bins - 1), 1), taps, templates)
        return Fourier(bands.pool(table.cos, 1, weighted=False)) if bands else table

    def schedule(self, start: Start) -> Schedule:
        if not (start.may_pool and start.frames >= LONG_FROM):
            return Schedule()
        first = Stage(120, stride=16, blur={"activations": 0.3})
        if bands := start.bands(max(4 * self.n_components, _LEAST_BANDS)):
            return Schedule((first, Stage(50, bands=bands)), Stop(0.015, first_check=5))
        return Schedule((first,))

    def start(self, start: Start) -> Factors:
        """A short NMF, under filters that are the same in every frame."""
        plain, radius = NMF(self.rank, beta=self.beta), _RADIUS
        given = {name: start.given.get(name) for name in plain.axes}
        factors = fit_simpler(
            plain, replace(start, may_pool=False), _NMF_STEPS * start.fast, **given
        )
        # In float32, the last digit of a tap would move a sharp resonance by a thousandth.
        ones = torch.ones_like(factors["activations"], dtype=torch.float64)[..., None]
        for name, order in (("ar", self.ar_order), ("ma", self.ma_order)):
            flat = pad(ones, (0, order))
            factors[name] = start.impose(name, flat)
            factors[f"_{name}_size"] = torch.ones_like(ones[:, 0, :, 0])
            factors[f"_{name}_move"] = torch.zeros_like(flat.mT)
        if start.fast and not start.given:
            factors["templates"], ar = self._predicted(factors["templates"], radius)
            factors["ar"] = ones * ar.mT[:, :, None]
        return factors

    def _predicted(self, templates: Tensor, radius: float) -> tuple[Tensor, Tensor]:
        """Each template as a residual [B, F, R] through its linear predictor [B, taps, R].

        That puts the poles near the energy, which from flat filters takes many iterations. They
        are drawn in by `radius`, because on the unit circle they are slow to move on.
        """
        table = self._table(templates)
        lags = table.lags(templates + TINY, self.ar_order + 1)
        ar = toeplitz_solve(lags, pad(lags[:, :1], (0, 0, 0, self.ar_order)))
        ar = ar * radius ** torch.arange(self.ar_order + 1, device=ar.device)[:, None]
        residuals = templates * table.response(ar)
        scale = (templates.sum(1, keepdim=True) + TINY) / (residuals.sum(1, keepdim=True) + TINY)
        return (residuals * scale).to(templates.dtype), ar * scale.sqrt()

    def _tiles(self, factors: Factors, data: Tiles) -> Iterator[tuple[Tiles, Factors]]:
        """Each tile by itself, with its part of each factor: bins or frames last."""
        templates = data.spread(factors["templates"].mT)
        pieces = {
            name: data.split(x.mT if name in _FILTERS else x)
            for name, x in factors.items()
            if name != "templates"
        }
        for index in range(len(data.values)):
            own = {name: tiles[index] for name, tiles in pieces.items()}
            yield only(data, index), own | {"templates": templates}

    def divergence(self, factors: Factors, data: Tiles) -> Tensor:
        table = self._table(factors["templates"], data.bands)
        tiles = self._tiles(factors, data)
        return data.total([FilteredTile(tile, table, own).frame_costs() for tile, own in tiles])

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """σ², b and a, a tile at a time (given w, frames are independent), and then w."""
        w, table = factors["templates"], self._table(factors["templates"], data.bands)
        by_lane = replace(rule.by_lane(data), frozen=rule.frozen)
        held = {name: rule.held(name) for name in ("activations", *_FILTERS)}
        pieces, sums = [], None
        for tile, own in self._tiles(factors, data):
            moved, more = tile.fuse(_tile_step, self, table, own, by_lane, held)
            pieces.append(moved)
            sums = more if sums is None or more is None else sums + more

        factors = dict(factors)
        for name in pieces[0]:
            whole = data.join([piece[name] for piece in pieces])
            factors[name] = whole.mT if name in _FILTERS else whole
        if sums is not None:  # These sums include a factor w; divide it out to get the gradient.
            negative, positive = (data.collect(x).mT / (w + TINY) for x in sums)
            factors["templates"] = rule.update("templates", w, negative, positive)
        return factors

    def finish(self, factors: Factors, rule: Rule) -> Factors:
        """Roots inside the unit circle, a₀ = b₀ = 1 and ‖w‖ = 1; σ² takes up the scale."""
        factors = dict(factors)
        for name, power in (("ma", 1), ("ar", -1)):
            c, gain = minimum_phase(factors[name], factors["activations"].dtype)
            # A fixed filter stays as given, and so must one whose gain cannot move.
            held = max(rule.held(name), rule.held("activations"))
            factors[name] = overlay(c, factors[name][:, :held])
            gain = overlay(gain, torch.ones_like(gain[:, :held]))
            factors["activations"] = factors["activations"] * gain**power
        return unit_norm(factors, "templates", rule)

    def component(self, factors: Factors, index: int) -> Tensor:
        w = factors["templates"]
        B, A = (self._table(w).response(factors[name][:, index].mT) for name in _FILTERS)
        return (B / A).to(w.dtype) * w[:, :, index, None] * factors["activations"][:, index, None]


def _tile_step(
    model: ARMANMF,
    data: Tiles,
    table: Fourier,
    factors: Factors,
    rule: Rule,
    held: Mapping[str, int],
) -> tuple[Factors, Tensor | None]:
    """What moved in one tile, and its negative and positive sums for w, [2, n, R, F].

    `held` counts the components of each factor that stay.
    """
    tile, moved = FilteredTile(data, table, factors), {}
    if rule.learns("activations"):
        gains = rule.update("activations", tile.gains, *tile.gain_sums())
        tile.set_gains(overlay(gains, tile.gains[:, : held["activations"]]))
        moved["activations"] = tile.gains
    for name in _FILTERS:
        if model.sizes()[f"{name}_taps"] > 1 and rule.learns(name):
            moved |= _filter_step(tile, name, factors, rule.fast, held[name])
    return moved, torch.stack(tile.template_sums()) if rule.learns("templates") else None


def _filter_step(tile: FilteredTile, name: str, factors: Factors, fast: bool, held: int) -> Factors:
    """b ← Toe(w·D/A)⁻¹·Toe(w·N/A)·b,  or  a ← Toe(w·N·B/A²)⁻¹·Toe(w·D·B/A²)·a.

    As they stand these diverge on real music. So each frame goes only a share of the way, its
    `size`, and stays where it was if its cost would rise; the size is then halved.

    A response is the square of its taps, so the whole way is up to twice the distance to the
    minimum. Filters then swing about it, and magnify rounding. Fast updates go half of the way,
    and add a part of the last move.
    """
    old, size = factors[name], factors[f"_{name}_size"]
    by_n, by_d = tile.lags(name)
    left, right = (by_d, by_n) if name == "ma" else (by_n, by_d)
    move = toeplitz_move(left, right, old) * size[:, None, None]
    if fast:
        move = move / 2 + _FILTER_MOMENTUM * factors[f"_{name}_move"]
    # Bounded moves keep every response finite.
    modest = move.square().sum(-2, keepdim=True) < 1e4 * old.square().sum(-2, keepdim=True)
    kept = tile.try_filter(name, overlay(old + move.where(modest, 0), old[:, :held]))
    return {
        name: tile.filters[name],
        f"_{name}_size": torch.where(kept, size * 1.5, size / 2).clamp(1e-3, 1),
        f"_{name}_move": tile.filters[name] - old,
    }
