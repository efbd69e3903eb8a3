"""From components to sources, and how to score the result."""

from tfnmf.separation.measures import bss_eval, oracle_snr, si_sdr, spectrogram_snr
from tfnmf.separation.mixtures import MixtureMaker
from tfnmf.separation.notes import Note, read_score
from tfnmf.separation.separator import Separator, separate
from tfnmf.separation.tracks import Track, find_tracks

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
