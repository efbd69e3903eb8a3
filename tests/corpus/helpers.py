"""Small synthetic corpora, and ways to look at an output folder."""

import csv
import io
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import soundfile

RATE = 8000
ROOT = Path(__file__).parents[2]
QUICK = ["stft.n_fft=256", "model.rank=2", "fit.n_iter=10"]


def sound(seconds=0.5, seed=0, rate=RATE, channels=1, pitches=(220, 330, 495)):
    """Tones that swell independently over a little noise, [samples, channels]."""
    random = np.random.default_rng(seed)
    time = np.arange(round(seconds * rate))[:, None] / rate
    total = random.normal(0, 0.003, (len(time), channels))
    for pitch in pitches:
        swell = np.sin(2 * np.pi * (random.uniform(1, 3) * time + random.random())).clip(0) ** 2
        total += swell * np.sin(2 * np.pi * pitch * time) * random.uniform(0.1, 0.3, channels)
    return total.astype(np.float32)


def write(path, seconds=0.5, seed=0, rate=RATE, **options):
    """A float WAV file, whatever its name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    content = io.BytesIO()
    soundfile.write(content, sound(seconds, seed, rate, **options), rate, "FLOAT", format="WAV")
    path.write_bytes(content.getvalue())
    return path


def corpus(folder, files):
    for number in range(files):
        write(folder / f"{number:03}.wav", 0.4 + 0.02 * (number % 20), number)
    return folder


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def written(folder):
    """Each factor file's name, and what changes when it is written again."""
    files = sorted(folder.rglob("*.safetensors"))
    return {str(p.relative_to(folder)): (p.stat().st_ino, p.stat().st_mtime_ns) for p in files}


def start(*words, **options):
    """The command line in a process of its own."""
    return subprocess.Popen(
        [sys.executable, "-m", "tfnmf", *map(str, words)],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
