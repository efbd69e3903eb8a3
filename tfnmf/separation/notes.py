"""The notes of a score, whose readers are in `scores`."""

from tfnmf.separation.scores import Note, as_notes, read_score

__all__ = ["Note", "as_notes", "read_score"]
