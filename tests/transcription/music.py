"""Synthetic music whose notes are known."""

import numpy as np
from scipy.signal import butter, sosfilt

from tfnmf.evaluation.transcriptions import score_notes
from tfnmf.music import Note

RATE, DRUM_RATE = 16000, 32000
MELODY = [Note(p, 0.2 + 0.4 * n, 0.55 + 0.4 * n) for n, p in enumerate((64, 66, 73, 71, 70, 65))]
# The first chord is partials 2, 3 and 5 of a C2 that is not played. No note doubles another.
PIECE = sorted(
    [*MELODY, Note(48, 0.2, 1.35), Note(55, 0.2, 1.35), Note(50, 1.4, 2.55)],
    key=lambda note: (note.start, note.pitch),
)


def play(notes, seconds=None, rate=RATE, cents=0, partials=None, decay=2.0):
    partials = partials or {number: 1 / number for number in range(1, 9)}
    audio = np.zeros(round(rate * (seconds or max(note.end for note in notes) + 0.3)), np.float32)
    for note in notes:
        time, hz = (
            np.arange(int((note.end - note.start) * rate)) / rate,
            note.hz * 2 ** (cents / 1200),
        )
        heard = {hz * n: height for n, height in partials.items() if hz * n < rate / 2}
        tone = sum(height * np.sin(2 * np.pi * f * time) for f, height in heard.items())
        tone *= np.exp(-decay * time) * np.minimum(1, np.minimum(time / 0.004, time[::-1] / 0.02))
        first = round(note.start * rate)
        audio[first : first + len(time)] += 0.15 * ((note.velocity or 100) / 100) ** 2 * tone
    return audio


def beat(drums=("kick", "snare", "hihat"), bars=3):
    """The audio at DRUM_RATE, and its hits."""
    random, time = np.random.default_rng(0), np.arange(DRUM_RATE // 4) / DRUM_RATE

    def noise(low, high):
        band = butter(2, (low, high), "band", fs=DRUM_RATE, output="sos")
        return sosfilt(band, random.standard_normal(len(time)))

    def tone(hz):
        return np.sin(2 * np.pi * hz * time)

    kit = {
        "kick": (36, (0, 1), (tone(60) + 0.05 * noise(100, 3000)) * np.exp(-time / 0.04)),
        "snare": (38, (0.5, 1.5), 0.4 * (tone(200) + noise(200, 7000)) * np.exp(-time / 0.04)),
        "hihat": (42, np.arange(8) / 4, 0.15 * noise(7000, 15000) * np.exp(-time / 0.02)),
    }
    audio, hits = np.zeros(DRUM_RATE * (2 * bars + 1), np.float32), []
    for drum in drums:
        key, times, stroke = kit[drum]
        for start in np.add.outer(0.25 + 2 * np.arange(bars), times).ravel():
            audio[round(start * DRUM_RATE) :][: len(stroke)] += 0.5 * stroke
            hits.append(Note(key, start, start + 0.1, drum, drum=True))
    return audio, hits


def f1(true, found, kind="onset"):
    return score_notes(true, found)[f"{kind}_f1"]
