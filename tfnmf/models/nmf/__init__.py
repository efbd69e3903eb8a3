"""Plain NMF, with optional continuity and sparseness penalties."""

from tfnmf.models.nmf.model import NMF

__all__ = ["NMF"]
