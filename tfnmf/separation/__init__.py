"""From components to sources, and how to score the result."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tfnmf.music import Note, read_score
from tfnmf.separation.api import separate
from tfnmf.separation.separator import Separator

if TYPE_CHECKING:
    from tfnmf.evaluation.measures import bss_eval, oracle_snr, si_sdr, spectrogram_snr
    from tfnmf.evaluation.mixtures import MixtureMaker
    from tfnmf.evaluation.tracks import Track, find_tracks

__all__ = [
    "MixtureMaker",
    "Note",
    "Separator",
    "Track",
    "bss_eval",
    "find_tracks",
    "oracle_snr",
    "read_score",
    "separate",
    "si_sdr",
    "spectrogram_snr",
]

_HOMES = {"MixtureMaker": "mixtures", "Track": "tracks", "find_tracks": "tracks"}


def __getattr__(name: str) -> Any:
    # These names are public here, but live in a layer that imports this one.
    if name in __all__:
        return getattr(import_module(f"tfnmf.evaluation.{_HOMES.get(name, 'measures')}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
