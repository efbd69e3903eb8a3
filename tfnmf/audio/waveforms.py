"""Checking the audio that a caller passes from memory."""

from typing import Any

import numpy as np
from torch import Tensor

from tfnmf.audio.stft import as_waveform
from tfnmf.errors import InputError

MAX_CHANNELS = 64


def check_waveform(audio: Any) -> Tensor:
    if not isinstance(audio, Tensor | np.ndarray):
        raise InputError(
            f"audio must be a tensor or an array, not {type(audio).__name__}; "
            "tfnmf.load_audio reads a file"
        )
    waveform = as_waveform(audio).detach()
    if waveform.ndim > 2 or waveform.numel() == 0:
        raise InputError(f"expected audio [channels, samples], got {list(waveform.shape)}")
    if waveform.ndim == 2 and len(waveform) > MAX_CHANNELS:
        raise InputError(
            f"expected audio [channels, samples] with at most {MAX_CHANNELS} channels, got "
            f"{list(waveform.shape)}; if the samples come first, pass audio.T"
        )
    if not waveform.isfinite().all():
        raise InputError("the audio holds NaN or infinity")
    return waveform
