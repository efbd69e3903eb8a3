"""The short-time Fourier transform, on a linear, a logarithmic or a mel frequency axis."""

import math
from contextlib import nullcontext
from dataclasses import KW_ONLY, asdict, dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio import mel
from tfnmf.audio.constants import constant
from tfnmf.audio.logfrequency import band_centres, band_count, filterbank
from tfnmf.errors import InputError

_COSINE_WINDOWS = {
    "hann": (0.5, 0.5),
    "hamming": (0.54, 0.46),
    "blackmanharris": (0.35875, 0.48829, 0.14128, 0.01168),
}
WINDOWS = (*_COSINE_WINDOWS, "chebyshev")
MAX_N_FFT = 2**20
MAX_BINS_PER_OCTAVE = 1200
MAX_MELS = 4096
_C2 = 65.41
_MEL_SETTINGS = ("n_mels", "mel_scale", "mel_norm")
# Below this ripple in the windows' overlap, masking would amplify some samples a hundredfold.
_MIN_OVERLAP = 1e-4


@dataclass(frozen=True)
class STFT:
    """Settings of a spectrogram; call it on audio [..., samples] to get [..., bins, frames].

    Frame t is centred on sample t·hop and the signal is zero outside its length, so there are
    1 + samples // hop frames and a clip gives the same frames alone as in a zero-padded batch.

    n_fft, hop: the window's length and step, in samples.
    window: hann, hamming, blackmanharris, or chebyshev with side lobes `attenuation` dB down.
    power: 1 for magnitude, 2 for power.
    sample_rate: gives the axes their units; bands need it.
    bins_per_octave: pools the bins into bands centred on f_min·2^(k/bins_per_octave) Hz.
    n_mels: pools them into mel bands, and mirrors the signal at its ends, as torchaudio's
        `MelSpectrogram` does. mel_scale (htk or slaney) and mel_norm (None or slaney) are its
        `mel_scale` and `norm`.
    f_min, f_max: the bands' range: from 65.41 Hz (0 for mel bands) to half the sample rate.
    """

    n_fft: int = 2048
    hop: int = 512
    window: str = "hann"
    power: float = 2.0
    _: KW_ONLY
    sample_rate: int | None = None
    attenuation: float = 80.0
    bins_per_octave: int | None = None
    f_min: float = None  # type: ignore[assignment]  # until the axis is known
    f_max: float | None = None
    n_mels: int | None = None
    mel_scale: str = "htk"
    mel_norm: str | None = None

    def __post_init__(self) -> None:
        for name in ("n_fft", "hop", "sample_rate", "bins_per_octave", "n_mels"):
            self._set_positive(name, int)
        for name in ("power", "attenuation", "f_max"):
            self._set_positive(name, float)
        if self.f_min is None or (self.n_mels and self.f_min == 0):
            object.__setattr__(self, "f_min", 0.0 if self.n_mels else _C2)
        else:
            self._set_positive("f_min", float)
        if not 2 <= self.n_fft <= MAX_N_FFT:
            raise InputError(f"n_fft must be from 2 to {MAX_N_FFT} samples, not {self.n_fft}")
        if self.window not in WINDOWS:
            raise InputError(f"unknown window {self.window!r}; choose from {', '.join(WINDOWS)}")
        if self.attenuation > 300:
            raise InputError(f"attenuation is in dB and at most 300, not {self.attenuation:g}")
        if not self.is_linear:
            self._check_bands()
        if not self.n_mels and (self.mel_scale, self.mel_norm) != ("htk", None):
            raise InputError("mel_scale and mel_norm apply only to mel bands: set n_mels")

    def _set_positive(self, name: str, kind: type) -> None:
        value = getattr(self, name)
        if value is None and name in ("sample_rate", "bins_per_octave", "f_max", "n_mels"):
            return
        number = isinstance(value, Real) and not isinstance(value, bool)
        if not number or not 0 < value < math.inf or (kind is int and value != int(value)):
            wanted = "whole number" if kind is int else "number"
            raise InputError(f"{name} must be a positive {wanted}, not {value!r}")
        object.__setattr__(self, name, kind(value))

    def _check_bands(self) -> None:
        if self.bins_per_octave and self.n_mels:
            raise InputError("the axis is logarithmic or mel: set bins_per_octave or n_mels")
        for name, most in (("bins_per_octave", MAX_BINS_PER_OCTAVE), ("n_mels", MAX_MELS)):
            if (value := getattr(self, name) or 0) > most:
                raise InputError(f"{name} is at most {most}, not {value}")
        if self.mel_scale not in mel.SCALES:
            raise InputError(f"mel_scale must be htk or slaney, not {self.mel_scale!r}")
        if self.mel_norm not in (None, "slaney"):
            raise InputError(f"mel_norm must be slaney or unset, not {self.mel_norm!r}")
        top = min(self.f_max or math.inf, (self.sample_rate or math.inf) / 2)
        if self.f_min >= top:
            raise InputError(
                f"f_min={self.f_min:g} Hz must lie below f_max and half the sample rate "
                f"({top:g} Hz)"
            )

    @classmethod
    def from_ms(
        cls, window_ms: float, hop_ms: float | None = None, *, sample_rate: int, **settings: Any
    ) -> "STFT":
        """An STFT by durations. The hop is a quarter of the window unless given."""
        hop_ms = window_ms / 4 if hop_ms is None else hop_ms
        for name, value in (("window_ms", window_ms), ("hop_ms", hop_ms)):
            if not 0 < value < math.inf:
                raise InputError(f"{name} must be a positive duration, not {value!r}")
        n_fft = max(2, round(window_ms * sample_rate / 1000))
        hop = max(1, round(hop_ms * sample_rate / 1000))
        return cls(n_fft, hop, sample_rate=sample_rate, **settings)

    def settings(self) -> dict[str, Any]:
        """Plain values such that `STFT(**settings) == self`."""
        # Without mel bands, files and folders hold just what earlier releases can read.
        return {k: v for k, v in asdict(self).items() if self.n_mels or k not in _MEL_SETTINGS}

    @property
    def is_linear(self) -> bool:
        """Whether the bins are the Fourier transform's own, and not pooled into bands."""
        return not (self.bins_per_octave or self.n_mels)

    @property
    def bins(self) -> int:
        """The height of the spectrogram."""
        if self.bins_per_octave:
            return band_count(*self._bands())
        return self.n_mels or self.n_fft // 2 + 1

    def frames(self, samples: Any) -> Any:
        """The width of the spectrogram of so many samples (an int or a tensor of lengths)."""
        return 1 + samples // self.hop

    def frequencies(self) -> Tensor:
        """Each bin's centre in Hz, [bins]."""
        if self.bins_per_octave:
            return torch.from_numpy(band_centres(*self._bands())).float()
        if self.n_mels:
            return torch.from_numpy(mel.band_edges(*self._mels())[1:-1]).float()
        return torch.arange(self.n_fft // 2 + 1, device="cpu") * (self._rate() / self.n_fft)

    def __call__(self, audio: Tensor | np.ndarray) -> Tensor:
        """|STFT|^power of audio [..., samples], as [..., bins, frames]. Differentiable."""
        if self.n_mels:
            spectrum = self._spectra(mel.mirror_ends(as_waveform(audio), *self._margins()))
        else:
            spectrum = self.complex(audio).mT
        if self.power == 2:
            return self._pool(spectrum.real.square() + spectrum.imag.square()).mT
        magnitude = spectrum.abs()
        if self.power < 1:  # The power's slope is infinite at silence, so it gets none there.
            sounds = magnitude > torch.finfo(magnitude.dtype).tiny
            return self._pool(magnitude.where(sounds, 1) ** self.power * sounds).mT
        return self._pool(magnitude if self.power == 1 else magnitude**self.power).mT

    def complex(self, audio: Tensor | np.ndarray) -> Tensor:
        """The complex STFT of audio [..., samples], always linear: [..., n_fft//2 + 1, frames]."""
        return self._spectra(torch.nn.functional.pad(as_waveform(audio), self._margins())).mT

    def check_invertible(self) -> None:
        """Refuse a window and hop whose overlap-add is (nearly) zero at some samples."""
        overlap = self._overlap() if self.hop <= self.n_fft else np.arange(2)
        if overlap.min() < _MIN_OVERLAP * overlap.max():
            raise InputError(
                f"a {self.window} window of {self.n_fft} samples with a hop of {self.hop} leaves "
                f"gaps, so no audio can be rebuilt; use a hop of {self.n_fft // 2} or less"
            )

    def _rate(self) -> int:
        if self.sample_rate is None:
            raise InputError("frequencies in Hz need the sample rate: pass STFT(sample_rate=...)")
        return self.sample_rate

    def _bands(self) -> tuple[int, float, float]:
        assert self.bins_per_octave
        return self.bins_per_octave, self.f_min, min(self.f_max or math.inf, self._rate() / 2)

    def _mels(self) -> tuple[int, float, float, str]:
        assert self.n_mels
        return self.n_mels, self.f_min, self.f_max or self._rate() // 2, self.mel_scale

    def _margins(self) -> tuple[int, int]:
        """The samples that the frames reach before and after the signal."""
        return self.n_fft // 2, self.n_fft - self.n_fft // 2

    def _bank_recipe(self) -> tuple[Any, ...]:
        """The function that makes the filterbank, and its arguments."""
        if self.n_mels:
            return mel.filterbank, self.n_fft, self._rate(), bool(self.mel_norm), *self._mels()
        return filterbank, self.n_fft, self._rate(), *self._bands()

    def _filterbank(self) -> np.ndarray:
        make, *arguments = self._bank_recipe()
        return make(*arguments)

    def _taper(self) -> np.ndarray:
        return _window(self.window, self.n_fft, self.attenuation)

    def _overlap(self) -> np.ndarray:
        """Σ_m window²[j + m·hop], for j in one hop."""
        squares = np.pad(self._taper() ** 2, (0, -self.n_fft % self.hop))
        return squares.reshape(-1, self.hop).sum(0)

    def _spectra(self, padded: Tensor) -> Tensor:
        """The spectra [..., frames, n_fft//2 + 1] of every whole window in `padded`."""
        taper = constant(padded, _window, self.window, self.n_fft, self.attenuation)
        return torch.fft.rfft(padded.unfold(-1, self.n_fft, self.hop) * taper)

    def _pool(self, linear: Tensor) -> Tensor:
        """[..., frames, n_fft//2 + 1] -> [..., frames, bins]."""
        if self.is_linear:
            return linear
        bank = constant(linear, *self._bank_recipe())
        device = linear.device.type
        autocasts = torch.amp.is_autocast_available(device)
        with torch.autocast(device, enabled=False) if autocasts else nullcontext():
            return linear @ bank.T


def as_waveform(audio: Tensor | np.ndarray) -> Tensor:
    """Audio [..., samples] as a float32 or float64 tensor."""
    if isinstance(audio, np.ndarray):
        audio = np.array(audio, dtype=audio.dtype.newbyteorder("="), order="C")
    waveform = audio if isinstance(audio, Tensor) else torch.as_tensor(audio, device="cpu")
    if waveform.is_complex() or waveform.ndim == 0:
        raise InputError(
            f"expected real audio [..., samples], got {waveform.dtype} {list(waveform.shape)}"
        )
    return waveform if waveform.dtype == torch.float64 else waveform.float()


@lru_cache(maxsize=32)
def _window(name: str, length: int, attenuation: float) -> np.ndarray:
    if name == "chebyshev":
        import warnings

        from scipy.signal.windows import chebwin

        with warnings.catch_warnings(action="ignore"):  # advice against low attenuations
            return chebwin(length, attenuation, sym=False)
    # Written out because importing scipy.signal takes a second.
    phase = 2 * np.pi * np.arange(length) / length
    terms = [(-1) ** k * a * np.cos(k * phase) for k, a in enumerate(_COSINE_WINDOWS[name])]
    return np.sum(terms, axis=0)
