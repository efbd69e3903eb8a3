"""How one channel is timed against another: its lag, its clock's drift, and its polarity."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import soxr

Array = np.ndarray[Any, Any]

MAX_DRIFT = 1e-3

_WINDOW, _MOST_FRAMES = 1024, 1024  # samples in a frame; frames in the search for drift
_STEADIER = 1.25  # A drift must make the channels so many times more coherent,
_RELATED = 4.0  # and any timing so many times more than chance would.
_LEAST_LAG = 0.0005  # Seconds. Shorter lags do not harm the separation.
_NEAR = 0.02  # seconds from the strongest arrival, within which other sources are looked for
_INVERTED = 1.5  # how many times higher the negative peaks of the correlation must be


@dataclass(frozen=True)
class Timing:
    """The channel holds sign·x(t) at the time (t + lag)·(1 + drift), in seconds."""

    lag: float = 0.0
    drift: float = 0.0
    sign: int = 1

    def then(self, other: "Timing") -> "Timing":
        """The timing of a channel that has `other` against this one."""
        lag = self.lag + other.lag / (1 + self.drift)
        return Timing(lag, (1 + self.drift) * (1 + other.drift) - 1, self.sign * other.sign)

    def inverse(self) -> "Timing":
        return Timing(-self.lag * (1 + self.drift), 1 / (1 + self.drift) - 1, self.sign)

    def remove(self, audio: Array, rate: int) -> Array:
        """The channel [samples] in step with the others. What it did not record is zero."""
        steady = _resample(audio, 1 + self.drift, 1)
        return self.sign * _excerpt(steady, round(self.lag * rate), len(audio))

    def restore(self, audio: Array, rate: int) -> Array:
        """The inverse of `remove`."""
        length = round(len(audio) / (1 + self.drift))
        late = _excerpt(audio, -round(self.lag * rate), length)
        return self.sign * _excerpt(_resample(late, 1, 1 + self.drift), 0, len(audio))


def _resample(audio: Array, rate: float, target: float) -> Array:
    return audio if rate == target else soxr.resample(audio, rate, target)


def _excerpt(audio: Array, start: int, length: int) -> Array:
    """Zero where it lies outside the audio."""
    inside = audio[max(start, 0) : max(start + length, 0)]
    before = min(max(-start, 0), length)
    return np.pad(inside, (before, length - before - len(inside)))


def measure_timing(reference: Array, channel: Array, rate: int, guess: float) -> Timing | None:
    """None if the two [samples] have no sound in common. guess: the lag, to within a frame."""

    def cross_spectra(timing: Timing) -> Array:
        return _cross_spectra(reference, timing.remove(channel, rate), hop)

    hop = max(_WINDOW // 2, len(reference) // _MOST_FRAMES)
    timing, cross = Timing(), cross_spectra(Timing())
    if abs(guess) > _NEAR:
        # Music repeats itself, so the guess must also hold for the waveforms.
        guessed = cross_spectra(Timing(guess))
        if _best_drift(guessed, hop)[1] > 2 * _best_drift(cross, hop)[1]:
            timing, cross = Timing(guess), guessed
    drift, coherence = _best_drift(cross, hop)
    if coherence < _RELATED:
        return None
    if drift:
        # The lag was right where the frames agreed, and is carried back from there to the start.
        agreement = np.abs(np.fft.irfft(cross)).max(1) ** 4
        moment = np.average(np.arange(len(cross)), weights=agreement) * hop / rate
        timing = Timing(timing.lag - drift * moment, drift)
        drift += _best_drift(cross_spectra(timing), hop, margin=1)[0]
        timing = Timing(timing.lag, drift)
        cross = cross_spectra(timing)
    first, last, sign = _arrivals(cross, round(_NEAR * rate))
    first, last = timing.lag + first / rate, timing.lag + last / rate
    lag = (first + last) / 2
    in_step = abs(lag) < _LEAST_LAG or first <= 0 <= last
    return Timing(0.0 if in_step and not drift else lag, drift, sign)


def frame_spectra(audio: Array, window: int, hop: int) -> Array:
    """Complex [frames, bins], of audio [samples] that is at least a window long."""
    from scipy.fft import rfft  # It keeps float32.

    frames = np.lib.stride_tricks.sliding_window_view(audio, window)[::hop]
    return rfft(frames * np.hanning(window).astype(audio.dtype))


def _cross_spectra(reference: Array, channel: Array, hop: int) -> Array:
    """The phase transform (PHAT) [frames, bins], but with little weight for pauses."""
    cross = frame_spectra(channel, _WINDOW, hop) * frame_spectra(reference, _WINDOW, hop).conj()
    size = np.abs(cross)
    return cross / (size + 0.03 * size.mean(0) + 1e-6 * size.mean() + 1e-30)


def _best_drift(cross: Array, hop: int, margin: float = _STEADIER) -> tuple[float, float]:
    """The drift at which the cross-spectra are most coherent, and that coherence over chance's.

    A drift ε turns bin k by 2π·k·ε·hop/window in each frame. So one FFT along time gives
    Σ_k |Σ_t cross|² for every ε. It is 0 unless it beats no drift by the factor `margin`.
    """
    from scipy.fft import fft, next_fast_len

    frames, bins = cross.shape
    size = next_fast_len(8 * frames)
    power = np.abs(fft(cross.T, size)) ** 2
    step = 0.25 / (frames * hop)  # a quarter of a sample over the whole recording
    drifts = np.arange(-(count := int(MAX_DRIFT / step) + 1), count + 1) * step
    turns = -drifts * (hop * size / _WINDOW)
    coherence = np.zeros(len(drifts))
    for k in range(1, bins):
        coherence += power[k].take((k * turns).round().astype(int), mode="wrap")
    best = 1 + int(coherence[1:-1].argmax())
    before, top, after = coherence[best - 1 : best + 2]
    over_chance = float(top / (power.mean(1).sum() + 1e-30))
    if top <= margin * coherence[count] and margin > 1:
        return 0.0, over_chance
    vertex = np.clip((after - before) / (2 * (2 * top - before - after) + 1e-30), -1, 1)
    return float(drifts[best] + step * vertex), over_chance


def _arrivals(cross: Array, near: int) -> tuple[float, float, int]:
    """The earliest and latest lag, in samples, at which sources arrive; and the polarity."""
    fine = 4  # lags in a sample
    groups = np.add.reduceat(cross, np.arange(0, len(cross), 4))
    curves = np.fft.fftshift(np.fft.irfft(groups, fine * _WINDOW), axes=1)
    total = curves.sum(0)
    sign = -1 if -total.min() > _INVERTED * total.max() else 1
    top = int((sign * total).argmax())
    low = max(0, top - fine * near)
    nearby = sign * curves[:, low : top + fine * near]
    lags = (low + nearby.argmax(1)) / fine - _WINDOW // 2
    weights = nearby.max(1) ** 4 + 1e-30
    order = lags.argsort()
    first, last = lags[order][np.searchsorted(weights[order].cumsum() / weights.sum(), [0.1, 0.9])]
    return float(first), float(last), sign
