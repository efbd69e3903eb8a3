"""Audio in and out: decoding, spectrograms, resynthesis and WAV files."""

from tfnmf.audio.blocks import spectrogram
from tfnmf.audio.decoding import AudioFile, load_audio
from tfnmf.audio.resynthesis import stream_stems
from tfnmf.audio.stft import STFT
from tfnmf.audio.wav import save_audio, save_stems

__all__ = [
    "STFT",
    "AudioFile",
    "load_audio",
    "save_audio",
    "save_stems",
    "spectrogram",
    "stream_stems",
]
