"""Where a sound sits between two channels, and the filter that uses it.

A place is a vector (a, b, c) that stands for the channels' covariance, scaled to a mean power of
1: [[1 + a, b + ic], [b − ic, 1 − a]]. A point source has length 1, and a diffuse sound 0.
"""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize

from tfnmf.audio import STFT
from tfnmf.audio.blocks import Audio, as_blocks, stream_spectra

_TINY = 1e-30
_DIFFUSE = 0.01, 0.03  # added to each source, so that no place is trusted as exact


def levels_and_places(audio: Audio, stft: STFT, device: torch.device) -> tuple[Tensor, Tensor]:
    """The spectrogram [F, T] of two channels, and each bin's place [3, F, T] in half precision."""
    levels, places = [], []
    for left, right in stream_spectra(as_blocks(audio), stft, *stft._margins(), device):
        first, second = (x.real.square() + x.imag.square() for x in (left, right))
        power, cross = (first + second) / 2, left * right.conj()
        levels.append(power ** (stft.power / 2))
        place = torch.stack([(first - second) / 2, cross.real, cross.imag])
        places.append(place.div_(power + _TINY).half())
    return torch.cat(levels).T, torch.cat(places, 1).mT


def mean_place(blocks: Iterable[tuple[Tensor, Tensor]], reach: int = 0) -> Tensor:
    """[3, F]: over blocks of places [3, F, t] and weights [F, t], and `reach` bins on each side."""
    sums = torch.stack(
        [
            torch.stack([*((weights * plane).sum(1) for plane in places), weights.sum(1)])
            for places, weights in blocks
        ]
    ).sum(0)
    sums = avg_pool1d(sums, 2 * reach + 1, 1, reach)
    return sums[:3] / (sums[3] + _TINY)


def share_from(place: Tensor, places: Tensor) -> Tensor:
    """How much of each bin's power comes from the direction of `place` [3, F], from 0 to 1."""
    direction = normalize(place, dim=0)[..., None]
    cosine = sum((a * b for a, b in zip(direction, places, strict=True)), place.new_ones(()))
    return (cosine / 2).clamp(0, 1)


def wiener_filter(spectra: Tensor, masks: Tensor, places: Tensor) -> Tensor:
    """The first of two sources, m₁·R₁·(m₁·R₁ + m₂·R₂)⁻¹·x.

    spectra: x, [2, t, F]. masks: m, [2, t, F]. places: of the covariances R, [2, 3, F].
    """
    own, other = (
        [mask * entry for entry in (1 + diffuse + a, 1 + diffuse - a, torch.complex(b, c))]
        for mask, (a, b, c), diffuse in zip(masks, places, _DIFFUSE, strict=True)
    )
    first, second, cross = (x + y for x, y in zip(own, other, strict=True))
    scale = 1 / (first * second - cross.real.square() - cross.imag.square())
    left = (second * spectra[0] - cross * spectra[1]) * scale
    right = (first * spectra[1] - cross.conj() * spectra[0]) * scale
    return torch.stack([own[0] * left + own[2] * right, own[2].conj() * left + own[1] * right])
