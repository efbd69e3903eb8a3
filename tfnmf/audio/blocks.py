"""Spectrograms of audio that arrives in blocks, so that a long file is never held whole."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import soxr
import torch
from torch import Tensor

from tfnmf.audio.constants import uploaded
from tfnmf.audio.mel import stream_mirrored
from tfnmf.audio.stft import STFT, as_waveform
from tfnmf.errors import InputError

Audio = Tensor | np.ndarray | Iterable[Tensor]


def cells_at_once(device: torch.device) -> int:
    """Spectrogram cells to process at once: what a CPU's cache holds, or what fills a GPU."""
    return 2**18 if device.type == "cpu" else 2**22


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


@dataclass(frozen=True)
class OwnRate:
    """The frames of a fit, laid over audio of another sample rate without resampling it."""

    fitted: STFT
    frames: int
    sample_rate: int | None

    @property
    def ratio(self) -> float:
        rates = self.sample_rate, self.fitted.sample_rate
        return rates[0] / rates[1] if rates[0] and rates[1] else 1.0

    @cached_property
    def stft(self) -> STFT:
        """The STFT whose window and hop last as long at the audio's rate."""
        n_fft, hop = (round(size * self.ratio) for size in (self.fitted.n_fft, self.fitted.hop))
        return replace(self.fitted, n_fft=max(2, n_fft), hop=max(1, hop))

    def nearest(self, first: int, count: int) -> Tensor:
        """The fit's frame for each of `count` of the audio's, on the host."""
        pace = self.stft.hop / self.ratio / self.fitted.hop
        times = torch.arange(first, first + count, dtype=torch.float64, device="cpu") * pace
        return times.round().long().clamp(0, self.frames - 1)


def stream_spectra(
    blocks: Iterable[Tensor],
    stft: STFT,
    before: int,
    after: int,
    device: torch.device | None = None,
) -> Iterator[Tensor]:
    """Complex spectra [channels, some frames, n_fft//2 + 1] of consecutive blocks.

    The audio is padded with `before` and `after` zeros. The spectra are computed on `device`, or
    else where the blocks are.
    """
    pending: list[Tensor] = []
    for block in blocks:
        device = device or block.device
        step = max(1, cells_at_once(device) // stft.n_fft) * stft.hop
        span = step - stft.hop + stft.n_fft
        pending = [*(pending or [block.new_zeros(len(block), before)]), block]
        while sum(piece.shape[-1] for piece in pending) >= max(span, step):
            joined = pending[0] if len(pending) == 1 else torch.cat(pending, -1)
            yield stft._spectra(uploaded(joined[:, :span], device))
            pending = [joined[:, step:]]
    if not (pending and device):
        raise InputError("the audio has no samples")
    rest = torch.nn.functional.pad(torch.cat(pending, -1), (0, after))
    if rest.shape[-1] >= stft.n_fft:
        yield stft._spectra(uploaded(rest, device))


def stream_spectrogram(
    audio: Audio, stft: STFT, device: torch.device | None = None
) -> Iterator[Tensor]:
    """Consecutive pieces [bins, some frames] of `spectrogram(audio, stft)`."""
    blocks, margins = as_blocks(audio), stft._margins()
    if stft.n_mels:
        blocks, margins = stream_mirrored(blocks, *margins), (0, 0)
    for spectra in stream_spectra(blocks, stft, *margins, device):
        power = spectra.real.square().addcmul_(spectra.imag, spectra.imag)
        power = power[0] if len(power) == 1 else power.mean(0)
        yield stft._pool(power if stft.power == 2 else power.pow_(stft.power / 2)).T


def spectrogram(
    audio: Audio, stft: STFT, *, samples: int = 0, device: torch.device | None = None
) -> Tensor:
    """One spectrogram [bins, frames] for all channels: (mean_c |X_c|²)^(power/2).

    Unlike a downmix, this loses nothing to channels in opposite phase. `audio` is
    [channels, samples] or an iterable of such blocks. With `samples`, their expected total, the
    result is filled in place and so never exists twice. It is computed on `device`, or else
    where the audio is.
    """
    if isinstance(audio, Tensor | np.ndarray) and audio.ndim:
        samples = audio.shape[-1]
    buffer = FrameBuffer(stft.frames(samples))
    for piece in stream_spectrogram(audio, stft, device):
        buffer.append(piece)
    return buffer.joined()


class FrameBuffer:
    """Collects consecutive pieces [..., some frames] in one tensor, whose frames lead in memory.

    Up to the `expected` number of frames it is filled in place, and so never exists twice.
    """

    def __init__(self, expected: int) -> None:
        self._expected, self._filled = expected, 0
        self._rows: Tensor | None = None

    def append(self, piece: Tensor) -> None:
        (*others, count), first = piece.shape, self._filled
        if self._rows is None or first + count > len(self._rows):
            grown = piece.new_empty(max(self._expected, 2 * first + count), *others)
            if self._rows is not None:
                grown[:first] = self._rows[:first]
            self._rows = grown
        self._rows[first : first + count] = piece.movedim(-1, 0)
        self._filled += count

    def joined(self) -> Tensor:
        assert self._rows is not None
        return self._rows[: self._filled].movedim(0, -1)
