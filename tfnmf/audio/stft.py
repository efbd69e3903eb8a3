"""The short-time Fourier transform, on a linear or a logarithmic frequency axis."""

import math
from contextlib import nullcontext
from dataclasses import KW_ONLY, asdict, dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio.logfrequency import band_centres, filterbank
from tfnmf.errors import InputError

_COSINE_WINDOWS = {
    "hann": (0.5, 0.5),
    "hamming": (0.54, 0.46),
    "blackmanharris": (0.35875, 0.48829, 0.14128, 0.01168),
}
WINDOWS = (*_COSINE_WINDOWS, "chebyshev")
MAX_N_FFT = 2**20
MAX_BINS_PER_OCTAVE = 1200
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
    sample_rate: gives the axes their units; a logarithmic axis needs it.
    bins_per_octave: pools the bins into bands centred on f_min·2^(k/bins_per_octave) Hz, up to
        f_max (half the sample rate by default).
    """

    n_fft: int = 2048
    hop: int = 512
    window: str = "hann"
    power: float = 2.0
    _: KW_ONLY
    sample_rate: int | None = None
    attenuation: float = 80.0
    bins_per_octave: int | None = None
    f_min: float = 65.41
    f_max: float | None = None

    def __post_init__(self) -> None:
        for name in ("n_fft", "hop", "sample_rate", "bins_per_octave"):
            self._set_positive(name, int)
        for name in ("power", "attenuation", "f_min", "f_max"):
            self._set_positive(name, float)
        if not 2 <= self.n_fft <= MAX_N_FFT:
            raise InputError(f"n_fft must be from 2 to {MAX_N_FFT} samples, not {self.n_fft}")
        if self.window not in WINDOWS:
            raise InputError(f"unknown window {self.window!r}; choose from {', '.join(WINDOWS)}")
        if self.attenuation > 300:
            raise InputError(f"attenuation is in dB and at most 300, not {self.attenuation:g}")
        if self.bins_per_octave is not None:
            self._check_bands(self.bins_per_octave)

    def _set_positive(self, name: str, kind: type) -> None:
        value = getattr(self, name)
        if value is None and name in ("sample_rate", "bins_per_octave", "f_max"):
            return
        number = isinstance(value, Real) and not isinstance(value, bool)
        if not number or not 0 < value < math.inf or (kind is int and value != int(value)):
            wanted = "whole number" if kind is int else "number"
            raise InputError(f"{name} must be a positive {wanted}, not {value!r}")
        object.__setattr__(self, name, kind(value))

    def _check_bands(self, bins_per_octave: int) -> None:
        if bins_per_octave > MAX_BINS_PER_OCTAVE:
            raise InputError(
                f"bins_per_octave is at most {MAX_BINS_PER_OCTAVE}, not {bins_per_octave}"
            )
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
        return asdict(self)

    @property
    def bins(self) -> int:
        """The height of the spectrogram."""
        return len(self.frequencies()) if self.bins_per_octave else self.n_fft // 2 + 1

    def frames(self, samples: Any) -> Any:
        """The width of the spectrogram of so many samples (an int or a tensor of lengths)."""
        return 1 + samples // self.hop

    def frequencies(self) -> Tensor:
        """Each bin's centre in Hz, [bins]."""
        if self.bins_per_octave:
            return torch.tensor(band_centres(*self._bands()), dtype=torch.float32)
        return torch.arange(self.n_fft // 2 + 1) * (self._rate() / self.n_fft)

    def __call__(self, audio: Tensor | np.ndarray) -> Tensor:
        """|STFT|^power of audio [..., samples], as [..., bins, frames]. Differentiable."""
        spectrum = self.complex(audio).mT
        if self.power == 2:
            return self._pool(spectrum.real.square() + spectrum.imag.square()).mT
        magnitude = spectrum.abs()
        return self._pool(magnitude if self.power == 1 else magnitude**self.power).mT

    def complex(self, audio: Tensor | np.ndarray) -> Tensor:
        """The complex STFT of audio [..., samples], always linear: [..., n_fft//2 + 1, frames]."""
        before = self.n_fft // 2
        padded = torch.nn.functional.pad(as_waveform(audio), (before, self.n_fft - before))
        return self._spectra(padded).mT

    def check_invertible(self) -> None:
        """Refuse a window and hop that leave samples (nearly) unseen."""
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

    def _filterbank(self) -> np.ndarray:
        return filterbank(self.n_fft, self._rate(), *self._bands())

    def _taper(self) -> np.ndarray:
        return _window(self.window, self.n_fft, self.attenuation)

    def _overlap(self) -> np.ndarray:
        """Σ_m window²[j + m·hop], for j in one hop."""
        squares = np.pad(self._taper() ** 2, (0, -self.n_fft % self.hop))
        return squares.reshape(-1, self.hop).sum(0)

    def _spectra(self, padded: Tensor) -> Tensor:
        """The spectra [..., frames, n_fft//2 + 1] of every whole window in `padded`."""
        taper = torch.tensor(self._taper(), dtype=padded.dtype, device=padded.device)
        return torch.fft.rfft(padded.unfold(-1, self.n_fft, self.hop) * taper)

    def _pool(self, linear: Tensor) -> Tensor:
        """[..., frames, n_fft//2 + 1] -> [..., frames, bins]."""
        if not self.bins_per_octave:
            return linear
        bank = torch.tensor(self._filterbank(), dtype=linear.dtype, device=linear.device)
        device = linear.device.type
        autocasts = torch.amp.is_autocast_available(device)
        with torch.autocast(device, enabled=False) if autocasts else nullcontext():
            return linear @ bank.T


def as_waveform(audio: Tensor | np.ndarray) -> Tensor:
    """Audio [..., samples] as a float32 or float64 tensor."""
    if isinstance(audio, np.ndarray):
        audio = np.array(audio, dtype=audio.dtype.newbyteorder("="), order="C")
    waveform = torch.as_tensor(audio)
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
