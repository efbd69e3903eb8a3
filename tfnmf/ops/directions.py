"""Finding where sounds come from, as a gain and a delay for each channel.

Nothing is assumed of where the microphones stand, so a panned mix is the case with no delays.
Spectra are [B, F, M, S]: B items, F bins from 0 to π, M channels and S frames.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tfnmf.ops.hermitian import outer_products, squared

_TINY = 1e-30
_OVERSAMPLING = 4
_REACH = 16  # A delay is at most the window's length over this.
_INVERTED = 1.5  # how much higher a negative peak must be, to mean a channel of opposite polarity
_BLUR = 0.05  # Bins whose squared cosine with a direction differs by less agree with it alike.
_BANDS = 4  # into which a frame is cut, since each may belong to another source
_REFINEMENTS = 3


class Directions(NamedTuple):
    gains: Tensor  # [B, K, M], of norm 1, and negative for a channel of opposite polarity
    delays: Tensor  # [B, K, M], in samples

    def steering(self, bins: int) -> Tensor:
        """a[m] = gain[m]·e^(−iω·delay[m]), as [B, F, K, M]."""
        omega = torch.linspace(0, math.pi, bins, dtype=self.gains.dtype, device=self.gains.device)
        phases = -omega[:, None, None] * self.delays[:, None]
        return torch.complex(self.gains[:, None] * phases.cos(), self.gains[:, None] * phases.sin())

    def chosen(self, indices: Tensor) -> "Directions":
        return Directions(*(x.take_along_dim(indices[..., None], 1) for x in self))


def correlations(cross: Tensor) -> Tensor:
    """Cross-spectra [..., F] → correlations at finely spaced lags, with lag 0 in the middle."""
    window = 2 * max(1, cross.shape[-1] - 1)
    reach = _OVERSAMPLING * max(1, window // _REACH)
    circular = torch.fft.irfft(cross, _OVERSAMPLING * window, norm="forward") / 2
    return torch.cat([circular[..., -reach:], circular[..., : reach + 1]], -1)


def peak(cross: Tensor) -> tuple[Tensor, Tensor]:
    """The lag in samples and the sign of the highest correlation, of cross-spectra [..., F]."""
    curve = correlations(cross)
    sign = torch.where(-curve.amin(-1, True) > _INVERTED * curve.amax(-1, True), -1, 1)
    curve = curve * sign
    index = curve[..., 1:-1].argmax(-1, True)
    before, top, after = (curve.gather(-1, index + step) for step in range(3))
    vertex = ((after - before) / (2 * (2 * top - before - after) + _TINY)).clamp(-1, 1)
    lag = (index + 1 + vertex - curve.shape[-1] // 2) / _OVERSAMPLING
    return lag.where(top > 0, 0)[..., 0], sign[..., 0]


@dataclass(frozen=True)
class Bearings:
    """Each bin's direction among the channels, and how much it counts."""

    units: Tensor  # [B, F, M, S], of norm 1
    weights: Tensor  # [B, F, 1, S]

    @classmethod
    def of(cls, spectra: Tensor) -> "Bearings":
        power = squared(spectra).sum(2, True)
        # Loud bins count for little more than others, or a few partials would outvote the rest.
        # Only those 80 dB below the mean, which may hold nothing but noise, count for much less.
        heard = power / (power + 1e-8 * power.mean((1, 3), True) + _TINY)
        return cls(spectra * (power + _TINY).rsqrt(), heard * power**0.1)

    def cross_spectra(self) -> Tensor:
        """Each channel's weighted product with the loudest, [B, F, M, S]."""
        loudest = (squared(self.units) * self.weights).sum((1, 3), True).argmax(2, True)
        return self.units * (self.units.take_along_dim(loudest, 2).conj() * self.weights)

    def closeness(self, directions: Directions) -> Tensor:
        """−log(1 − |aᴴ·x|²/‖x‖² + blur), [B, F, K, S]."""
        cosines = squared(directions.steering(self.units.shape[1]).conj() @ self.units)
        return -(1 + _BLUR - cosines).log()

    def agreement(self, directions: Directions) -> Tensor:
        """Σ weight·|aᴴ·x|²/‖x‖² over each band of each frame, [B, K, bands·S]."""
        a = outer_products(directions.steering(self.units.shape[1]).mT)
        x = outer_products(self.units) * self.weights
        bands = zip(a.tensor_split(_BANDS, 1), x.tensor_split(_BANDS, 1), strict=True)
        return torch.cat([a.flatten(1, 2).mT @ x.flatten(1, 2) for a, x in bands], -1)


def _located(cross: Tensor, powers: Tensor) -> Directions:
    """From cross-spectra [B, F, M, K] and the channels' powers [B, F, M, K]."""
    delays, signs = peak(cross.permute(0, 3, 2, 1))
    levels = powers.sum(1).mT + _TINY
    return Directions(signs * (levels / levels.sum(-1, True)).sqrt(), delays)


def _best_set(agreement: Tensor, count: int) -> Tensor:
    """The `count` of K directions that together agree best with n patches: [B, K, n] → [B, count].

    They are taken greedily, and then each is chosen again beside the others.
    """
    chosen = agreement.sum(-1).argmax(1, True)
    for _ in range(2 * count - 1 if count > 1 else 0):
        chosen = chosen[:, 1 - count :]
        covered = agreement.take_along_dim(chosen[..., None], 1).amax(1, True)
        best = torch.maximum(agreement, covered).sum(-1).argmax(1, True)
        chosen = torch.cat([chosen, best], 1)
    return chosen


def find_directions(spectra: Tensor, count: int, frames: Tensor) -> Directions:
    """The `count` directions that together best explain the spectra.

    Each of the `frames` [B, K] proposes the direction of its loudest sound. The best set of those
    is refined as in k-means.
    """
    bearings = Bearings.of(spectra)
    cross, powers = bearings.cross_spectra(), squared(bearings.units) * bearings.weights
    proposed = _located(*(x.take_along_dim(frames[:, None, None], -1) for x in (cross, powers)))
    found = proposed.chosen(_best_set(bearings.agreement(proposed), count))
    for _ in range(_REFINEMENTS):
        members = (bearings.closeness(found) * spectra.shape[2]).softmax(2).square().mT
        found = _located(cross @ members.to(cross.dtype), powers @ members)
    return found
