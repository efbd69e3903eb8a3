"""FastMNMF: sources told apart by how they reach several microphones."""

from tfnmf.models.fastmnmf.model import FastMNMF
from tfnmf.models.fastmnmf.result import SpatialFit

__all__ = ["FastMNMF", "SpatialFit"]
