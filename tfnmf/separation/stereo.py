"""Where a sound sits between two channels, and the filter that uses it.

A place is a vector (a, b, c) that stands for the channels' covariance, scaled to a mean power of
1: [[1 + a, b + ic], [b − ic, 1 − a]]. A point source has length 1, and a diffuse sound 0.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize

from tfnmf.audio import STFT
from tfnmf.audio.blocks import Audio, FrameBuffer, as_blocks, stream_spectra

_TINY = 1e-30


def levels_and_places(
    audio: Audio, stft: STFT, frames: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The spectrogram [F, T] of two channels, and each bin's place [3, F, T] in half precision.

    `frames` are those to expect.
    """
    levels, places = FrameBuffer(frames), FrameBuffer(frames)
    for left, right in stream_spectra(as_blocks(audio), stft, *stft._margins(), device):
        first, second = (x.real.square() + x.imag.square() for x in (left, right))
        power, cross = (first + second) / 2, left * right.conj()
        levels.append(power.T ** (stft.power / 2))
        place = torch.stack([(first - second) / 2, cross.real, cross.imag])
        places.append(place.div_(power + _TINY).half().mT)
    return levels.joined(), places.joined()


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


def wiener_filter(spectra: Tensor, masks: Tensor, places: Tensor) -> Iterator[Tensor]:
    """Each source's spectra, m_k·R_k·(Σ m·R)⁻¹·x.

    spectra: x, [2, t, F]. masks: m, [K, t, F], which sum to 1.
    places: of the covariances R, [K, 3, F], each shorter than 1.
    """
    a, b, c = ((masks * entry[:, None]).sum(0) for entry in places.unbind(1))
    scale = 1 / (1 - a.square() - b.square() - c.square())
    left, right = _times_covariance(spectra[0] * scale, spectra[1] * scale, -a, -b, -c)
    for mask, place in zip(masks, places, strict=True):
        yield torch.stack(_times_covariance(left, right, *place)).mul_(mask)


def _times_covariance(
    left: Tensor, right: Tensor, a: Tensor, b: Tensor, c: Tensor
) -> tuple[Tensor, Tensor]:
    cross = torch.complex(b, c)
    return (1 + a) * left + cross * right, cross.conj() * left + (1 - a) * right
