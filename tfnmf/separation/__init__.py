"""From components to sources, and how to score the result."""

from tfnmf.separation.scores import Note, read_score
from tfnmf.separation.separator import Separator, separate

__all__ = ["Note", "Separator", "read_score", "separate"]
