"""One voice at one pitch at a time, over an accompaniment (after Durrieu, David and Richard)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.audio.stft import STFT
from tfnmf.engine.axes import resize_frames
from tfnmf.engine.equations import check_sizes
from tfnmf.engine.model import Model
from tfnmf.engine.preset import Preset
from tfnmf.engine.result import Fit
from tfnmf.engine.rule import TINY, Factors, Rule, overlay
from tfnmf.engine.settings import real_number, store, whole_number
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles, tile_budget
from tfnmf.engine.tracks import Tracks
from tfnmf.errors import InputError
from tfnmf.models.units import linear_units
from tfnmf.ops.harmonics import bumps, linear_teeth
from tfnmf.ops.melody import TOP_HZ, MelodyTracker

_CENT_ZERO_HZ = 440 * 2 ** (-69 / 12)  # MIDI note 0
_HIGHEST_CENTS = 15000
_SPREAD = 0.003  # of a steady harmonic's frequency
_BREATH = 0.025  # of a harmonic's height, between the harmonics
_LARGEST_GLIDE = 10000  # cents a second; anything faster is a change of note
_FIRST_LEAD = 6.0  # times the data's mean, at the first harmonic


class LeadFit(Fit):
    """The result of `LeadNMF`. Component 0 is the lead, and 1 the accompaniment."""

    def melody(self) -> Tensor:
        """The lead's pitch in each frame in Hz, [..., T]. NaN where it is silent."""
        if self.stft is None or self.stft.sample_rate is None:
            raise InputError(
                "a melody in Hz needs the sample rate: pass the STFT(sample_rate=…) that made "
                "the spectrogram as stft="
            )
        cents, gains = self.factors["pitches"][..., 0, :], self.factors["activations"]
        sounds = (cents > 0) & (gains[..., : self.model.sizes()["filters"], :].sum(-2) > 0)
        return _hertz(cents.to(gains.dtype)).where(sounds, math.nan)

    def _tracks(self) -> Tracks:
        return {"melody": lambda: {"melody": self.melody()}} | super()._tracks()


def _hertz(cents: Tensor) -> Tensor:
    return _CENT_ZERO_HZ * (cents / 1200).exp2()


def whole_cents(hz: Tensor) -> Tensor:
    """As the factor `pitches` holds them. 0 Hz is silence."""
    return (1200 * (hz / _CENT_ZERO_HZ).log2()).round().where(hz > 0, 0).long()


