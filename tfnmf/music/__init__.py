"""Notes: reading them from MIDI, MusicXML and tables, and aligning them to a recording."""

from tfnmf.music.notes import Note
from tfnmf.music.reading import as_notes, read_score

__all__ = ["Note", "as_notes", "read_score"]
