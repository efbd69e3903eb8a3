"""Templates that are stretched in each frame: the future work of Hennequin and others (2010)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import embedding

from tfnmf.audio.stft import STFT
from tfnmf.engine.equations import check_sizes
from tfnmf.engine.model import Model
from tfnmf.engine.preset import Preset
from tfnmf.engine.result import Fit
from tfnmf.engine.rule import TINY, Factors, Rule, overlay
from tfnmf.engine.schedule import Schedule, Stop
from tfnmf.engine.settings import store, whole_number
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import FLOOR, Tiles
from tfnmf.engine.tracks import Tracks
from tfnmf.engine.warmup import fit_simpler
from tfnmf.errors import InputError
from tfnmf.models.linear import unit_norm
from tfnmf.models.nmf import NMF
from tfnmf.ops.divergence import bound_orders
from tfnmf.ops.stretch import stretch, stretch_transpose

MAX_REACH = 120
_NMF_STEPS, _NMF_STEPS_AFTER_POOLING = 50, 10
_MOST_GROWTH = 1e6  # of a gain in one step; its powers must fit float32
_MASKED, _FADED = 0.1, 0.01  # amplitudes, of the frame's loudest component and of a note's peak


class VibratoFit(Fit["VibratoNMF"]):
    """The result of `VibratoNMF`."""

    def cents(self) -> Tensor:
        """Each component's pitch in cents above its template's, [..., R, T].

        It means nothing in the frames where the component is not `sounding()`.
        """
        steps = self.factors["stretches"] - self.model.reach
        return (steps * self.model.step_cents).to(self.factors["activations"].dtype)

    def sounding(self) -> Tensor:
        """Whether a component is within 20 dB of the frame's loudest, and 40 dB of its own peak."""
        levels = self.factors["activations"] * self.factors["templates"].sum(-2)[..., None]
        levels = levels ** (1 / self.stft.power if self.stft else 1)
        loudest, peak = levels.amax(-2, keepdim=True), levels.amax(-1, keepdim=True)
        return (levels > _MASKED * loudest) & (levels > _FADED * peak)

    def _tracks(self) -> Tracks:
        own: Tracks = {"cents": lambda: {"cents": self.cents().where(self.sounding(), math.nan)}}
        return own | super()._tracks()


