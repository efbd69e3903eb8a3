"""A summary of each component of any model: its spectrum, its level and its place over time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from tfnmf.audio.blocks import Audio, OwnRate, as_blocks, stream_spectra
from tfnmf.audio.constants import uploaded
from tfnmf.engine import Fit
from tfnmf.separation.split import frame_blocks, outer_factors

EPS = 1e-12
_TINY = torch.finfo(torch.float32).tiny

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
        spectra, levels = (x.cpu() for x in magnitude_sums(fit, stft.power))
        hz = stft.frequencies().double()
        heard = max(1, int((hz <= TOP_HZ).sum()))
        places = None if audio is None else _places(fit, audio, sample_rate)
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
        window = torch.hann_window(2 * half + 3, periodic=False, dtype=rows.dtype, device="cpu")[
            1:-1
        ]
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


def magnitude_sums(fit: Fit, power: float) -> tuple[Tensor, Tensor]:
    """Of each component^(1/power), the sum over frames [R, F] and each frame's norm [R, T]."""
    if outer := outer_factors(fit):
        spectra, gains = (rows.double() ** (1 / power) for rows in outer)
        return spectra * gains.sum(1, keepdim=True), gains * spectra.norm(dim=1, keepdim=True)
    spectra = fit.cost.new_zeros(fit.n_components, fit.bins)
    levels = fit.cost.new_zeros(fit.n_components, fit.frames)
    for frames in frame_blocks(fit):
        for index in range(fit.n_components):
            magnitude = fit.component(index, frames).double() ** (1 / power)
            spectra[index] += magnitude.sum(1)
            levels[index, frames] = magnitude.square().sum(0).sqrt()
    return spectra, levels


def _places(fit: Fit, audio: Audio, rate: int | None) -> Tensor | None:
    """The channels' powers and neighbours' products, summed where a component dominates.

    A bin counts by the fourth power of the component's share in it.
    """
    places, outer = None, outer_factors(fit)
    if outer:
        # Scaled so that the fourth powers stay in range.
        spectra, gains = (rows.double() / rows.max().clamp_min(_TINY) for rows in outer)
        fourths = spectra.square().square().T
    for frames, products in _channel_products(fit, audio, rate):
        if places is None:
            places = fit.cost.new_zeros(fit.n_components, fit.frames, len(products))
        index, bins = uploaded(frames, places.device), products.shape[-1]
        if outer:
            now = gains.index_select(1, index).T
            total = (now @ spectra[:, :bins]).clamp_min_(_TINY).square_().square_()
            sums = (products.double().div_(total) @ fourths[:bins]) * now.square().square()
        else:
            span = slice(int(frames[0]), int(frames[-1]) + 1)
            total = fit.reconstruct(span)[:bins].clamp_min(_TINY)
            shares = (fit.component(r, span)[:bins] / total for r in range(fit.n_components))
            weights = (share.T[index - span.start].square().square() for share in shares)
            sums = torch.stack([(products * weight).sum(-1) for weight in weights], -1)
        places.index_add_(1, index, sums.permute(2, 1, 0).double())
    return None if places is None else places.cpu()


def _channel_products(fit: Fit, audio: Audio, rate: int | None) -> Iterator[tuple[Tensor, Tensor]]:
    """The fit's frames [t] and [2·channels − 1, t, bins] for them. Nothing for one channel."""
    assert fit.stft
    own, first, linear = OwnRate(fit.stft, fit.frames, rate), 0, fit.stft.n_fft // 2 + 1
    for spectra in stream_spectra(
        as_blocks(audio), own.stft, *own.stft._margins(), fit.cost.device
    ):
        channels, count, _ = spectra.shape
        if channels == 1:
            return
        spectra = spectra[..., :linear]
        real, imaginary = spectra.real.contiguous(), spectra.imag.contiguous()
        powers = real.square().addcmul_(imaginary, imaginary)
        cross = (real[1:] * real[:-1]).addcmul_(imaginary[1:], imaginary[:-1]).mul_(2**0.5)
        products = torch.cat([powers, cross]).div_(powers.sum(0).sqrt_().clamp_min_(_TINY))
        if not fit.stft.is_linear:
            missing = linear - products.shape[-1]
            products = fit.stft._pool(torch.nn.functional.pad(products, (0, missing)))
        yield own.nearest(first, count), products
        first += count
