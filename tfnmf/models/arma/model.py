"""The model, its warm-up and its updates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.audio.stft import STFT
from tfnmf.engine.bands import Bands
from tfnmf.engine.equations import check_sizes
from tfnmf.engine.model import Model
from tfnmf.engine.preset import Preset
from tfnmf.engine.rule import TINY, Factors, Rule, overlay, per_item
from tfnmf.engine.schedule import Schedule, Stage, Stop
from tfnmf.engine.settings import store, whole_number
from tfnmf.engine.start import LONG_FROM, Start
from tfnmf.engine.tiles import Tiles
from tfnmf.engine.warmup import fit_simpler
from tfnmf.errors import InputError
from tfnmf.models.arma.prediction import predict_frames, split_off_predictor
from tfnmf.models.arma.result import ARMAFit
from tfnmf.models.arma.tile import FilteredTile, only
from tfnmf.models.linear import unit_norm
from tfnmf.models.nmf import NMF
from tfnmf.ops.polynomials import minimum_phase
from tfnmf.ops.spectra import Fourier
from tfnmf.ops.toeplitz import toeplitz_product, toeplitz_solve

MAX_ORDER = 32
_NMF_STEPS = 10
_BANDS_A_COMPONENT, _FRAMES_A_COMPONENT = 16, 8  # that pooling leaves at least
_FAST_STEP = 0.75  # A filter's whole step, with momentum, often overshoots.
_FILTERS = ("ma", "ar")
_NEIGHBOURS = {"from earlier frames": -1, "from later frames": 1}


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

    rank: int | str = 4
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
    state_axes: ClassVar = {"_ar_size": ("time",), "_ma_size": ("time",)}
    domains: ClassVar = dict.fromkeys((*_FILTERS, *state_axes), "real")
    preset: ClassVar = Preset(
        power=2.0,
        options={"n_iter": 100},
        rank_divisor=2,
        auto_sizes=("rank",),
        compiled_on=("cuda",),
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
        """Pooled frames; bands of pooled frames; bands of all frames; the templates on all bins.

        The gains are levelled between the stages, for the reason given in `start`.
        """
        # Momentum on the filters doubles their pace, but over many steps it magnifies rounding.
        stage = partial(Stage, checked=False, momentum=0.87, extrapolated=_FILTERS)
        if start.fast and start.given.keys() == {"templates"} and not start.unrolled:
            turn = stage(8), *(stage(2, momentum=0, name=side) for side in _NEIGHBOURS)
            return Schedule(turn * 3, Stop(3e-3))
        bands = start.bands(_BANDS_A_COMPONENT * max(self.n_components, 4))
        if not (bands or (start.may_pool and start.frames >= LONG_FROM)):
            return Schedule()
        stride = start.stride(_FRAMES_A_COMPONENT * max(self.n_components, 4), most=16)
        level = {"activations": 1.0}
        if not bands:
            return Schedule((stage(60, stride=16, blur={"activations": 0.3}),))
        stages = (
            *[stage(20, stride=stride, blur=level)] * (2 if stride > 4 else 1),
            stage(20, bands=bands, stride=min(max(stride // 2, 1), 4), blur=level),
            stage(15, bands=bands),
            stage(2, frozen=("activations", *_FILTERS)),
        )
        return Schedule(stages, Stop(0.1, first_check=5))

    def start(self, start: Start) -> Factors:
        """The templates of a short NMF, with level gains, and filters by linear prediction."""
        plain, data = NMF(self.rank, beta=self.beta), start.data
        given = {name: start.given.get(name) for name in plain.axes}
        factors = fit_simpler(
            plain, replace(start, may_pool=False), _NMF_STEPS * start.fast, **given
        )
        w, gains = factors["templates"], factors["activations"]
        # In float32, the last digit of a tap would move a sharp resonance by a thousandth.
        ones = torch.ones_like(gains, dtype=torch.float64)[..., None]
        filters = {name: pad(ones, (0, self.sizes()[f"{name}_taps"] - 1)) for name in _FILTERS}
        table, known = self._table(w, data.bands), start.given.get("templates")

        if start.fast and start.given.keys() <= {"templates"}:
            residuals, ar = split_off_predictor(w, table, self.ar_order)
            w, filters["ar"] = start.impose("templates", residuals), ones * ar.mT[:, :, None]
            # NMF has switched components off where a filter would let them fit, and
            # multiplicative updates are slow to bring them back.
            gains = data.valid * gains.sum(-1, True) / per_item(data.lengths, gains)
        if known is not None and start.given.keys() == {"templates"} and self.ar_order:
            ar, shares = predict_frames(data, known, table, self.ar_order)
            filters["ar"], gains = (
                overlay(filters["ar"], ar),
                overlay(gains, shares / self.n_components),
            )
        return (
            {"templates": w, "activations": gains}
            | {name: start.impose(name, c) for name, c in filters.items()}
            | {name: torch.ones_like(ones[:, 0, :, 0]) for name in self.state_axes}
        )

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

    def _frame_costs(self, factors: Factors, data: Tiles) -> list[Tensor]:
        table = self._table(factors["templates"], data.bands)
        return [
            FilteredTile(tile, table, own).frame_costs() for tile, own in self._tiles(factors, data)
        ]

    def divergence(self, factors: Factors, data: Tiles) -> Tensor:
        return data.total(self._frame_costs(factors, data))

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """σ², b and a, a tile at a time (given w, frames are independent), and then w."""
        if rule.stage in _NEIGHBOURS:
            return self.borrow_filters(factors, data, _NEIGHBOURS[rule.stage])
        w, table = factors["templates"], self._table(factors["templates"], data.bands)
        by_lane = replace(rule.by_lane(data), frozen=rule.frozen)
        held = {name: rule.held(name) for name in ("activations", *_FILTERS)}
        pieces, sums = [], None
        for tile, own in self._tiles(factors, data):
            moved, more = tile.fuse(type(self)._tile_step, self, table, own, by_lane, held)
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

    def _tile_step(
        self, data: Tiles, table: Fourier, factors: Factors, rule: Rule, held: Mapping[str, int]
    ) -> tuple[Factors, Tensor | None]:
        """What moved in one tile, and its negative and positive sums for w, [2, n, R, F].

        `held` counts the components of each factor that stay.
        """
        tile = FilteredTile(data, table, factors)
        moved: Factors = {}
        filters = [n for n in _FILTERS if self.sizes()[f"{n}_taps"] > 1 and rule.learns(n)]
        jointly = rule.fast and bool(filters) and not held["activations"]
        if rule.learns("activations") and not jointly:
            self.update_gains(tile, rule, held["activations"])
        for name in filters:
            moved |= self.update_filter(tile, name, factors, rule, held[name], jointly)
        if rule.learns("activations"):
            moved["activations"] = tile.gains
        return moved, torch.stack(tile.template_sums()) if rule.learns("templates") else None

    def update_gains(self, tile: FilteredTile, rule: Rule, held: int) -> None:
        """σ² by the one rule."""
        gains = rule.update("activations", tile.gains, *tile.gain_sums())
        tile.set_gains(overlay(gains, tile.gains[:, :held]))

    def update_filter(
        self, tile: FilteredTile, name: str, state: Factors, rule: Rule, held: int, jointly: bool
    ) -> Factors:
        """b ← Toe(w·D/A)⁻¹·Toe(w·N/A)·b,  or  a ← Toe(w·N·B/A²)⁻¹·Toe(w·D·B/A²)·a.

        As they stand these diverge on real music. So each frame goes only a share of the way, its
        `size`, and stays where it was if its cost would rise; the size is then halved.

        They also change a filter's level twice as much as they should, so it swings. `jointly`
        leaves the level to σ², whose sums are cᵀ·Toe(·)·c and so cost no pass of their own.
        """
        old, size, gains = state[name], state[f"_{name}_size"][:, None, None], tile.gains
        by_n, by_d = tile.lags(name)
        pull, push = toeplitz_product(by_n, old), toeplitz_product(by_d, old)
        if jointly:
            negative, positive = ((x * old).sum(-2, True).clamp_min(1e-300) for x in (pull, push))
            ratio = negative / positive
            by_d, push = by_d * ratio, push * ratio
            growth = (ratio ** (size * rule.exponent))[:, :, 0].to(gains.dtype)
            gains = rule.move("activations", gains, gains * growth)
        # The move, and not the new filter, is solved for: that is exact at a fixed point.
        left, gap = (by_d, pull - push) if name == "ma" else (by_n, push - pull)
        move = toeplitz_solve(left, gap) * size
        move = move * _FAST_STEP if rule.fast else move
        # Bounded moves keep every response finite.
        modest = move.square().sum(-2, keepdim=True) < 1e4 * old.square().sum(-2, keepdim=True)
        kept = tile.try_filter(name, overlay(old + move.where(modest, 0), old[:, :held]), gains)
        size = size[:, 0, 0]
        return {
            name: tile.filters[name],
            f"_{name}_size": torch.where(kept, size * 1.5, size / 2).clamp(1e-3, 1),
        }

    def borrow_filters(self, factors: Factors, data: Tiles, offset: int) -> Factors:
        """Each frame takes the filters and gains of its neighbour, where they cost less.

        That frees the frames in which two components have taken each other's resonances.
        """
        frames = (torch.arange(data.frames, device=data.valid.device) + offset).clamp(
            0, data.frames - 1
        )
        level = data.project(torch.ones_like(factors["templates"][..., :1].mT))
        gains = (factors["activations"] / level)[..., frames] * level * data.valid
        theirs = {name: factors[name][:, :, frames] for name in _FILTERS} | {"activations": gains}
        old, new = (data.join(self._frame_costs(x, data)) for x in (factors, factors | theirs))
        better = ((new < old) & (data.valid[:, 0, frames] > 0))[:, None]
        return factors | {
            name: x.where(better[..., None] if name in _FILTERS else better, factors[name])
            for name, x in theirs.items()
        }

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
