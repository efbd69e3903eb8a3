"""Factorization as a step in a PyTorch model or data loader."""

from tfnmf.nn.datasets import FactorDataset, FactorizedAudio, pad_collate
from tfnmf.nn.factorize import Factorize
from tfnmf.nn.frontend import Spectrogram
from tfnmf.nn.loss import BetaDivergence

__all__ = [
    "BetaDivergence",
    "FactorDataset",
    "Factorize",
    "FactorizedAudio",
    "Spectrogram",
    "pad_collate",
]
