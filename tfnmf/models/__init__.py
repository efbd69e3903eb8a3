"""The models, one a file."""

from tfnmf.engine import Model
from tfnmf.models.arma import ARMANMF
from tfnmf.models.convolutive import ConvolutiveNMF
from tfnmf.models.fastmnmf import FastMNMF
from tfnmf.models.lead import LeadNMF
from tfnmf.models.markov import MarkovNMF
from tfnmf.models.nmf import NMF
from tfnmf.models.registry import MODELS, check_registered, load, register
from tfnmf.models.resonant import ResonantNMF
from tfnmf.models.shifted import ShiftedNMF, ShiftedSourceFilterNMF
from tfnmf.models.source_filter import SourceFilterNMF
from tfnmf.models.transposed import TransposedNMF
from tfnmf.models.vibrato import VibratoNMF

__all__ = [
    "ARMANMF",
    "MODELS",
    "NMF",
    "ConvolutiveNMF",
    "FastMNMF",
    "LeadNMF",
    "MarkovNMF",
    "ResonantNMF",
    "ShiftedNMF",
    "ShiftedSourceFilterNMF",
    "SourceFilterNMF",
    "TransposedNMF",
    "VibratoNMF",
    "check_registered",
    "load",
    "register",
]

_CLASSES: tuple[type[Model], ...] = (
    NMF,
    ARMANMF,
    MarkovNMF,
    VibratoNMF,
    ResonantNMF,
    SourceFilterNMF,
    ShiftedNMF,
    ShiftedSourceFilterNMF,
    ConvolutiveNMF,
    LeadNMF,
    FastMNMF,
    TransposedNMF,
)
MODELS.registered.update({model.name: model for model in _CLASSES})
