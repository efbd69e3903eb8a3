"""The reader of scores, for the evaluation job."""

from tfnmf.music import read_score

__all__ = ["read_score"]
