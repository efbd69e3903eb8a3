"""From components to sources, and how to score the result."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tfnmf.evaluation.measures import bss_eval, oracle_snr, si_sdr, spectrogram_snr
    from tfnmf.evaluation.mixtures import MixtureMaker
    from tfnmf.evaluation.tracks import Track, find_tracks
    from tfnmf.music import Note, read_score
    from tfnmf.separation.api import separate
    from tfnmf.separation.separator import Separator
    from tfnmf.separation.stream import Stream

__all__ = [
    "MixtureMaker",
    "Note",
    "Separator",
    "Stream",
    "Track",
    "bss_eval",
    "find_tracks",
    "oracle_snr",
    "read_score",
    "separate",
    "si_sdr",
    "spectrogram_snr",
]

_HOMES = {
    **dict.fromkeys(("Note", "read_score"), "music"),
    **dict.fromkeys(("Track", "find_tracks"), "evaluation.tracks"),
    "MixtureMaker": "evaluation.mixtures",
    "Separator": "separation.separator",
    "Stream": "separation.stream",
    "separate": "separation.api",
}


def __getattr__(name: str) -> Any:
    # Imported on first use: the command line reads the options before torch loads.
    if name in __all__:
        return getattr(import_module(f"tfnmf.{_HOMES.get(name, 'evaluation.measures')}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
