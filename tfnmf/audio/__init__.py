"""Audio in and out: decoding, spectrograms, resynthesis and encoding."""

from tfnmf.audio.blocks import spectrogram
from tfnmf.audio.decoding import AudioFile, load_audio
from tfnmf.audio.encoding import save_audio, save_stems
from tfnmf.audio.resynthesis import stream_stems
from tfnmf.audio.stft import STFT

__all__ = [
    "STFT",
    "AudioFile",
    "load_audio",
    "save_audio",
    "save_stems",
    "spectrogram",
    "stream_stems",
]
