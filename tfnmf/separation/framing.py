"""The STFT for recordings of any rate, and how its unset values are chosen."""

import math
from collections import ChainMap
from dataclasses import dataclass, replace
from typing import Any

from tfnmf.audio import STFT
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.models import ShiftedNMF
from tfnmf.separation.request import Request, Settings, without_none
from tfnmf.task import Defaults

IN_MS = {"n_fft": "window_ms", "hop": "hop_ms"}
_HOPS_IN_A_WINDOW = 4
_FAST_PRIMES = 2 * 3 * 5 * 7 * 11
_FAST_STEP = 16


@dataclass(frozen=True)
class Framing:
    """stft: with a `sample_rate`, every file is resampled to it; without, each keeps its own.

    window_ms, hop_ms: replace its `n_fft` and `hop` at each file's rate.
    rounded: the window then takes the nearest length that has a fast FFT.
    """

    stft: STFT
    window_ms: float | None = None
    hop_ms: float | None = None
    rounded: bool = False

    def __post_init__(self) -> None:
        for name in IN_MS.values():
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be a positive duration, not {value!r}")

    def at(self, sample_rate: int) -> STFT:
        """The STFT for audio of this rate. Audio is resampled if the result's rate differs."""
        rate = self.stft.sample_rate or sample_rate
        n_fft, hop = self.stft.n_fft, self.stft.hop
        if self.hop_ms:
            hop = max(1, round(self.hop_ms * rate / 1000))
        if self.window_ms:
            n_fft = max(1, round(self.window_ms * rate / 1000))
            if self.rounded:
                n_fft = fast_length(n_fft)
                if self.hop_ms and (self.window_ms / self.hop_ms).is_integer():
                    hop = max(1, round(n_fft * self.hop_ms / self.window_ms))
        return replace(self.stft, n_fft=n_fft, hop=hop, sample_rate=rate)

    def settings(self) -> dict[str, Any]:
        durations = {"window_ms": self.window_ms, "hop_ms": self.hop_ms}
        return self.stft.settings() | durations | ({"rounded": True} if self.rounded else {})


def fast_length(samples: int) -> int:
    """The nearest multiple of 16 with no prime factor above 11."""
    steps = range(max(1, samples // _FAST_STEP // 2), 2 + 2 * samples // _FAST_STEP)
    smooth = (n * _FAST_STEP for n in steps if pow(_FAST_PRIMES, n.bit_length(), n) == 0)
    return min(smooth, key=lambda length: abs(length - samples))


def choose_framing(
    request: Request,
    stored: Settings | None,
    dictionary: Fit | None,
    suited: Defaults,
    model: Model,
) -> Framing:
    asked, own = request.stft, dictionary.stft if dictionary else None
    if isinstance(asked, STFT):
        return Framing(replace(asked, sample_rate=asked.sample_rate or (own or asked).sample_rate))
    if own:
        _check_agreement(request, asked, own)
        return Framing(own)
    if dictionary:
        raise InputError("the dictionary does not say which STFT it was learned from; pass stft=")
    if stored:
        return _layered(asked, stored, is_stored=True)
    usual = without_none({"power": model.preset.power, "sample_rate": model.preset.sample_rate})
    usual |= {"bins_per_octave": model.settings().get("bins_per_octave"), **suited.stft}
    if asked.get("n_mels"):
        usual["bins_per_octave"] = None
    # Bands on a logarithmic axis need the shifted models' window, whatever is fitted to them.
    logarithmic = asked.get("bins_per_octave", usual.get("bins_per_octave"))
    if window_ms := model.preset.window_ms or (logarithmic and ShiftedNMF.preset.window_ms):
        usual["window_ms"] = window_ms
    return _layered(asked, usual | {"rounded": "window_ms" in usual}, is_stored=False)


def _layered(asked: Settings, below: Settings, *, is_stored: bool) -> Framing:
    """A length in samples and its duration are one choice, which the upper layer makes whole."""
    given, settings = without_none(asked), dict(ChainMap(dict(asked), dict(below)))
    window = (given.get("n_fft"), given.get("window_ms"))
    repeats = is_stored and window == (None, below.get("window_ms") or 0)
    if ("n_fft" in asked or "window_ms" in asked) and not repeats:
        settings |= {"n_fft": window[0], "window_ms": window[1], "rounded": False}
        settings |= {} if is_stored else {"hop": None, "hop_ms": None}
    if "hop" in asked or "hop_ms" in asked:
        settings |= {"hop": given.get("hop"), "hop_ms": given.get("hop_ms")}
    window_ms, hop_ms = settings.pop("window_ms", None), settings.pop("hop_ms", None)
    rounded = settings.pop("rounded", False)
    if window_ms is not None or settings.get("n_fft") is None:
        settings["n_fft"] = below.get("n_fft", STFT.n_fft)
    if settings.get("hop") is None:
        settings["hop"] = max(1, settings["n_fft"] // _HOPS_IN_A_WINDOW)
        if window_ms is not None and hop_ms is None:
            hop_ms = window_ms / _HOPS_IN_A_WINDOW
    return Framing(STFT(**settings), window_ms, hop_ms, rounded)


def _check_agreement(request: Request, asked: Settings, own: STFT) -> None:
    samples = {duration: length for length, duration in IN_MS.items()}
    for name, value in sorted(asked.items()):
        if value is None and name not in ("bins_per_octave", "n_mels"):
            continue
        if name not in samples:
            if value != getattr(own, name):
                raise request.conflict(f"stft.{name}", value, getattr(own, name))
        elif own.sample_rate:
            length, per_ms = getattr(own, samples[name]), own.sample_rate / 1000
            if round(value * per_ms) != length:
                raise request.conflict(f"stft.{name}", value, f"{length / per_ms:g}")
