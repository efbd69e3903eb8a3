"""From waveforms to spectrograms, on the device."""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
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
        self._old, self._new = (1, 1) if sample_rate is None else _ratio(sample_rate, stft)
        self._plan = json.dumps([stft.settings(), self._old, self._new])

    def frames(self, samples: Any) -> Any:
        """The frames of so many samples (an int or a tensor): the `lengths` of a padded batch."""
        return self.stft.frames(-(-samples * self._new // self._old))

    def forward(self, audio: Tensor) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            return _traced(audio, self._plan)
        return self.stft(_resampled(as_waveform(audio), self._old, self._new))

    def extra_repr(self) -> str:
        return f"{self.stft}, sample_rate={self.sample_rate}"


def _ratio(sample_rate: int, stft: STFT) -> tuple[int, int]:
    """The audio's rate and the STFT's, in lowest terms."""
    rate = whole_number("sample_rate", sample_rate, 1)
    if stft.sample_rate is None:
        raise InputError(f"to resample from {rate} Hz, the STFT needs its own sample_rate=")
    common = math.gcd(rate, stft.sample_rate)
    old, new = rate // common, stft.sample_rate // common
    if old * new > _MOST_TAPS:
        raise InputError(
            f"resampling from {rate} to {stft.sample_rate} Hz on the device needs too large a "
            f"kernel; load the audio with tfnmf.load_audio(path, {stft.sample_rate})"
        )
    if old != new:
        _need_torchaudio()
    return old, new


# So torch.compile takes the window and the filters as constants, and does not trace their making.
@torch.compiler.allow_in_graph
def _traced(audio: Tensor, plan: str) -> Tensor:
    settings, old, new = json.loads(plan)
    return STFT(**settings)(_resampled(as_waveform(audio), old, new))


def _resampled(audio: Tensor, old: int, new: int) -> Tensor:
    """Each run of `old` samples gives `new`, by one filter for each of them."""
    if old == new:
        return audio
    kernel, samples = constant(audio, _kernel, old, new), audio.shape[-1]
    reach = (kernel.shape[-1] - old) // 2
    padded = nn.functional.pad(audio.reshape(-1, 1, samples), (reach, reach + old))
    with full_precision(audio.device):
        runs = nn.functional.conv1d(padded, kernel, stride=old)
    # Picked, since a slice's layout would tie an exported graph to odd or to even lengths.
    kept = torch.arange((samples * new + old - 1) // old, device=audio.device)
    return runs.mT.reshape(*audio.shape[:-1], -1).index_select(-1, kept)


def _kernel(old: int, new: int) -> np.ndarray:
    """torchaudio's windowed sinc filters, [new, 1, taps]."""
    _need_torchaudio()
    from torchaudio.transforms import Resample

    # A tracer's modes belong to its thread, and would leave the filters without values.
    with ThreadPoolExecutor(1) as thread:
        made = thread.submit(
            lambda: Resample(old, new, dtype=torch.float64, **_FILTER).kernel.numpy()
        )
    return made.result()


def _need_torchaudio() -> None:
    try:
        import_module("torchaudio.functional")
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
