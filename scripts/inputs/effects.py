"""A known vibrato or wah, planted on a recording's samples."""

import numpy as np
from scipy.interpolate import CubicSpline

FILTERS = ("band-pass", "low-pass", "peak", "ladder")


def sweep(samples: int, rate: int, speed: float = 1.0, phase: float = 0.0) -> np.ndarray:
    """A centre in Hz for each sample: ±1.1 octaves around 900 Hz, `speed` times a second."""
    return 900 * 2 ** (1.1 * np.sin(2 * np.pi * (speed * np.arange(samples) / rate + phase)))


def plant_vibrato(audio: np.ndarray, cents: np.ndarray) -> np.ndarray:
    """Play audio [samples] at the speed that raises each sample's pitch by its `cents`."""
    places = np.cumsum(2 ** (cents / 1200)).clip(0, len(audio) - 1)
    return CubicSpline(np.arange(len(audio)), audio)(places).astype(audio.dtype)


def plant_wah(audio: np.ndarray, centres: np.ndarray, rate: int, kind: str) -> np.ndarray:
    """Filter audio [..., samples] around `centres` [..., samples] in Hz, a sample at a time.

    band-pass: q = 5. low-pass: two poles, q = 3. peak: 15 dB over the dry sound, q = 4.
    ladder: a synthesizer's four-pole low-pass, with three quarters of the feedback that rings.
    """
    x, g = (np.moveaxis(a, -1, 0) for a in (audio, np.tan(np.pi * centres / rate)))
    if kind == "ladder":
        filtered = _ladder(x, g / 0.93, 3.0)  # Its peak lies at 0.93 of its cutoff.
    else:
        q = {"band-pass": 5, "low-pass": 3, "peak": 4}[kind]
        band, low = _state_variable(x, g, q)
        filtered = {"band-pass": band, "low-pass": low, "peak": x + 4.6 * band}[kind]
    return np.moveaxis(filtered, 0, -1).astype(audio.dtype)


def _state_variable(x: np.ndarray, g: np.ndarray, q: float) -> tuple[np.ndarray, np.ndarray]:
    """Band-pass and low-pass outputs, by trapezoidal integrators, which stay stable as g moves."""
    band, low, first, second = np.empty(x.shape), np.empty(x.shape), 0.0, 0.0
    scale = 1 / (1 + g * (g + 1 / q))
    for n in range(len(x)):
        band[n] = scale[n] * (first + g[n] * (x[n] - second))
        low[n] = second + g[n] * band[n]
        first, second = 2 * band[n] - first, 2 * low[n] - second
    return band / q, low


def _ladder(x: np.ndarray, g: np.ndarray, feedback: float) -> np.ndarray:
    out, states = np.empty(x.shape), [0.0] * 4
    for n, a in enumerate(g / (1 + g)):
        ringing = (1 - a) * (((states[0] * a + states[1]) * a + states[2]) * a + states[3])
        signal = (x[n] - feedback * ringing) / (1 + feedback * a**4)
        for stage, state in enumerate(states):
            signal = state + a * (signal - state)
            states[stage] = 2 * signal - state
        out[n] = signal
    return out
