"""Factorization as a step in a PyTorch model or data loader."""

from tfnmf.nn.datasets import FactorDataset, FactorizedAudio
from tfnmf.nn.factorize import Factorize
from tfnmf.nn.frontend import Spectrogram
from tfnmf.nn.loss import BetaDivergence
from tfnmf.nn.padding import pad_collate

__all__ = [
    "BetaDivergence",
    "FactorDataset",
    "Factorize",
    "FactorizedAudio",
    "Spectrogram",
    "pad_collate",
]
