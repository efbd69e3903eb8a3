"""Separate an MP3 into the working directory, with the tfnmf that this Python has installed."""

import sys
import warnings
from pathlib import Path

import numpy as np
import soundfile

# A deprecation that tfnmf's own code meets is a later release's break.
for category in (DeprecationWarning, FutureWarning):
    warnings.filterwarnings("error", category=category, module="tfnmf")

import tfnmf  # noqa: E402
from tfnmf.cli import main  # noqa: E402

assert tfnmf.__file__.startswith(sys.prefix)
rate = 44100
time = np.arange(3 * rate) / rate
voice = np.sin(2 * np.pi * 330 * time + 3 * np.sin(2 * np.pi * 5 * time))
chord = np.sin(2 * np.pi * np.outer(time, [110, 165]))
soundfile.write("song.mp3", 0.3 * (voice[:, None] + chord), rate)

assert not main(["separate", "song.mp3", "sources=lead", "output=stems"])
song, _ = tfnmf.load_audio("song.mp3")
stems = [tfnmf.load_audio(path)[0] for path in Path("stems/song.mp3").glob("*.wav")]
assert len(stems) == 2
assert (sum(stems) - song).abs().max() < 1e-4
assert Path("stems/report.html").stat().st_size
