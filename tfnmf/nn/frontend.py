"""From waveforms to spectrograms, on the device."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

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
            _resampler()

    def frames(self, samples: Any) -> Any:
        """The frames of so many samples (an int or a tensor): the `lengths` of a padded batch."""
        return self.stft.frames(-(-samples * self._new // self._old))

    @torch.compiler.disable
    def forward(self, audio: Tensor) -> Tensor:
        audio = as_waveform(audio)
        if self._old != self._new:
            samples = -(-audio.shape[-1] * self._new // self._old)
            # torchaudio rounds the length in float32, which can lose the last sample.
            padded = nn.functional.pad(audio, (0, self._old))
            with full_precision(audio.device):
                audio = _resampler()(padded, self._old, self._new, **_FILTER)[..., :samples]
        return self.stft(audio)

    def extra_repr(self) -> str:
        return f"{self.stft}, sample_rate={self.sample_rate}"


def _resampler() -> Callable[..., Tensor]:
    try:
        from torchaudio.functional import resample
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
    return resample
