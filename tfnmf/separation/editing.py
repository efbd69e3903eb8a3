"""Changing a recording as an edited fit differs from its fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio.blocks import Audio
from tfnmf.audio.resynthesis import masks_at, stream_filtered
from tfnmf.audio.stft import STFT, as_waveform
from tfnmf.engine import Fit
from tfnmf.engine.precision import full_precision
from tfnmf.engine.settings import whole_number
from tfnmf.errors import InputError

MAX_BOOST_DB = 30.0
"""Where a fit has next to nothing, the recording has only noise to raise."""


def resynthesize(audio: Tensor | np.ndarray, sample_rate: int, fit: Fit, edited: Fit) -> Tensor:
    """The audio, changed as `edited` differs from `fit`. It keeps its shape, rate and phase.

    Each bin of its STFT is multiplied by the ratio of the two models' magnitudes, up to 30 dB.

    Args:
        audio: [samples] or [channels, samples], at any sample rate. If `fit` is a batch, its
            items are the first axes of the audio.
        fit: a fit of that audio, made with `stft=`.
        edited: as from `fit.with_factors` or `fit.with_motion`.
    """
    waveform, rate = as_waveform(audio), whole_number("sample_rate", sample_rate, 1)
    stft = _shared_stft(fit, edited)
    lead = fit.cost.shape
    if waveform.shape[:-1][: len(lead)] != lead or waveform.ndim > len(lead) + 2:
        wanted = "".join(f"{size}, " for size in lead)
        raise InputError(
            f"this fit calls for audio [{wanted}samples] or [{wanted}channels, samples], got "
            f"{list(waveform.shape)}"
        )
    frames = stft.frames(round(waveform.shape[-1] * (stft.sample_rate or rate) / rate))
    if abs(frames - fit.frames) > 1:
        raise InputError(
            f"at {rate} Hz this audio has {frames} frames, and the fit has {fit.frames}: pass the "
            "samples that were fitted, with their own sample rate"
        )
    if not waveform.isfinite().all():
        raise InputError("the audio holds NaN or infinity")
    items = []
    for index in np.ndindex(*lead):
        pair = (x[index] if index else x for x in (fit, edited))
        items.append(torch.cat(list(stream_edited(waveform[index], rate, *pair)), -1))
    return torch.stack(items).view_as(waveform)


def stream_edited(audio: Audio, sample_rate: int, fit: Fit, edited: Fit) -> Iterator[Tensor]:
    """Consecutive blocks [channels, n] of one item's edited audio."""
    stft = _shared_stft(fit, edited)
    stft = replace(stft, sample_rate=stft.sample_rate or sample_rate)

    def models(frames: slice) -> Tensor:
        before = fit.reconstruct(frames)
        return torch.stack([before, edited.reconstruct(frames).to(before)]).double()

    def apply_gains(spectra: Tensor, nearest: Tensor) -> list[Tensor]:
        with full_precision(fit.cost.device):
            before, after = masks_at(models, nearest, stft, spectra.shape[-1], 1.0)
        gains = ((after / before) ** (1 / stft.power)).clamp_max(10 ** (MAX_BOOST_DB / 20))
        return [spectra * gains.to(spectra.real)]

    return (
        block[0] for block in stream_filtered(audio, apply_gains, fit.frames, stft, sample_rate)
    )


def _shared_stft(fit: Fit, edited: Fit) -> STFT:
    if not (isinstance(fit, Fit) and isinstance(edited, Fit)):
        raise InputError("fit and edited must be fits; change factors with fit.with_factors(…)")
    if fit.stft is None:
        raise InputError("audio needs the transform that was fitted: fit with stft=")
    if not fit.frames:
        raise InputError("this is a dictionary, which belongs to no recording")
    before, after = ([*x.cost.shape, x.bins, x.frames] for x in (fit, edited))
    if before != after:
        raise InputError(f"the fit's spectrogram is {before}, but the edited one's is {after}")
    if edited.stft not in (None, fit.stft):
        raise InputError("the fit and the edited fit were made with different STFTs")
    return fit.stft