@dataclass(frozen=True)
class VibratoNMF(Model):
    """L[f,t] = Σ_r activations[r,t]·templates[f·2^(−cents[r,t]/1200), r]

    The factor `stretches` counts steps from the lowest: cents = (stretches − reach)·step_cents.

    Args:
        rank: the number of components, or "auto": one for each note.
        max_cents: how far a note may move to each side.
        step_cents: the spacing of the pitches that are tried.
        beta: the divergence.
    """

    rank: int | str = 3
    _: KW_ONLY
    max_cents: int = 100
    step_cents: int = 5

    name: ClassVar = "vibrato"
    axes: ClassVar = NMF.axes | {"stretches": ("rank", "time")}
    domains: ClassVar = {"stretches": "integer"}
    extrapolated: ClassVar = ("templates",)
    preset: ClassVar = Preset(
        window_ms=64.0, sample_rate=16000, rank_divisor=1, auto_sizes=("rank",), rank_probe="nmf"
    )
    result_type: ClassVar = VibratoFit

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sizes(self, "rank")
        for name in ("max_cents", "step_cents"):
            store(self, name, whole_number(name, getattr(self, name), 1, 1200))
        if not 1 <= self.reach <= MAX_REACH:
            raise InputError(
                f"max_cents={self.max_cents} must be from 1 to {MAX_REACH} times "
                f"step_cents={self.step_cents}"
            )

    def adapt(self, shape: Sequence[int], stft: STFT | None = None) -> Self:
        super().adapt(shape, stft)
        if stft and not stft.is_linear:
            raise InputError(
                "a stretch changes pitch only on a linear frequency axis: unset bins_per_octave "
                "or n_mels, or use the shifted model"
            )
        return self

    def check_given(self, name: str, value: Tensor) -> None:
        if name == "stretches" and (value.is_floating_point() or (value > 2 * self.reach).any()):
            raise InputError(f"stretches must hold whole numbers from 0 to {2 * self.reach}")

    @property
    def reach(self) -> int:
        """The steps to each side, and so the stretch that leaves a template as it is."""
        return self.max_cents // self.step_cents

    @property
    def depth(self) -> int:
        return self.n_components

    def n_parameters(self, bins: int, frames: int) -> int:
        return self.n_components * (bins + 2 * frames)

    def _ratios(self, like: Tensor) -> Tensor:
        steps = torch.arange(-self.reach, self.reach + 1, dtype=like.dtype, device=like.device)
        return (steps * (self.step_cents / 1200)).exp2()

    def _table(self, templates: Tensor) -> Tensor:
        """Each template under each stretch, [B, R, K, F]."""
        return stretch(templates.mT, self._ratios(templates))

    def schedule(self, start: Start) -> Schedule:
        return Schedule(stop=Stop(0.05))

    def start(self, start: Start) -> Factors:
        """Plain NMF, with nothing stretched."""
        plain = NMF(self.rank, beta=self.beta)
        known = {name: start.given.get(name) for name in plain.axes}
        steps = _NMF_STEPS_AFTER_POOLING if start.bands(1) else _NMF_STEPS
        factors = fit_simpler(plain, start, steps, **known)
        steady = torch.full_like(factors["activations"], self.reach, dtype=torch.int64)
        return factors | {"stretches": start.impose("stretches", steady)}

    def divergence(self, factors: Factors, data: Tiles) -> Tensor:
        table = data.spread(self._table(factors["templates"]))
        models = (_mix(_pick(table, path), u) for u, path in _by_tile(factors, data))
        return data.total([data.frame_costs(*tile) for tile in enumerate(models)])

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """Lower one bound on the cost: by the stretches with their gains, and then by w.

        Components decouple in that bound, so one visit to the data serves all three. With h₀ a
        component's present spectrum in a frame, and h its template under some stretch,

            a = Σ_f D·h₀^(1−p)·h^p      b = Σ_f N·h₀^(1−q)·h^q      g = (b/a)^(1/(p−q))
            cost(stretch) = a·g^p/p − b·g^q/q          (β = 1: a·g − Σ_f N·h₀·log(g·h))

        The cheapest stretch is taken, and the gain u becomes u·g. The terms of b and a, times
        u·g^q and u·g^p, are then summed by stretch and carried back to the template.
        """
        p, q = bound_orders(self.beta)
        w = factors["templates"]
        table = self._table(w)
        # Scaled to stay in range, and lifted, so that no stretch is infinitely far from another.
        peaks = table.detach().amax((2, 3), keepdim=True) + TINY
        h, peaks = data.spread(table / peaks + FLOOR), data.spread(peaks[..., 0])
        # Only differences between the logarithms count, and TF32 would round them away.
        for_a, for_b = h**p, h**q if q else (h / h[:, :, self.reach, None]).log()
        paths, gains, rows = [], [], h.shape[:3].numel()
        same_in_all_bins = self.beta == 1 and not data.masked  # D is 1.
        sums = [
            h.new_zeros(rows, bins) for bins in (data.bins, 1 if same_in_all_bins else data.bins)
        ]
        for index, (u, old) in enumerate(_by_tile(factors, data)):
            present = _pick(h, old)
            N, D = data.parts(index, _mix(present, u * peaks))
            by_n = _weigh(N, present, 1 - q)
            by_d = None if D is None else _weigh(D, present, 1 - p)
            a = for_a.sum(-1)[:, :, None] if by_d is None else by_d @ for_a.mT
            pull = (by_n @ for_b.mT).double()
            a, b = a.double() + TINY, (pull if q else by_n.sum(-1, keepdim=True).double()) + TINY
            g = ((b / a) ** (1 / (p - q))).clamp(1 / _MOST_GROWTH, _MOST_GROWTH)
            g = overlay(g, torch.ones_like(g[:, : rule.held("activations")]))
            with torch.no_grad():
                costs = a * g**p / p - (b * g**q / q if q else b * g.log() + pull)
                path = overlay(costs.argmin(-1), old[:, : rule.held("stretches")])
            g = g.gather(-1, path[..., None])[..., 0]
            paths.append(path)
            gains.append((u * g).to(u.dtype))
            if rule.learns("templates"):
                for total, terms, order in zip(sums, (by_n, by_d), (q, p), strict=True):
                    weights = (u * peaks * g**order).to(u.dtype)[..., None]
                    terms = weights if terms is None else terms * weights
                    total.index_add_(0, _rows(h, path).flatten(), terms.flatten(0, 2))

        activations = rule.move("activations", factors["activations"], data.join(gains))
        factors = factors | {"stretches": data.join(paths), "activations": activations}
        if not rule.learns("templates"):
            return factors
        parts = (
            data.collect(total.unflatten(0, h.shape[:3]) * h ** (order - 1))
            for total, order in zip(sums, (q, p), strict=True)
        )
        negative, positive = (stretch_transpose(x, self._ratios(w)).mT for x in parts)
        return factors | {"templates": rule.update("templates", w, negative, positive)}

    def finish(self, factors: Factors, rule: Rule) -> Factors:
        return unit_norm(factors, "templates", rule)

    def component(self, factors: Factors, index: int) -> Tensor:
        table = self._table(factors["templates"][..., index, None])
        spectra = _pick(table, factors["stretches"][:, index, None])[:, 0]
        return spectra.mT * factors["activations"][:, index, None]


def _by_tile(factors: Factors, data: Tiles) -> Iterator[tuple[Tensor, Tensor]]:
    return zip(data.split(factors["activations"]), data.split(factors["stretches"]), strict=True)


def _rows(table: Tensor, path: Tensor) -> Tensor:
    """Where each frame's spectrum lies among all the rows of `table` [n, R, K, F] → [n, R, t]."""
    firsts = torch.arange(0, table.shape[:3].numel(), table.shape[2], device=path.device)
    return firsts.view(*table.shape[:2], 1) + path


def _pick(table: Tensor, path: Tensor) -> Tensor:
    """Each component's spectrum in each frame, [n, R, t, F]."""
    return embedding(_rows(table, path), table.flatten(0, 2))


def _mix(spectra: Tensor, gains: Tensor) -> Tensor:
    """L [n, F, t], with its bins last in memory."""
    return (spectra * gains[..., None]).sum(1).add_(FLOOR).mT


def _weigh(part: Tensor, present: Tensor, power: float) -> Tensor:
    """N or D [n, F, t] times present^power → [n, R, t, F], or [n, 1, t, F] for a power of 0."""
    rows = part.mT.contiguous()[:, None]
    return rows * (present if power == 1 else present**power) if power else rows
