"""A summary of each component of any model: its spectrum, its level and its place over time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tfnmf.audio import STFT
from tfnmf.audio.blocks import Audio, as_blocks, stream_spectra
from tfnmf.engine import Fit
from tfnmf.separation.split import frame_blocks

EPS = 1e-12

TOP_HZ = 8000  # Every sample rate from 16 kHz up then gives the same cues.


@dataclass(frozen=True, eq=False)
class Profile:
    """Magnitudes in float64 on the CPU, whatever the fit's power, scale and device."""

    spectra: Tensor  # [R, F], each of norm 1
    levels: Tensor  # [R, T], each frame's norm; the highest of all is 1
    hz: Tensor  # [F]
    frame_rate: float
    places: Tensor | None = None  # [R, T, D], sums that `place` turns into positions

    @classmethod
    def of(cls, fit: Fit, audio: Audio | None = None, sample_rate: int | None = None) -> "Profile":
        stft = fit.stft
        assert stft
        assert stft.sample_rate
        spectra = torch.zeros(fit.n_components, fit.bins, dtype=torch.float64)
        levels = torch.zeros(fit.n_components, fit.frames, dtype=torch.float64)
        for frames in frame_blocks(fit):
            for index in range(fit.n_components):
                magnitude = fit.component(index, frames).cpu().double() ** (1 / stft.power)
                spectra[index] += magnitude.sum(1)
                levels[index, frames] = magnitude.square().sum(0).sqrt()
        hz = stft.frequencies().double()
        heard = max(1, int((hz <= TOP_HZ).sum()))
        places = None if audio is None else _places(fit, audio, sample_rate or stft.sample_rate)
        levels = levels / levels.max().clamp_min(1e-300)
        return cls(
            unit(spectra[:, :heard]), levels, hz[:heard], stft.sample_rate / stft.hop, places
        )

    @property
    def weights(self) -> Tensor:
        """How much each component counts, [R], as a share of 1.

        It is the root of its amplitude. By the amplitude itself, a quiet source has no say.
        """
        roots = (self.levels.norm(dim=1) + EPS).sqrt()
        return roots / roots.sum()

    @property
    def dryness(self) -> float:
        """How far positions can be trusted: 1 for panned sources, and about 0.2 in a room.

        Panning keeps neighbouring channels in phase, so that their product is as large as their
        powers allow. A room gives each partial a phase, and so a position, of its own.
        """
        assert self.places is not None
        positions = place(self.places.sum(1))
        powers, products = positions.tensor_split([(positions.shape[1] + 1) // 2], 1)
        left, right = powers[:, :-1], powers[:, 1:]
        lost = (2 * left * right - products.square()).sum(1)
        return math.exp(-5 * (lost / ((left + right).square().sum(1) + EPS)) @ self.weights)

    def frames(self, seconds: float) -> int:
        return max(1, round(seconds * self.frame_rate))

    def changes(self) -> tuple[Tensor, Tensor]:
        """The rises and falls over 64 ms of levels of norm 1, each [R, T + a few]."""
        lag = self.frames(0.064)
        padded = torch.nn.functional.pad(unit(self.levels), (lag, lag))
        change = padded[:, lag:] - padded[:, :-lag]
        return change.relu(), (-change).relu()

    def smooth(self, rows: Tensor, seconds: float) -> Tensor:
        """A moving average under a Hann window along the last axis."""
        half = self.frames(seconds) // 2
        window = torch.hann_window(2 * half + 3, periodic=False, dtype=rows.dtype)[1:-1]
        padded = torch.nn.functional.pad(rows, (half, half))
        total = torch.zeros_like(rows)
        for lag, weight in enumerate((window / window.sum()).tolist()):
            total.add_(padded[..., lag : lag + rows.shape[-1]], alpha=weight)
        return total


def unit(rows: Tensor) -> Tensor:
    return torch.nn.functional.normalize(rows, dim=-1, eps=1e-300)


def place(sums: Tensor) -> Tensor:
    """Sums of `Profile.places` [..., D] → positions: the channels' powers add up to 1."""
    channels = (sums.shape[-1] + 1) // 2
    return sums / sums[..., :channels].sum(-1, keepdim=True).clamp_min(1e-300)


def _places(fit: Fit, audio: Audio, rate: int) -> Tensor | None:
    """The channels' powers and neighbours' products, summed where a component dominates."""
    places = None
    for frames, products in _channel_products(fit, audio, rate):
        if places is None:
            places = torch.zeros(fit.n_components, fit.frames, len(products), dtype=torch.float64)
        span, bins = slice(int(frames[0]), int(frames[-1]) + 1), products.shape[-1]
        total = fit.reconstruct(span)[:bins].cpu().clamp_min(torch.finfo(torch.float32).tiny)
        for index in range(fit.n_components):
            share = (fit.component(index, span)[:bins].cpu() / total).T[frames - span.start]
            sums = (products * share.square().square()).sum(-1)
            places[index].index_add_(0, frames, sums.T.double())
    return places


def _channel_products(fit: Fit, audio: Audio, rate: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The fit's frames [t] and [2·channels − 1, t, bins] for them. Nothing for one channel."""
    stft: STFT | None = fit.stft
    assert stft
    assert stft.sample_rate
    ratio = rate / stft.sample_rate
    n_fft, hop = max(2, round(stft.n_fft * ratio)), max(1, round(stft.hop * ratio))
    first, linear = 0, stft.n_fft // 2 + 1
    native = replace(stft, n_fft=n_fft, hop=hop)
    for spectra in stream_spectra(as_blocks(audio), native, n_fft // 2, n_fft - n_fft // 2):
        if len(spectra) == 1:
            return
        spectra = spectra.cpu().to(torch.complex128)[..., :linear]
        powers = spectra.real.square() + spectra.imag.square()
        products = torch.cat([powers, 2**0.5 * (spectra[1:] * spectra[:-1].conj()).real])
        products = products / powers.sum(0).sqrt().clamp_min(1e-300)
        products = stft._pool(torch.nn.functional.pad(products, (0, linear - products.shape[-1])))
        times = torch.arange(first, first + spectra.shape[1]).double() * (hop / ratio / stft.hop)
        first += spectra.shape[1]
        yield times.round().long().clamp_max(fit.frames - 1), products
