"""How one channel is timed against another: its lag, its clock's drift, and its polarity."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import soxr

Array = np.ndarray[Any, Any]
Span = tuple[float, float]  # seconds

MAX_DRIFT = 1e-3

_WINDOW, _MOST_FRAMES = 1024, 1024  # samples in a frame; frames in the search for drift
_RELATED = 4.0  # how many times more coherent than by chance two channels must be
_STEADIER = 1.12  # how many times more coherent a drift must make them
# Multiples of the phase, and their weights. The phase itself would take a change of talker for
# drift. Its multiples ask only that each talker's phase stays put.
_MULTIPLES = {1: 0.1, 4: 1.0, 8: 1.0, 16: 1.0}
_LEAST_LAG = 0.0004  # Seconds. Close microphones have such lags, and they do no harm.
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

    def unrecorded(self, seconds: float) -> list[Span]:
        """What a channel of this length lacks at either end, once it is in step."""
        spans = (0.0, -self.lag), (seconds / (1 + self.drift) - self.lag, seconds)
        return [(start, end) for start, end in spans if end > start]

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
    drift, coherence = _rough_drift(cross, hop)
    if abs(guess) > _NEAR:
        # Music repeats itself, so the guess must also hold for the waveforms.
        guessed = cross_spectra(Timing(guess))
        if (found := _rough_drift(guessed, hop))[1] > 2 * coherence:
            timing, cross, (drift, coherence) = Timing(guess), guessed, found
    if coherence < _RELATED:
        return None
    # In a long recording, a drift takes most frames too far apart for the finer test.
    is_plain = coherence > 2 * _coherence(cross, hop, np.zeros(1))[0]
    if drift := drift if is_plain else _fine_drift(cross, hop, drift, _STEADIER):
        # The lag was right where the frames agreed, and is carried back from there to the start.
        agreement = np.abs(np.fft.irfft(cross)).max(1) ** 4
        moment = float(np.average(np.arange(len(cross)), weights=agreement)) * hop / rate
        timing = Timing(timing.lag - drift * moment, drift)
        cross = cross_spectra(timing)
        drift += _fine_drift(cross, hop, _rough_drift(cross, hop)[0] * is_plain, 1)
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


def _coherence(cross: Array, hop: int, drifts: Array, multiple: int = 1) -> Array:
    """Σ_bins |Σ_frames cross|² with each drift undone, as a multiple of what chance gives.

    A drift ε turns bin k by 2π·k·ε·hop/window in each frame, so one FFT along time serves every ε.
    multiple: by which the phases are multiplied first.
    """
    from scipy.fft import fft, next_fast_len

    size = next_fast_len(8 * len(cross))
    weights = np.abs(cross)
    power = np.abs(fft((weights * (cross / (weights + 1e-30)) ** multiple).T, size)) ** 2
    turns = -drifts * (multiple * hop * size / _WINDOW)
    total = sum(
        row.take((k * turns).round().astype(int), mode="wrap") for k, row in enumerate(power)
    )
    return total / (np.square(weights).sum() + 1e-30)


def _rough_drift(cross: Array, hop: int) -> tuple[float, float]:
    """The best drift, to half a sample over the whole recording, and the coherence there."""
    step = 0.5 / (len(cross) * hop)
    drifts = step * np.arange(-(count := int(MAX_DRIFT / step)), count + 1)
    coherence = _coherence(cross, hop, drifts)
    return float(drifts[coherence.argmax()]), float(coherence.max())


def _fine_drift(cross: Array, hop: int, rough: float, margin: float) -> float:
    """The best drift near `rough`; 0 unless it beats no drift by the factor `margin`."""
    drifts = np.r_[0, rough + np.linspace(-8, 8, 1025) / (len(cross) * hop)]
    coherence = np.sum([w * _coherence(cross, hop, drifts, n) for n, w in _MULTIPLES.items()], 0)
    return float(drifts[coherence.argmax()]) if coherence.max() > margin * coherence[0] else 0.0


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