@dataclass(frozen=True)
class LeadNMF(Model):
    """L[f,t] = comb(pitches[t])[f]·Σ_j (filters·bumps)[j,f]·activations[j,t]
                + Σ_r templates[f,r]·activations[filters + r, t]

    `pitches` are in cents above MIDI note 0, with 0 for silence, and `glides` in cents a second.

    Args:
        rank: the accompaniment's components.
        filters: the lead's filters: about one for each vowel.
        filter_bands: each filter is a non-negative mix of this many broad bumps.
        lowest, highest: the range of the lead's pitch, in Hz.
        preference: a price on the accompaniment's sum, so that the lead gets what both can explain.
        threshold: how clear a passage's lead must be, in log-odds. Lower it to find a quiet one.
        bin_hz, hop_ms, power: of the spectrogram, if `fit` gets no `stft`.
        beta: the divergence.
    """

    rank: int = 16
    filters: int = 6
    _: KW_ONLY
    filter_bands: int = 24
    lowest: float = 80.0
    highest: float = 1400.0
    preference: float = 0.15
    threshold: float = 4.1
    bin_hz: float = 15.625
    hop_ms: float = 16.0
    power: float = 1.0

    name: ClassVar = "lead"
    axes: ClassVar = {
        "templates": ("bins", "rank"),
        "filters": ("filters", "filter_bands"),
        "activations": ("spectra", "time"),
        "pitches": ("voices", "time"),
        "glides": ("voices", "time"),
    }
    voices: ClassVar = 1
    extrapolated: ClassVar = ()
    domains: ClassVar = {"pitches": "integer", "glides": "integer"}
    # In a longer fit the accompaniment learns the lead's notes.
    preset: ClassVar = Preset(window_ms=64.0, sample_rate=16000, options={"n_iter": 15})
    result_type: ClassVar = LeadFit

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sizes(self, "rank", "filters")
        store(self, "filter_bands", whole_number("filter_bands", self.filter_bands, 2, 1024))
        for name in ("preference", "threshold"):
            store(self, name, real_number(name, getattr(self, name), 0))
        for name in ("lowest", "highest"):
            store(self, name, real_number(name, getattr(self, name), 20, TOP_HZ))
        for name in ("bin_hz", "hop_ms", "power"):
            store(self, name, real_number(name, getattr(self, name), 1e-3))
        if self.lowest >= self.highest:
            raise InputError(f"lowest={self.lowest:g} Hz must be below highest={self.highest:g}")

    @property
    def spectra(self) -> int:
        return self.filters + self.rank

    @property
    def n_components(self) -> int:
        return 2

    @property
    def depth(self) -> int:
        return 3

    def adapt(self, shape: Sequence[int], stft: STFT | None = None) -> Self:
        super().adapt(shape, stft)
        return replace(self, **linear_units(self.name, stft))

    def check_given(self, name: str, value: Tensor) -> None:
        if name in self.domains and (value.is_floating_point() or (value > _HIGHEST_CENTS).any()):
            raise InputError(f"{name} must hold whole numbers of cents, up to {_HIGHEST_CENTS}")

    # The lead's source.

    def _melody(self, data: Tiles) -> Tensor:
        """The pitches, [B, 1, T]."""
        tracker = MelodyTracker(
            self.bin_hz, self.hop_ms / 1000, self.lowest, self.highest, self.threshold
        )
        with torch.no_grad():
            V = data.join(tile[:, : math.ceil(TOP_HZ / self.bin_hz)] for tile in data.values)
            block = max(256, tile_budget(V.device) // (2 * len(V) * tracker.pitches))
            hz = tracker(V if self.power == 1 else V ** (1 / self.power), data.valid, block)
        return whole_cents(hz)

    def _glides(self, pitches: Tensor) -> Tensor:
        """The pitch's mean speed into and out of each frame."""
        speed = pitches.diff().abs() * (1000 / self.hop_ms)
        speed = speed.where(speed < _LARGEST_GLIDE, 0) * (pitches[..., 1:] * pitches[..., :-1] > 0)
        return ((pad(speed, (1, 0)) + pad(speed, (0, 1))) / 2).round().long()

    def _combs(self, pitches: Tensor, glides: Tensor, templates: Tensor) -> Tensor:
        """Harmonic n at 1/√n, smeared by the glide during a quarter of a window, [B, F, t]."""
        cents, glides = (x[:, 0].to(templates.dtype) for x in (pitches, glides))
        spread = _SPREAD + glides[..., None] * (math.log(2) / 1200 / (4 * self.bin_hz))
        teeth, harmonic = linear_teeth(_hertz(cents) / self.bin_hz, templates.shape[1], spread)
        return ((teeth + _BREATH) * harmonic.rsqrt()).mT * (pitches > 0)

    def _bumps(self, factors: Factors) -> Tensor:
        return bumps(factors["templates"].shape[1], self.filter_bands, None, factors["filters"])

    # The mathematics.

    def start(self, start: Start) -> Factors:
        data, given = start.data, start.given
        pitches = given["pitches"].long() if "pitches" in given else self._melody(data)
        pitches = resize_frames(self, "pitches", pitches, data.frames) * (data.valid > 0)
        glides = start.impose("glides", self._glides(pitches))

        mean = data.accumulate(data.valid) / data.lengths[:, None, None]
        templates = start.impose("templates", start.spectra(self.rank) * mean.mT)
        colours = start.noise("filters", self.filters, self.filter_bands)
        filters = start.impose("filters", colours + 1)
        gains = [_FIRST_LEAD * start.even_gains(filters), 0.4 * start.even_gains(templates.mT)]
        combs = (
            self._combs(*tile, templates)
            for tile in zip(data.split(pitches), data.split(glides), strict=True)
        )
        return {
            "templates": templates,
            "filters": filters,
            "activations": start.impose("activations", torch.cat(gains, 1)),
            "pitches": pitches,
            "glides": glides,
            "_combs": data.join(combs),
        }

    def _tiles(self, factors: Factors, data: Tiles) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """L, the combs and the activations of each tile."""
        J = self.filters
        shapes = data.spread(factors["filters"] @ self._bumps(factors)).mT
        templates = data.spread(factors["templates"])
        combs, activations = data.split(factors["_combs"]), data.split(factors["activations"])
        for comb, gains in zip(combs, activations, strict=True):
            lead = torch.addcmul(data.floor, comb, shapes @ gains[:, :J])
            yield torch.baddbmm(lead, templates, gains[:, J:]), comb, gains

    def _parts(self, factors: Factors, data: Tiles) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """N and then D of each tile, with its combs and activations."""
        for index, (L, comb, gains) in enumerate(self._tiles(factors, data)):
            N, D = data.parts(index, L)
            yield N, comb, gains
            yield torch.ones_like(N) if D is None else D, comb, gains

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """The activations by the one rule, and then the filters and the templates together.

        The lead's sums take N·comb and D·comb, and the accompaniment's D + preference.
        """
        J, smooth = self.filters, self._bumps(factors)
        if rule.learns("activations"):
            shapes = data.spread(factors["filters"] @ smooth)
            templates = data.spread(factors["templates"]).mT
            sums = [
                torch.cat([shapes @ (x * comb), templates @ x], 1)
                for x, comb, _ in self._parts(factors, data)
            ]
            price = pad(self.preference * factors["templates"].sum(1), (J, 0))[..., None]
            negative, positive = data.join(sums[::2]), data.join(sums[1::2]) + price
            moved = rule.update("activations", factors["activations"], negative, positive)
            factors = factors | {"activations": moved}
        if rule.frozen >= {"filters", "templates"}:
            return factors

        sums = [
            torch.cat([gains[:, :J] @ (x * comb).mT, gains[:, J:] @ x.mT], 1)
            for x, comb, gains in self._parts(factors, data)
        ]
        negative, positive = (data.collect(torch.stack(sums[n::2]).sum(0)) for n in (0, 1))
        price = self.preference * factors["activations"][:, J:].sum(-1, keepdim=True)
        folded = {
            "filters": (negative[:, :J] @ smooth.T, positive[:, :J] @ smooth.T),
            "templates": (negative[:, J:].mT, (positive[:, J:] + price).mT),
        }
        return factors | {
            name: rule.update(name, factors[name], *pair)
            for name, pair in folded.items()
            if rule.learns(name)
        }

    def divergence(self, factors: Factors, data: Tiles) -> Tensor:
        tiles = enumerate(self._tiles(factors, data))
        return data.total([data.frame_costs(index, L) for index, (L, _, _) in tiles])

    def penalty(self, factors: Factors, data: Tiles) -> Tensor:
        gains = factors["activations"][:, self.filters :].double().sum(-1)
        return self.preference * (factors["templates"].double().sum(1) * gains).sum(-1)

    def finish(self, factors: Factors, rule: Rule) -> Factors:
        """Each learned filter's weights and each learned template get a Euclidean norm of 1."""
        if "activations" in rule.fixed:
            return factors
        norms = []
        for name, axis in (("filters", 1), ("templates", 2)):
            norm = torch.linalg.vector_norm(factors[name].double(), dim=3 - axis)
            norm = norm.where(norm > TINY, 1).to(factors[name].dtype)
            norms.append(overlay(norm, torch.ones_like(norm[:, : rule.held(name, axis)])))
            factors = factors | {name: factors[name] / norms[-1].unsqueeze(3 - axis)}
        return factors | {"activations": factors["activations"] * torch.cat(norms, 1)[..., None]}

    def component(self, factors: Factors, index: int) -> Tensor:
        templates, gains = factors["templates"], factors["activations"]
        if index:
            return templates @ gains[:, self.filters :]
        envelope = (factors["filters"] @ self._bumps(factors)).mT @ gains[:, : self.filters]
        return self._combs(factors["pitches"], factors["glides"], templates) * envelope
