"""From parts of a spectrogram back to audio, a block of frames at a time."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio.blocks import Audio, OwnRate, as_blocks, stream_spectra
from tfnmf.audio.constants import constant, uploaded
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
    device: torch.device | None = None,
) -> Iterator[Tensor]:
    """Consecutive blocks [parts, channels, n] of the stems, with the audio's length in all.

    audio: [channels, samples], or an iterable of such blocks, at `sample_rate`. That may differ
        from the STFT's rate: the masks are then laid over the audio as it is, with no resampling.
    parts: gives the parts' spectrograms [parts, bins, t] for a slice of the `frames` frames.
    method: "mask" multiplies the mixture's STFT by C^exponent / Σ C^exponent, so the stems sum
        to the audio. "magnitude" gives each part's own magnitude the mixture's phase.
    device: where the work is done and the stems are left; by default where the audio is.
    """
    check_resynthesis(stft, method, exponent)
    ratio = OwnRate(stft, frames, sample_rate).ratio

    def apply_masks(spectra: Tensor, nearest: Tensor) -> Iterator[Tensor]:
        if method == "mask":
            gains = masks_at(parts, nearest, stft, spectra.shape[-1], exponent).to(spectra.real)
        else:
            shares = _parts_at(parts, nearest, stft).to(spectra.real)
            gains = _fit_bins(shares, spectra.shape[-1], extend=False) ** (1 / stft.power)
            gains, spectra = gains * ratio, _unit_phases(spectra)
        return (spectra * gain for gain in gains)

    yield from stream_filtered(audio, apply_masks, frames, stft, sample_rate, device)


def stream_filtered(
    audio: Audio,
    filtered: Callable[[Tensor, Tensor], Iterable[Tensor]],
    frames: int,
    stft: STFT,
    sample_rate: int | None,
    device: torch.device | None = None,
) -> Iterator[Tensor]:
    """As `stream_stems`, for any filter.

    filtered: gives each stem's spectra from the audio's, [channels, t, bins at its own rate], and
        from the nearest of the `frames` frames to each, [t] on the host.
    """
    own = OwnRate(stft, frames, sample_rate)
    own.stft.check_invertible()
    n_fft, hop = own.stft.n_fft, own.stft.hop
    unwritten = 0

    def count_samples() -> Iterator[Tensor]:
        nonlocal unwritten
        for block in as_blocks(audio):
            unwritten += block.shape[-1]
            yield block

    # Extra frames beyond the audio's ends reuse the nearest mask, so that as many windows overlap
    # at the first and last samples as elsewhere.
    first = -math.ceil(n_fft / 2 / hop)
    lead_in = n_fft // 2 - first * hop
    tail: Tensor | None = None
    for spectra in stream_spectra(count_samples(), own.stft, lead_in, n_fft, device):
        count = spectra.shape[1]
        window = constant(spectra.real, _synthesis_window, own.stft)
        parts = filtered(spectra, own.nearest(first, count))
        first += count
        stems = torch.stack([_overlap_add(torch.fft.irfft(x, n_fft), window, hop) for x in parts])
        if tail is not None:
            stems[..., : tail.shape[-1]] += tail
        ready, tail = stems[..., : count * hop], stems[..., count * hop :]
        ready, lead_in = ready[..., lead_in : lead_in + unwritten], max(0, lead_in - count * hop)
        unwritten -= ready.shape[-1]
        if ready.shape[-1]:
            yield ready


def masks_at(
    parts: Callable[[slice], Tensor], frames: Tensor, stft: STFT, bins: int, exponent: float
) -> Tensor:
    """The parts' masks at these ascending frames, for audio with so many bins: [parts, t, bins]."""
    return _masks(_fit_bins(_parts_at(parts, frames, stft), bins, extend=True), exponent)


def _synthesis_window(stft: STFT) -> np.ndarray:
    return stft._taper() / np.resize(stft._overlap(), stft.n_fft)


def _spreading(stft: STFT) -> np.ndarray:
    return spreading(stft._filterbank())


def _parts_at(parts: Callable[[slice], Tensor], frames: Tensor, stft: STFT) -> Tensor:
    """The parts at these ascending frames, on the linear axis: [parts, t, n_fft//2 + 1]."""
    start, stop = int(frames[0]), int(frames[-1]) + 1
    values = parts(slice(start, stop))
    if values.ndim != 3 or values.shape[1:] != (stft.bins, stop - start):
        raise InputError(
            f"expected parts [parts, {stft.bins}, {stop - start}] for frames {start} to {stop}, "
            f"got {list(values.shape)}"
        )
    shares = values.mT.index_select(1, uploaded(frames - start, values.device))
    return shares if stft.is_linear else shares @ constant(shares, _spreading, stft).T


def _fit_bins(shares: Tensor, bins: int, *, extend: bool) -> Tensor:
    """Crop or extend the last axis. Bins above the fit's get the mean of its top eighth."""
    known = shares.shape[-1]
    if bins <= known:
        return shares[..., :bins]
    top = shares[..., -max(1, known // 8) :].mean(-1, keepdim=True) * extend
    return torch.cat([shares, top.expand(-1, -1, bins - known)], -1)


def _masks(shares: Tensor, exponent: float) -> Tensor:
    """C^α / Σ C^α over the first axis; equal shares where every part is zero."""
    shares = shares.clamp_min(torch.finfo(shares.dtype).tiny)
    if exponent != 1:
        shares = (shares / shares.amax(0)) ** exponent
    return shares / shares.sum(0)


def _unit_phases(spectra: Tensor) -> Tensor:
    """X_c / sqrt(mean_c |X_c|²): the mixture's phase and balance of channels, at unit power."""
    level = spectra.abs().square().mean(0).sqrt()
    return torch.where(level > 0, spectra / level, 0)


def _overlap_add(frames: Tensor, window: Tensor, hop: int) -> Tensor:
    """[channels, t, n_fft] -> [channels, (t − 1)·hop + n_fft, rounded up to whole hops]."""
    channels, count, _ = frames.shape
    pieces = frames.split(hop, -1)
    total = frames.new_zeros(channels, count + len(pieces) - 1, hop)
    for lag, (piece, weights) in enumerate(zip(pieces, window.split(hop), strict=True)):
        total[:, lag : lag + count, : piece.shape[-1]].addcmul_(piece, weights)
    return total.flatten(1)
