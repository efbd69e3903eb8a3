"""Whether a recording's channels can tell its sources apart, judged on a sample of its frames.

Spectra are complex [F, channels, frames].
"""

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio import STFT
from tfnmf.audio.blocks import Audio, as_blocks, stream_spectra
from tfnmf.ops.directions import Bearings, correlations
from tfnmf.ops.hermitian import squared

_TOP_HZ = 8000
_WINDOW_MS = 128
_SAMPLE_SECONDS, _SAMPLE_FRAMES = 20, 48

_LATE = 0.05  # by how much a frame's correlation must be higher at some delay than at none
_AGREED = 0.12  # the share of the frames that must have the same such delay
_SHARP = 4.0  # how many times higher than its surroundings the peak of a panned source is
_OPPOSED = 0.06  # the most of crossed microphones' sound that is out of phase
_ROAMING = 4.0  # degrees, by which the frames' balance varies if sources stand apart


def low_bins(spectra: Tensor, stft: STFT) -> Tensor:
    """The bins up to 8 kHz, at a level of 1. Every sample rate then gives the same cues."""
    assert stft.sample_rate
    low = spectra[: 1 + _TOP_HZ * stft.n_fft // stft.sample_rate]
    return low / low.abs().max().clamp_min(1e-30)


def sample_spectra(audio: Audio, sample_rate: int, samples: int) -> Tensor:
    """A few frames of `low_bins` from the beginning of a recording, which is not read further."""
    span = min(samples, _SAMPLE_SECONDS * sample_rate)
    n_fft = 2 ** (max(2, _WINDOW_MS * sample_rate // 1000).bit_length() - 1)
    stft = STFT(n_fft, max(n_fft // 2, span // _SAMPLE_FRAMES), sample_rate=sample_rate)
    blocks, heard = [], 0
    for block in as_blocks(audio):
        blocks.append(block[:, : span - heard])
        if (heard := heard + block.shape[-1]) >= span:
            break
    spectra = torch.cat(list(stream_spectra(blocks, stft, 0, n_fft)), 1)
    return low_bins(spectra.permute(2, 0, 1), stft)


def arrivals_differ(spectra: Tensor) -> bool:
    """Whether some sound keeps reaching one channel later than another."""
    bearings = Bearings.of(spectra[None])
    cross = bearings.cross_spectra()[0].permute(2, 1, 0)
    curves = correlations(cross) / (cross.abs().sum(-1, True) + 1e-30)
    highest, lags = curves.max(-1)
    loudness = bearings.weights[0].sum(0).T
    late = loudness * (highest - curves[..., curves.shape[-1] // 2].abs() > _LATE)
    alike = (lags[:, None] - lags).abs() <= 2
    return bool((alike * late).sum(1).max() > _AGREED * loudness.sum())


def stand_apart(spectra: Tensor, sources: int) -> bool:
    """Whether the balance of two channels shows a place for each source.

    Panning leaves a sharp peak at each place. A mix with fewer of those than sources has several
    at one place, usually the centre. Crossed microphones in a room leave no sharp peak, but the
    balance moves with whoever is loudest, and they stay in phase, as a mix with wide effects does
    not.
    """
    left, right = spectra.unbind(1)
    power = squared(left) + squared(right) + 1e-30
    cross, magnitude = 2 * left * right.conj() / power, power.sqrt()
    place = torch.complex((squared(left) - squared(right)) / power, cross.real)  # twice the pan
    in_phase = magnitude * (-(cross.imag / 0.1).square()).exp() / magnitude.sum()
    degrees = (place.angle().rad2deg() / 2).round().long() % 180
    counts = in_phase.new_zeros(180).index_add_(0, degrees.flatten(), in_phase.flatten())
    density = ((counts.roll(1) + 2 * counts + counts.roll(-1)) / 4 + 3e-4).cpu().numpy()

    surroundings = (np.roll(density, 7) + np.roll(density, -7)) / 2
    if (density > 0.6 * _SHARP * surroundings).any():
        return sum(_prominence(density, degree) > _SHARP for degree in range(180)) >= sources
    if (magnitude * (cross.real < 0)).sum() > _OPPOSED * magnitude.sum():
        return False
    frames, loudness = (place * magnitude).sum(0), magnitude.sum(0)
    offsets = (frames / loudness - frames.sum() / loudness.sum()).abs().rad2deg() / 2
    return bool(offsets.square() @ loudness > _ROAMING**2 * loudness.sum())


def _prominence(density: np.ndarray, index: int) -> float:
    """A value on a circle, over the deepest valley that it must cross to reach one as high."""
    onward = np.roll(density, -index)[1:]
    ways = (onward >= density[index], onward), (onward[::-1] > density[index], onward[::-1])
    valleys = (way[: np.append(higher, True).argmax() + 1].min() for higher, way in ways)
    return float(density[index] / max(valleys))
