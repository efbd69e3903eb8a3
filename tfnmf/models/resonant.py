"""NMF through one moving resonance that all components share, such as a wah pedal's."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine.equations import check_sizes
from tfnmf.engine.model import Model
from tfnmf.engine.preset import Preset
from tfnmf.engine.result import Fit
from tfnmf.engine.rule import TINY, Factors, Rule, overlay
from tfnmf.engine.schedule import Schedule, Stop
from tfnmf.engine.settings import real_number, store
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import FLOOR, Tiles
from tfnmf.engine.tracks import Tracks
from tfnmf.engine.warmup import fit_simpler
from tfnmf.errors import InputError
from tfnmf.models.linear import unit_norm
from tfnmf.models.nmf import NMF
from tfnmf.models.units import linear_units
from tfnmf.ops.resonance import ResonanceTracker, response

_FILTER = ("centres", "q", "dry")
_AUDIBLE_HZ = (20.0, 20000.0)
_LEAST_GAIN = 0.01  # of the skirts, where a real recording has noise
_NOISE = 1e-4  # of the mean magnitude; levels below it say nothing of the filter
_QUIET = 0.03  # of the mean magnitude; quieter frames count less


class ResonantFit(Fit["ResonantNMF"]):
    """The result of `ResonantNMF`."""

    def resonance(self) -> Tensor:
        """The filter's centre in each frame in Hz, [..., T]. In silence it is only a guess."""
        if self.stft is None or self.stft.sample_rate is None:
            raise InputError(
                "a resonance in Hz needs the sample rate: pass the STFT(sample_rate=…) that made "
                "the spectrogram as stft="
            )
        return self.factors["centres"][..., 0, :]

    def _scale_motion(self, amount: float) -> Factors:
        """The centre's distance in octaves from its mean over the frames that sound."""
        octaves = self.factors["centres"].double().log2()
        weights = _sound_weights(
            self._levels().sum(-2, keepdim=True), self.lengths[..., None, None]
        )
        weights = weights.double() + TINY
        mean = (octaves * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
        return {"centres": mean.lerp(octaves, amount).exp2().clamp(*_AUDIBLE_HZ)}

    def _tracks(self) -> Tracks:
        return {"resonance": lambda: {"resonance": self.resonance()}} | super()._tracks()


@dataclass(frozen=True)
class ResonantNMF(Model):
    """L[f,t] = G[f,t]·Σ_r templates[f,r]·activations[r,t]

    G² = dry² + (1 − dry²) / (1 + q²·(f/c − c/f)²), where c is the frame's entry of `centres` in Hz.
    The start finds the filter, and the steps fit the notes under it.

    Args:
        rank: the number of components.
        lowest, highest: the range of the centre, in Hz.
        smoothing_ms: the width of the window in which the centre's path is a parabola.
        bin_hz, hop_ms, power: of the spectrogram, if `fit` gets no `stft`.
        beta: the divergence.
    """

    rank: int = 8
    _: KW_ONLY
    lowest: float = 250.0
    highest: float = 3500.0
    smoothing_ms: float = 50.0
    bin_hz: float = 15.625
    hop_ms: float = 16.0
    power: float = 1.0

    name: ClassVar = "resonant"
    axes: ClassVar = NMF.axes | dict.fromkeys(_FILTER, ("resonances", "time"))
    resonances: ClassVar = 1
    extrapolated: ClassVar = ("templates", "activations")
    preset: ClassVar = Preset(window_ms=64.0, sample_rate=16000, rank_divisor=1)
    result_type: ClassVar = ResonantFit

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sizes(self, "rank")
        for name in ("lowest", "highest"):
            store(self, name, real_number(name, getattr(self, name), *_AUDIBLE_HZ))
        store(self, "smoothing_ms", real_number("smoothing_ms", self.smoothing_ms, 1, 2000))
        for name in ("bin_hz", "hop_ms", "power"):
            store(self, name, real_number(name, getattr(self, name), 1e-3))
        if self.lowest >= self.highest:
            raise InputError(f"lowest={self.lowest:g} Hz must be below highest={self.highest:g}")

    def adapt(self, shape: Sequence[int], stft: STFT | None = None) -> Self:
        super().adapt(shape, stft)
        return replace(self, **linear_units(self.name, stft))

    def check_given(self, name: str, value: Tensor) -> None:
        if name == "centres" and (value == 0).any():
            raise InputError("centres are frequencies in Hz, and must be above 0")
        if name == "dry" and (value > 1).any():
            raise InputError("dry is the filter's gain far from its centre, from 0 to 1")

    def n_parameters(self, bins: int, frames: int) -> int:
        return self.rank * (bins + frames) + frames + 2

    @property
    def depth(self) -> int:
        return 2

    # The filter.

    def _hertz(self, bins: int, like: Tensor) -> Tensor:
        """[F]. The first bin stands for the lowest half bin."""
        return torch.arange(bins, dtype=like.dtype, device=like.device).clamp_min(0.5) * self.bin_hz

    def _gain(self, bins: int, centres: Tensor, q: Tensor, dry: Tensor) -> Tensor:
        """G in V's units [n, F, t], from the filter's factors [n, 1, t]."""
        squared = response(self._hertz(bins, q)[:, None], centres, q, dry.clamp_min(_LEAST_GAIN))
        return squared ** (self.power / 2)

    def _tile_gains(self, factors: Factors, data: Tiles) -> Iterator[Tensor]:
        tiles = zip(*(data.split(factors[name]) for name in _FILTER), strict=True)
        return (self._gain(data.bins, *own) for own in tiles)

    def _track(self, data: Tiles) -> Factors:
        tracker = ResonanceTracker(
            self.lowest, self.highest, self.hop_ms / 1000, self.smoothing_ms / 1000
        )
        bins = self._hertz(data.bins, data.scale)
        hertz = tracker.bands((data.bins - 1) * self.bin_hz, bins)
        widths = (hertz[:, None] * 0.06).clamp_min(self.bin_hz)  # triangles a semitone apart
        bank = (1 - (bins - hertz[:, None]).abs() / widths).relu()
        bank = bank / (bank.sum(1, keepdim=True) + TINY)
        # Means of square roots: a plain mean would see only the loudest partial of each band.
        roots = data.join(bank @ tile.double() ** (0.5 / self.power) for tile in data.values)
        if masks := [mask for mask in data.masks if mask is not None]:
            roots = roots / data.join(bank @ mask.double() for mask in masks).clamp_min(0.01)
        magnitudes, lengths = roots.square() * data.valid, data.lengths[:, None, None]
        loudness = magnitudes.mean(1, keepdim=True)
        noise = _NOISE * loudness.sum(-1, keepdim=True) / lengths + TINY
        found = tracker((magnitudes + noise).log(), _sound_weights(loudness, lengths), hertz)
        return dict(zip(_FILTER, found[:, :, None].to(data.valid.dtype), strict=True))

    # The mathematics.

    def schedule(self, start: Start) -> Schedule:
        return Schedule(stop=Stop(0.02))

    def start(self, start: Start) -> Factors:
        """The filter's path, and NMF of the data with that filter divided out."""
        data, given = start.data, start.given
        found = {} if given.keys() >= {*_FILTER} else self._track(data)
        factors = {
            name: start.impose(name, found.get(name, torch.ones_like(data.valid)))
            for name in _FILTER
        }
        # Padding holds the floor, which has to stay as it is.
        unfiltered = [
            tile / gain.where(valid > 0, 1)
            for tile, gain, valid in zip(
                data.values, self._tile_gains(factors, data), data.split(data.valid), strict=True
            )
        ]
        plain, first = NMF(self.rank, beta=self.beta), replace(data, values=unfiltered)
        known = {name: given.get(name) for name in plain.axes}
        return factors | fit_simpler(plain, replace(start, data=first), 0, **known)

    def divergence(self, factors: Factors, data: Tiles) -> Tensor:
        w = data.spread(factors["templates"])
        tiles = zip(
            self._tile_gains(factors, data), data.split(factors["activations"]), strict=True
        )
        return data.total([data.frame_costs(n, _model(G, w, h)) for n, (G, h) in enumerate(tiles)])

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """h ← h·(Wᵀ·(G·N) / Wᵀ·(G·D))^γ in each tile, then w ← w·((G·N)·Hᵀ / (G·D)·Hᵀ)^γ."""
        w, by_lane = data.spread(factors["templates"]), rule.by_lane(data)
        tiles = zip(
            self._tile_gains(factors, data), data.split(factors["activations"]), strict=True
        )

        def parts(index: int, G: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
            N, D = data.parts(index, _model(G, w, h))
            return G * N, G if D is None else G * D

        pieces, sums = [], w.new_zeros(2, *w.mT.shape)
        for index, (G, h) in enumerate(tiles):
            if rule.learns("activations"):
                moved = by_lane.update("activations", h, *(w.mT @ x for x in parts(index, G, h)))
                h = overlay(moved, h[:, : rule.held("activations")])
            pieces.append(h)
            if rule.learns("templates"):
                sums = sums + torch.stack([h @ x.mT for x in parts(index, G, h)])
        factors = factors | {"activations": rule.hold("activations", data.join(pieces))}
        if not rule.learns("templates"):
            return factors
        totals = (data.collect(x).mT for x in sums)
        return factors | {"templates": rule.update("templates", factors["templates"], *totals)}

    def finish(self, factors: Factors, rule: Rule) -> Factors:
        return unit_norm(factors, "templates", rule)

    def spectrogram(self, factors: Factors) -> Tensor:
        w = factors["templates"]
        G = self._gain(w.shape[1], *(factors[name] for name in _FILTER))
        return G * (w @ factors["activations"])

    def component(self, factors: Factors, index: int) -> Tensor:
        w, h = factors["templates"][..., index, None], factors["activations"][:, index, None]
        return self.spectrogram(factors | {"templates": w, "activations": h})


def _model(gain: Tensor, templates: Tensor, activations: Tensor) -> Tensor:
    return (gain * (templates @ activations)).add_(FLOOR)


def _sound_weights(loudness: Tensor, lengths: Tensor) -> Tensor:
    """How far each frame counts, from 0 in silence to 1: [..., 1, T]."""
    return (loudness / (loudness + _QUIET * loudness.sum(-1, keepdim=True) / lengths + TINY)) ** 2
