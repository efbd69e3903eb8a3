"""From a recording to its notes or drum hits."""

from tfnmf.transcription.api import Transcriber, Transcription, transcribe

__all__ = ["Transcriber", "Transcription", "transcribe"]
