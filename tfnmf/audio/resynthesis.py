"""From parts of a spectrogram back to audio, a block of frames at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio.blocks import Audio, as_blocks, stream_spectra
from tfnmf.audio.logfrequency import spreading
from tfnmf.audio.stft import STFT
from tfnmf.errors import InputError

METHODS = ("mask", "magnitude")


def check_resynthesis(stft: STFT, method: str = "mask", exponent: float = 1.0) -> None:
    """Refuse settings from which no audio can be made, before a fit is spent on them."""
    stft.check_invertible()
    if method not in METHODS:
        raise InputError(f"unknown resynthesis {method!r}; choose from {', '.join(METHODS)}")
    if method == "magnitude" and not stft.is_linear:
        raise InputError("logarithmic or mel bands hold no bin's magnitude; resynthesize by mask")
    if not 0 < exponent < math.inf:
        raise InputError(f"the mask's exponent must be a positive number, not {exponent!r}")


def stream_stems(
    audio: Audio,
    parts: Callable[[slice], Tensor],
    frames: int,
    stft: STFT,
    *,
    sample_rate: int | None = None,
    exponent: float = 1.0,
    method: str = "mask",
) -> Iterator[Tensor]:
    """Consecutive blocks [parts, channels, n] of the stems, with the audio's length in all.

    audio: [channels, samples], or an iterable of such blocks, at `sample_rate`. That may differ
        from the STFT's rate: the masks are then laid over the audio as it is, with no resampling.
    parts: gives the parts' spectrograms [parts, bins, t] for a slice of the `frames` frames.
    method: "mask" multiplies the mixture's STFT by C^exponent / Σ C^exponent, so the stems sum
        to the audio. "magnitude" gives each part's own magnitude the mixture's phase.
    """
    check_resynthesis(stft, method, exponent)
    to_linear = None if stft.is_linear else spreading(stft._filterbank())

    def masked(spectra: Tensor, nearest: Tensor) -> Iterator[Tensor]:
        shares = _parts_at(parts, nearest, stft).to(spectra.real)
        if to_linear is not None:
            shares = shares @ torch.from_numpy(to_linear).to(shares).T
        if method == "mask":
            gains = _masks(_fit_bins(shares, spectra.shape[-1], extend=True), exponent)
        else:
            gains = _fit_bins(shares, spectra.shape[-1], extend=False) ** (1 / stft.power)
            gains, spectra = gains * _ratio(stft, sample_rate), _unit_phases(spectra)
        return (spectra * gain for gain in gains)

    yield from stream_filtered(audio, masked, frames, stft, sample_rate)


def _ratio(stft: STFT, sample_rate: int | None) -> float:
    return sample_rate / stft.sample_rate if sample_rate and stft.sample_rate else 1.0


def stream_filtered(
    audio: Audio,
    filtered: Callable[[Tensor, Tensor], Iterable[Tensor]],
    frames: int,
    stft: STFT,
    sample_rate: int | None,
) -> Iterator[Tensor]:
    """As `stream_stems`, for any filter.

    filtered: gives each stem's spectra from the audio's, [channels, t, bins at its own rate], and
        from the nearest of the `frames` frames to each, [t].
    """
    ratio = _ratio(stft, sample_rate)
    n_fft, hop = max(2, round(stft.n_fft * ratio)), max(1, round(stft.hop * ratio))
    native = replace(stft, n_fft=n_fft, hop=hop)
    native.check_invertible()
    synthesis_window = native._taper() / np.resize(native._overlap(), n_fft)
    owed = 0

    def counted() -> Iterator[Tensor]:
        nonlocal owed
        for block in as_blocks(audio):
            owed += block.shape[-1]
            yield block

    # Frames that only graze the audio's ends borrow the nearest mask, so that the first and last
    # samples are overlapped as fully as the rest.
    first = -math.ceil(n_fft / 2 / hop)
    lead_in = n_fft // 2 - first * hop
    tail: Tensor | None = None
    for spectra in stream_spectra(counted(), native, lead_in, n_fft):
        count = spectra.shape[1]
        nearest = (torch.arange(first, first + count).double() * (hop / ratio / stft.hop)).round()
        first += count
        window = torch.from_numpy(synthesis_window).to(spectra.real)
        parts = filtered(spectra, nearest.long().clamp(0, frames - 1))
        stems = torch.stack([_overlap_add(torch.fft.irfft(x, n_fft) * window, hop) for x in parts])
        if tail is not None:
            stems[..., : tail.shape[-1]] += tail
        ready, tail = stems[..., : count * hop], stems[..., count * hop :]
        ready, lead_in = ready[..., lead_in : lead_in + owed], max(0, lead_in - count * hop)
        owed -= ready.shape[-1]
        if ready.shape[-1]:
            yield ready


def _parts_at(parts: Callable[[slice], Tensor], frames: Tensor, stft: STFT) -> Tensor:
    """The parts at these ascending frames, frames-major: [parts, t, bins]."""
    start, stop = int(frames[0]), int(frames[-1]) + 1
    values = parts(slice(start, stop))
    if values.ndim != 3 or values.shape[1:] != (stft.bins, stop - start):
        raise InputError(
            f"expected parts [parts, {stft.bins}, {stop - start}] for frames {start} to {stop}, "
            f"got {list(values.shape)}"
        )
    return values.mT.index_select(1, (frames - start).to(values.device))


def _fit_bins(shares: Tensor, bins: int, *, extend: bool) -> Tensor:
    """Crop or extend the last axis. What the model never saw is shared like its top eighth."""
    known = shares.shape[-1]
    if bins <= known:
        return shares[..., :bins]
    top = shares[..., -max(1, known // 8) :].mean(-1, keepdim=True) * extend
    return torch.cat([shares, top.expand(-1, -1, bins - known)], -1)


def _masks(shares: Tensor, exponent: float) -> Tensor:
    """C^α / Σ C^α over the first axis; equal shares where every part is zero."""
    peak = shares.amax(0)
    relative = torch.where(peak > 0, shares / peak, 1.0)
    if exponent != 1:
        relative = relative**exponent
    return relative / relative.sum(0)


def _unit_phases(spectra: Tensor) -> Tensor:
    """X_c / sqrt(mean_c |X_c|²): the mixture's phase and balance of channels, at unit power."""
    level = spectra.abs().square().mean(0).sqrt()
    return torch.where(level > 0, spectra / level, 0)


def _overlap_add(windows: Tensor, hop: int) -> Tensor:
    """[channels, t, n_fft] -> [channels, (t − 1)·hop + n_fft, rounded up to whole hops]."""
    channels, count, _ = windows.shape
    pieces = windows.split(hop, -1)
    total = windows.new_zeros(channels, count + len(pieces) - 1, hop)
    for lag, piece in enumerate(pieces):
        total[:, lag : lag + count, : piece.shape[-1]] += piece
    return total.flatten(1)
