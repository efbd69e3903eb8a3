"""Finding where sounds come from, as a gain and a delay for each channel.

Nothing is assumed of where the microphones stand, so a panned mix is the case with no delays.
Spectra are [B, F, M, S]: B items, F bins from 0 to π, M channels and S frames.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tfnmf.ops.hermitian import exact_matmul, outer_products, squared

_TINY = 1e-30
_OVERSAMPLING = 4
_REACH = 16  # A delay is at most the window's length over this.
_INVERTED = 1.5  # how much higher a negative peak must be, to mean a channel of opposite polarity
_JUDGES = 16  # the loudest frames of each bin, whose votes compare directions
_REFINEMENTS = 2
# Mismatches below these count alike: in a vote, in sharing out a bin, and in finding the gains.
_VOTE_BLUR, _SHARE_BLUR, _GAIN_BLUR = 0.02, 0.05, 0.003


class Directions(NamedTuple):
    gains: Tensor  # [B, K, M], of norm 1, and negative for a channel of opposite polarity
    delays: Tensor  # [B, K, M], in samples

    def steering(self, bins: int) -> Tensor:
        """a[m] = gain[m]·e^(−iω·delay[m]), as [B, F, K, M]."""
        omega = torch.linspace(0, math.pi, bins, dtype=self.gains.dtype, device=self.gains.device)
        phases = -omega[:, None, None] * self.delays[:, None]
        return torch.complex(self.gains[:, None] * phases.cos(), self.gains[:, None] * phases.sin())

    def mismatch(self, products: Tensor) -> Tensor:
        """1 − |aᴴ·x|² for the packed x·xᴴ [B, F, M², S] of unit vectors, as [B, F, K, S]."""
        own = outer_products(self.steering(products.shape[1]).mT).mT
        return (1 - exact_matmul(own, products)).relu_()

    def select(self, indices: Tensor) -> "Directions":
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
    power: Tensor  # [B, F, 1, S]
    weights: Tensor  # [B, F, 1, S]

    @classmethod
    def of(cls, spectra: Tensor) -> "Bearings":
        power = squared(spectra).sum(2, True)
        # Loud bins count for little more than others, or a few partials would outvote the rest.
        # Only those 80 dB below the mean, which may hold nothing but noise, count for much less.
        heard = power / (power + 1e-8 * power.mean((1, 3), True) + _TINY)
        return cls(spectra * (power + _TINY).rsqrt(), power, heard * power**0.1)

    def cross_spectra(self) -> Tensor:
        """Each channel's weighted product with the loudest, [B, F, M, S]."""
        loudest = (squared(self.units) * self.weights).sum((1, 3), True).argmax(2, True)
        return self.units * (self.units.take_along_dim(loudest, 2).conj() * self.weights)

    def pannings(self, frames: Tensor) -> Directions:
        """The gains of the bin that stands out most in each of the frames [B, 1, 1, K]."""
        salience = self.power * (self.power.mean(-1, True) + _TINY).rsqrt()
        bins = salience.take_along_dim(frames, -1).argmax(1, True)
        x = self.units.take_along_dim(frames, -1).take_along_dim(bins, 1)[:, 0].mT
        in_phase = (x * x.take_along_dim(squared(x).argmax(-1, True), -1).conj()).real
        return Directions(
            torch.nn.functional.normalize(in_phase, dim=-1), torch.zeros_like(in_phase)
        )


def _locate(cross: Tensor, powers: Tensor) -> Directions:
    """From cross-spectra [B, F, M, K] and the channels' powers [B, F, M, K]."""
    delays, signs = peak(cross.permute(0, 3, 2, 1))
    levels = powers.sum(1).mT + _TINY
    return Directions(signs * (levels / levels.sum(-1, True)).sqrt(), delays)


def _best_set(votes: Tensor, count: int) -> Tensor:
    """The `count` of K directions that together agree best with n bins: [B, K, n] → [B, count].

    They are taken greedily, and then each is chosen again beside the others.
    """
    chosen = votes.sum(-1).argmax(1, True)
    for _ in range(2 * count - 1 if count > 1 else 0):
        chosen = chosen[:, 1 - count :]
        covered = votes.take_along_dim(chosen[..., None], 1).amax(1, True)
        best = torch.maximum(votes, covered).sum(-1).argmax(1, True)
        chosen = torch.cat([chosen, best], 1)
    return chosen


def find_directions(spectra: Tensor, count: int, frames: Tensor) -> Directions:
    """The `count` directions that together best explain the spectra.

    Some `frames` [B, K] each propose their loudest sound's direction, or their strongest partial's
    as if it were panned. The bins vote for the best set. Other frames then propose what that set
    leaves unexplained, which finds a source that is never the loudest. The winners are refined as
    in k-means.
    """
    bearings = Bearings.of(spectra)
    cross, powers = bearings.cross_spectra(), squared(bearings.units) * bearings.weights
    products = outer_products(bearings.units)
    bin_weights, loudest = (bearings.power**0.25).topk(_JUDGES)
    judges = products.take_along_dim(loudest, -1)

    def best(*proposals: Directions) -> Directions:
        joined = Directions(*(torch.cat(parts, 1) for parts in zip(*proposals, strict=True)))
        votes = (joined.mismatch(judges) + _VOTE_BLUR).log_() * -bin_weights
        return joined.select(_best_set(votes.movedim(2, 1).flatten(2), count))

    first, second, third = frames[:, None, None].chunk(3, -1)
    heard = _locate(*(x.take_along_dim(first, -1) for x in (cross, powers)))
    found = best(heard, bearings.pannings(second))
    unexplained = found.mismatch(products).amin(2, True)
    rest = cross * unexplained, powers * unexplained
    missed = _locate(*(torch.cat([x.take_along_dim(third, -1), x.sum(-1, True)], -1) for x in rest))
    found = best(found, missed)

    for _ in range(_REFINEMENTS):
        mismatch = found.mismatch(products)
        shares = ((mismatch + _SHARE_BLUR).log() * -spectra.shape[2]).softmax(2)
        members = shares.square() * (shares == shares.amax(2, True))
        near = (mismatch + _GAIN_BLUR) ** -2 * bearings.power**0.15
        found = _locate(
            exact_matmul(cross, members.mT.to(cross.dtype)), exact_matmul(powers, near.mT)
        )
    return found
