"""Random parts, and three ways to play them: a soundfont, recorded drums and plain tones."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import soxr

from tfnmf.music import Note
from tfnmf.transcription.hits import DRUMS

RATE, DRUM_RATE = 16000, 32000
# Semitones above the low E string at the first fret of a chord, string by string.
_SHAPES = (
    *((0, 7, 12, 16, 19, 24), (0, 7, 12, 15, 19, 24), (0, 7, 10, 16, 19, 24)),
    *((5, 12, 17, 21, 24), (5, 12, 17, 20, 24), (5, 12, 15, 20, 24), (8, 12, 15, 20, 24)),
    *((10, 17, 22, 26), (5, 9, 15, 19), (0, 11, 16, 19)),
)
_CHORDS = (
    (0, 4, 7),
    (0, 3, 7),
    (0, 5, 9),
    (0, 3, 8),
    (0, 7, 16),
    (0, 7, 15),
    (0, 9, 17),
    (0, 16, 19),
)


def guitar_part(random: np.random.Generator, picked: bool, seconds: float = 16) -> list[Note]:
    """Bars of one chord. Strokes go down and up in turn, and a string rings until the next."""
    beat, played = random.uniform(0.17, 0.3), np.append(True, random.random(7) < 0.7)
    notes: list[Note] = []
    for bar in np.arange(0.2, seconds - 8 * beat, 8 * beat):
        chord = np.add(_SHAPES[random.integers(len(_SHAPES))], 40 + random.integers(8)).tolist()
        ends = dict.fromkeys(chord, bar + 8 * beat - 0.04)
        for step in np.flatnonzero(played)[::-1]:
            stroke = chord[:-5:-1] if step % 2 else chord
            gap, force = random.uniform(0.004, 0.018), random.uniform(65, 105)
            for order, pitch in enumerate([random.choice(chord)] if picked and step else stroke):
                start, velocity = bar + step * beat + order * gap, force + random.uniform(-12, 12)
                notes.append(Note(pitch, start, ends[pitch], velocity=round(velocity)))
                ends[pitch] = start - 0.005
    return notes


def plain_part(random: np.random.Generator, voices: int, lowest: int, seconds: float) -> list[Note]:
    """Long and short notes or chords, within two octaves of `lowest`."""
    notes, start = [], 0.1
    while start < seconds - 1:
        end = min(start + random.choice([0.25, 0.5, 0.5, 1, 2]), seconds - 0.3)
        root = lowest + int(random.integers(15))
        steps = _CHORDS[random.integers(len(_CHORDS))][:voices]
        notes += [
            Note(root + step, start, end, velocity=int(random.integers(70, 110))) for step in steps
        ]
        start = end + random.choice([0.02, 0.1])
    return notes


def drum_part(random: np.random.Generator, left_out: Sequence[str]) -> list[Note]:
    """A bar of sixteen steps, repeated for 11 s with a stroke more or less here and there."""
    step, steps = random.uniform(0.11, 0.17), np.arange(16)
    bar = {
        "kick": (steps % 8 == 0) | (random.random(16) < 0.15),
        "snare": (steps % 8 == 4) | (random.random(16) < 0.06),
        "hihat": steps % random.choice([1, 2, 2, 4]) == 0,
    }
    keys = DRUMS | {"snare": random.choice([38, 40]), "hihat": random.choice([42, 42, 42, 46])}
    loudest, slips = {drum: random.integers(85, 128) for drum in bar}, random.choice([0, 0.1])
    return [
        Note(
            keys[drum],
            start,
            start + 0.1,
            drum,
            int(loudest[drum] - random.integers(30)),
            drum=True,
        )
        for index in range(int(11 / step))
        for drum, played in bar.items()
        if random.random() < (1 - slips if played[index % 16] else slips / 2)
        if drum not in left_out
        for start in [0.2 + index * step + random.normal(0, 0.004)]
    ]


def play_tones(notes: Sequence[Note], partials: int, decay: float, seconds: float) -> np.ndarray:
    audio = np.zeros(round(seconds * RATE), np.float32)
    for note in notes:
        time, first = np.arange(int((note.end - note.start) * RATE)) / RATE, int(note.start * RATE)
        numbers = np.arange(1, 1 + min(partials, int(RATE / 2 / note.hz)))
        tone = (1 / numbers) @ np.sin(2 * np.pi * note.hz * numbers[:, None] * time)
        envelope = np.exp(-decay * time) * np.minimum(1, np.minimum(time, time[::-1]) / 0.01)
        audio[first : first + len(time)] += tone * envelope
    return audio


def play_strokes(
    hits: Sequence[Note], strokes: Mapping[str, np.ndarray], seconds: float
) -> np.ndarray:
    audio = np.zeros(round(seconds * DRUM_RATE), np.float32)
    for hit in hits:
        rest, stroke = audio[int(hit.start * DRUM_RATE) :], strokes[hit.source]
        rest[: len(stroke)] += ((hit.velocity or 127) / 127) ** 2 * stroke[: len(rest)]
    return audio


class Synth:
    """A General MIDI soundfont."""

    def __init__(self, soundfont: Path) -> None:
        import tinysoundfont

        self._synth = tinysoundfont.Synth(gain=-10, samplerate=DRUM_RATE)
        self._font = self._synth.sfload(str(soundfont))

    def play(self, notes: Sequence[Note], program: int, seconds: float, rate: int) -> np.ndarray:
        synth, drums = self._synth, notes[0].drum
        synth.sounds_off()
        synth.generate(DRUM_RATE)
        synth.program_select(0, self._font, 128 * drums, program, drums)
        events = [(note.start, note.pitch, note.velocity or 80) for note in notes]
        events += [(note.end - 0.002, note.pitch, 0) for note in notes if not drums]
        blocks, done = [], 0
        for time, pitch, velocity in sorted([*events, (seconds, 0, 0)]):
            if (count := round(time * DRUM_RATE) - done) > 0:
                blocks.append(np.frombuffer(synth.generate(count), np.float32).reshape(-1, 2))
                done += count
            synth.noteon(0, int(pitch), velocity) if velocity else synth.noteoff(0, int(pitch))
        return soxr.resample(np.concatenate(blocks).mean(1), DRUM_RATE, rate)
