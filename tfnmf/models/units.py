"""For models that work in Hz and milliseconds, and keep their spectrogram's units."""

from typing import Any

from tfnmf.audio.stft import STFT
from tfnmf.errors import InputError


def linear_units(name: str, stft: STFT | None) -> dict[str, Any]:
    """Those of `bin_hz`, `hop_ms` and `power` that the transform tells."""
    if stft is None:
        return {}
    if not stft.is_linear:
        raise InputError(
            f"the {name} model needs a linear frequency axis, not logarithmic or mel bands: "
            "unset bins_per_octave or n_mels"
        )
    if not (rate := stft.sample_rate):
        return {"power": stft.power}
    return {"bin_hz": rate / stft.n_fft, "hop_ms": 1000 * stft.hop / rate, "power": stft.power}
