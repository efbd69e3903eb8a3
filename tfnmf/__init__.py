"""Factorize audio spectrograms with NMF and its time-varying extensions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tfnmf.errors import InputError
from tfnmf.version import __version__ as __version__

if TYPE_CHECKING:
    from tfnmf.audio import STFT, load_audio
    from tfnmf.engine import Fit
    from tfnmf.models import (
        ARMANMF,
        NMF,
        ConvolutiveNMF,
        FastMNMF,
        LeadNMF,
        MarkovNMF,
        ResonantNMF,
        ShiftedNMF,
        ShiftedSourceFilterNMF,
        SourceFilterNMF,
        VibratoNMF,
        load,
        register,
    )
    from tfnmf.models.contract import check_model
    from tfnmf.report import plot
    from tfnmf.separation import Stream, separate
    from tfnmf.separation.editing import resynthesize
    from tfnmf.transcription import transcribe

__all__ = [
    "ARMANMF",
    "NMF",
    "STFT",
    "ConvolutiveNMF",
    "FastMNMF",
    "Fit",
    "InputError",
    "LeadNMF",
    "MarkovNMF",
    "ResonantNMF",
    "ShiftedNMF",
    "ShiftedSourceFilterNMF",
    "SourceFilterNMF",
    "Stream",
    "VibratoNMF",
    "check_model",
    "load",
    "load_audio",
    "plot",
    "register",
    "resynthesize",
    "separate",
    "transcribe",
]

_HOMES = {
    "STFT": "audio",
    "load_audio": "audio",
    "Fit": "engine",
    "Stream": "separation",
    "check_model": "models.contract",
    "plot": "report",
    "resynthesize": "separation.editing",
    "separate": "separation",
    "transcribe": "transcription",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `tfnmf --help` does not wait for torch.
    if name in ("audio", "corpus", "nn", "report", "separation", "sklearn"):
        return import_module(f"tfnmf.{name}")
    if name in __all__:
        return getattr(import_module(f"tfnmf.{_HOMES.get(name, 'models')}"), name)
    raise AttributeError(f"module 'tfnmf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
