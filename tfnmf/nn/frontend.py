"""From waveforms to spectrograms, on the device."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tfnmf.audio.constants import constant
from tfnmf.audio.stft import STFT, as_waveform
from tfnmf.engine.precision import full_precision
from tfnmf.engine.settings import whole_number
from tfnmf.errors import InputError

# The kernel has a tap for each pair of phases of the two rates.
_MOST_TAPS = 2**22
# Steep like the resampler for files, with which a dictionary was learned.
_FILTER = {
    "lowpass_filter_width": 48,
    "rolloff": 0.95,
    "resampling_method": "sinc_interp_kaiser",
}


class Spectrogram(nn.Module):
    """Audio [..., samples] → [..., F, T]. Differentiable.

    Args:
        stft: the transform, such as a `Factorize` layer's `.stft`.
        sample_rate: the audio's. If it differs from the STFT's, torchaudio resamples it.
    """

    def __init__(self, stft: STFT, sample_rate: int | None = None) -> None:
        super().__init__()
        if not isinstance(stft, STFT):
            raise InputError(f"stft must be a tfnmf.STFT, got {stft!r}")
        self.stft, self.sample_rate = stft, sample_rate
        self._old = self._new = 1
        if sample_rate is None:
            return
        rate = whole_number("sample_rate", sample_rate, 1)
        if stft.sample_rate is None:
            raise InputError(f"to resample from {rate} Hz, the STFT needs its own sample_rate=")
        common = math.gcd(rate, stft.sample_rate)
        self._old, self._new = rate // common, stft.sample_rate // common
        if self._old * self._new > _MOST_TAPS:
            raise InputError(
                f"resampling from {rate} to {stft.sample_rate} Hz on the device needs too large a "
                f"kernel; load the audio with tfnmf.load_audio(path, {stft.sample_rate})"
            )
        if self._old != self._new:
            _kernel(self._old, self._new)

    def frames(self, samples: Any) -> Any:
        """The frames of so many samples (an int or a tensor): the `lengths` of a padded batch."""
        return self.stft.frames(-(-samples * self._new // self._old))

    def forward(self, audio: Tensor) -> Tensor:
        audio = as_waveform(audio)
        return self.stft(audio if self._old == self._new else self._resampled(audio))

    def _resampled(self, audio: Tensor) -> Tensor:
        """Each run of `old` samples gives `new`, by one filter for each of them."""
        kernel, samples = constant(audio, _kernel, self._old, self._new), audio.shape[-1]
        reach = (kernel.shape[-1] - self._old) // 2
        padded = nn.functional.pad(audio.reshape(-1, 1, samples), (reach, reach + self._old))
        with full_precision(audio.device):
            runs = nn.functional.conv1d(padded, kernel, stride=self._old)
        return runs.mT.reshape(*audio.shape[:-1], -1)[..., : -(-samples * self._new // self._old)]

    def extra_repr(self) -> str:
        return f"{self.stft}, sample_rate={self.sample_rate}"


def _kernel(old: int, new: int) -> np.ndarray:
    """torchaudio's windowed sinc filters, [new, 1, taps]."""
    try:
        from torchaudio.transforms import Resample
    except (ImportError, OSError, RuntimeError) as error:
        build = torch.__version__.partition("+")[2]
        build = build or (
            "cu" + torch.version.cuda.replace(".", "") if torch.version.cuda else "cpu"
        )
        raise ImportError(
            f"resampling on the device needs a torchaudio that matches torch {torch.__version__}, "
            f"and none could be loaded ({error}). Get one with\n"
            "  pip install --force-reinstall --no-deps torchaudio "
            f"--index-url https://download.pytorch.org/whl/{build}\n"
            "or resample as you load, with tfnmf.load_audio(path, sample_rate)"
        ) from error
    with torch.device("cpu"):
        return Resample(old, new, dtype=torch.float64, **_FILTER).kernel.numpy()
