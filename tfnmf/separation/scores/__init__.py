"""Scores: notes from tables and MIDI files, and their alignment to a recording."""

from tfnmf.separation.scores.notes import Note
from tfnmf.separation.scores.reading import as_notes, read_score

__all__ = ["Note", "as_notes", "read_score"]
