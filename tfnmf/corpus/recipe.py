"""Everything that decides a file's result, and nothing that only decides how fast it comes."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from tfnmf.audio import STFT
from tfnmf.engine import Fit, Model
from tfnmf.engine.fitting import Options
from tfnmf.errors import InputError


@dataclass(frozen=True)
class Recipe:
    """A model, its spectrogram and the options of `Model.fit`.

    stft: with a `sample_rate`, every file is resampled to it; without, each keeps its own.
    window_ms, hop_ms: replace the STFT's `n_fft` and `hop` at each file's rate.
    dictionaries: held fixed, with `free` more components learned from each file.
    """

    model: Model
    stft: STFT
    window_ms: float | None = None
    hop_ms: float | None = None
    fit_options: Mapping[str, Any] = field(default_factory=dict)
    dictionaries: Mapping[str, Fit] = field(default_factory=dict)
    free: int = 0

    def __post_init__(self) -> None:
        known = [option.name for option in fields(Options)]
        if unknown := [name for name in self.fit_options if name not in known]:
            raise InputError(f"unknown option {unknown[0]!r}; a fit takes {', '.join(known)}")
        object.__setattr__(self, "fit_options", asdict(Options(**self.fit_options)))
        for name in ("window_ms", "hop_ms"):
            if (value := getattr(self, name)) is not None and not 0 < value < float("inf"):
                raise InputError(f"{name} must be a positive duration, not {value!r}")

    def stft_at(self, sample_rate: int) -> STFT:
        """The STFT for audio of this rate. Audio is resampled if the result's rate differs."""
        rate = self.stft.sample_rate or sample_rate
        settings: dict[str, Any] = self.stft.settings() | {"sample_rate": rate}
        for name, duration in (("n_fft", self.window_ms), ("hop", self.hop_ms)):
            if duration:
                settings[name] = max(1, round(duration * rate / 1000))
        return STFT(**settings)

    def settings(self) -> dict[str, Any]:
        """Plain values that are equal exactly when two recipes give the same results."""
        stft = self.stft.settings() | {"window_ms": self.window_ms, "hop_ms": self.hop_ms}
        return {
            "model": {"name": self.model.name, **self.model.settings()},
            "stft": stft,
            "fit": {k: v for k, v in self.fit_options.items() if k != "compile"},
            "dictionary": [_fingerprint(fit) for fit in self.dictionaries.values()],
            "free": self.free,
        }


def _fingerprint(fit: Fit) -> str:
    digest = hashlib.sha256()
    for _, factor in sorted(fit.dictionary.items()):
        digest.update(factor.cpu().numpy().tobytes())
    return digest.hexdigest()[:12]
