"""Spectrograms of audio that arrives in blocks, so that a long file is never held whole."""

from collections.abc import Iterable, Iterator

import numpy as np
import soxr
import torch
from torch import Tensor

from tfnmf.audio.mel import stream_mirrored
from tfnmf.audio.stft import STFT, as_waveform
from tfnmf.errors import InputError

Audio = Tensor | np.ndarray | Iterable[Tensor]

# Windowed samples transformed at once, per channel: about what a CPU's cache holds.
_SAMPLES_AT_ONCE = 2**18


def as_blocks(audio: Audio) -> Iterator[Tensor]:
    """Blocks [channels, n] from [samples], [channels, samples] or an iterable of either."""
    for block in [audio] if isinstance(audio, Tensor | np.ndarray) else audio:
        waveform = as_waveform(block)
        if waveform.ndim > 2:
            raise InputError(f"expected audio [channels, samples], got {list(waveform.shape)}")
        yield torch.atleast_2d(waveform)


def resampled(audio: Tensor, rate: int, target: int | None) -> Tensor:
    """Audio [channels, samples] at another rate, with at least one sample."""
    if target in (None, rate):
        return audio
    samples = soxr.resample(audio.T.cpu().numpy(), rate, target)
    samples = np.pad(samples, ((0, int(not len(samples))), (0, 0)))
    return torch.from_numpy(samples).T.to(audio.device)


def stream_spectra(
    blocks: Iterable[Tensor], stft: STFT, before: int, after: int
) -> Iterator[Tensor]:
    """Complex spectra [channels, some frames, n_fft//2 + 1] of the blocks between zeros."""
    step = max(1, _SAMPLES_AT_ONCE // stft.n_fft) * stft.hop
    span = step - stft.hop + stft.n_fft
    pending: Tensor | None = None
    for block in blocks:
        if pending is None:
            pending = block.new_zeros(len(block), before)
        pending = torch.cat([pending, block], -1)
        while pending.shape[-1] >= max(span, step):
            yield stft._spectra(pending[:, :span])
            pending = pending[:, step:]
    if pending is None:
        raise InputError("the audio has no samples")
    pending = torch.nn.functional.pad(pending, (0, after))
    if pending.shape[-1] >= stft.n_fft:
        yield stft._spectra(pending)


def stream_spectrogram(audio: Audio, stft: STFT) -> Iterator[Tensor]:
    """Consecutive pieces [bins, some frames] of `spectrogram(audio, stft)`."""
    blocks, margins = as_blocks(audio), stft._margins()
    if stft.n_mels:
        blocks, margins = stream_mirrored(blocks, *margins), (0, 0)
    for spectra in stream_spectra(blocks, stft, *margins):
        power = spectra.real.square().addcmul_(spectra.imag, spectra.imag)
        power = power[0] if len(power) == 1 else power.mean(0)
        yield stft._pool(power if stft.power == 2 else power.pow_(stft.power / 2)).T


def spectrogram(audio: Audio, stft: STFT, *, samples: int = 0) -> Tensor:
    """One spectrogram [bins, frames] for all channels: (mean_c |X_c|²)^(power/2).

    Unlike a downmix, this loses nothing to channels in opposite phase. `audio` is
    [channels, samples] or an iterable of such blocks. With `samples`, their expected total, the
    result is filled in place and so never exists twice.
    """
    if isinstance(audio, Tensor | np.ndarray) and audio.ndim:
        samples = audio.shape[-1]
    rows: Tensor | None = None
    filled = 0
    for piece in stream_spectrogram(audio, stft):
        bins, count = piece.shape
        if rows is None or filled + count > len(rows):
            grown = piece.new_empty(max(stft.frames(samples), 2 * filled + count), bins)
            if rows is not None:
                grown[:filled] = rows[:filled]
            rows = grown
        rows[filled : filled + count] = piece.T
        filled += count
    assert rows is not None
    return rows[:filled].T
