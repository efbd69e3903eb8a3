"""The models, one a file."""

import os

from tfnmf.engine import Fit, Model
from tfnmf.engine.storage import read_fit
from tfnmf.models.arma import ARMANMF
from tfnmf.models.convolutive import ConvolutiveNMF
from tfnmf.models.markov import MarkovNMF
from tfnmf.models.nmf import NMF
from tfnmf.models.shifted import ShiftedNMF, ShiftedSourceFilterNMF
from tfnmf.models.source_filter import SourceFilterNMF

__all__ = [
    "ARMANMF",
    "MODELS",
    "NMF",
    "ConvolutiveNMF",
    "MarkovNMF",
    "ShiftedNMF",
    "ShiftedSourceFilterNMF",
    "SourceFilterNMF",
    "load",
]

_CLASSES: tuple[type[Model], ...] = (
    NMF,
    ARMANMF,
    MarkovNMF,
    SourceFilterNMF,
    ShiftedNMF,
    ShiftedSourceFilterNMF,
    ConvolutiveNMF,
)
MODELS = {model.name: model for model in _CLASSES}
"""Each model by the name that it has on the command line and in factor files."""


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a factor file onto the CPU."""
    return read_fit(path, MODELS)
