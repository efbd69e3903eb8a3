"""The mixtures on which methods are tuned and scored, from a folder of recordings.

The folder holds notes/<instrument>/, drums/ and phrases/. Near twins (the two pianos, the two
male vowels) are on the same side of the split.
"""

from functools import cache
from pathlib import Path

import numpy as np
import soxr
import torch
from scipy.signal import fftconvolve
from torch import Tensor

from scripts.inputs.recordings import instruments, pitch_of
from tfnmf.evaluation.mixtures import audio_files, beat, load_note, melody, play

RATE = 16000
TUNING = ("cello", "flute", "piano", "piano2", "trumpet", "voice_female_aa")
PHRASES = ("cello", "sax", "piano", "trumpet", "singing_female", "speech_libri", "speech_male")
STYLES = ("melodies", "in_step", "ringing", "chords", "trios", "drums", "phrases")


def tuning(folder: Path) -> tuple[str, ...]:
    return tuple(name for name in instruments(folder) if name in TUNING)


def held_out(folder: Path) -> tuple[str, ...]:
    """Every instrument that tuning has not heard."""
    return tuple(name for name in instruments(folder) if name not in TUNING)


@cache
def sounds(folder: Path) -> list[Tensor]:
    return [load_note(path, RATE) for path in audio_files(folder)]


@cache
def phrases(folder: Path, tuning: bool = True) -> list[Tensor]:
    """The solo recordings that tuning hears, or else the others."""
    solos = (path for path in audio_files(folder / "phrases") if not path.name.startswith("music"))
    return [load_note(path, RATE) for path in solos if path.name.startswith(PHRASES) == tuning]


def transposed(note: Tensor, semitones: int) -> Tensor:
    return torch.from_numpy(soxr.resample(note.numpy(), RATE * 2 ** (semitones / 12), RATE))


def line(
    notes: list[Tensor], style: str, samples: int, step: int, rng: np.random.Generator
) -> Tensor:
    """A part that breaks what a plain melody obeys: it keeps time, rings on, or has chords."""
    part, start = torch.zeros(samples), 0
    while start < samples:
        length, ring = step * int(rng.choice([1, 1, 2])), 0
        if style == "ringing":
            length, ring = (int(rng.uniform(*span) * RATE) for span in ((0.25, 0.9), (0.1, 0.5)))
        for index in rng.permutation(len(notes))[: rng.integers(2, 4) if style == "chords" else 1]:
            play(part, notes[index] * rng.uniform(0.6, 1), start, length + ring, RATE)
        start += length
    return part


def sources(folder: Path, names: tuple[str, ...], style: str, index: int) -> Tensor:
    """Equally loud sources [K, samples]. Odd tracks transpose each instrument."""
    rng = np.random.default_rng([index, *style.encode()])
    samples, step = int(RATE * rng.uniform(6, 10)), int(RATE * rng.uniform(0.3, 0.6))
    players = []
    for name in rng.permutation(names)[: 3 if style == "trios" else 2]:
        shift = int(rng.integers(-4, 5)) * (index % 2)
        players.append([transposed(note, shift) for note in sounds(folder / "notes" / name)])
    parts = [melody(notes, samples, RATE, rng) for notes in players]
    if style == "phrases":
        pair = [phrases(folder)[i] for i in rng.permutation(len(phrases(folder)))[:2]]
        samples = min(samples, *map(len, pair))
        parts = [phrase[rng.integers(len(phrase) - samples + 1) :][:samples] for phrase in pair]
    elif style == "drums":
        parts[1] = beat(sounds(folder / "drums"), samples, RATE, rng)
    elif style == "chords":
        parts[0] = line(players[0], style, samples, step, rng)
    elif style in ("in_step", "ringing"):
        parts = [line(notes, style, samples, step, rng) for notes in players]
    return 0.05 * torch.stack([part / part.square().mean().sqrt() for part in parts])


def uneven(parts: Tensor, index: int, decibels: float) -> Tensor:
    """With one of the sources this much quieter."""
    quiet = torch.arange(len(parts)) == int(np.random.default_rng(index).integers(len(parts)))
    return parts * 10 ** (-decibels / 20 * quiet[:, None])


def in_stereo(parts: Tensor, index: int, *, room: bool) -> Tensor:
    """[K, samples] → [K, 2, samples]: panned, and in a room with as much reverberant energy."""
    rng = np.random.default_rng([index, 2])
    angles = rng.uniform(0.1, 0.9, len(parts)) * np.pi / 2
    taps = RATE // 3
    responses = rng.normal(size=(len(parts), 2, taps)) * np.exp(-7 * np.arange(taps) / taps)
    responses *= room / np.linalg.norm(responses, axis=(1, 2), keepdims=True)
    responses[..., 0] += np.stack([np.cos(angles), np.sin(angles)], 1)
    heard = fftconvolve(parts.numpy()[:, None], responses, axes=-1)[..., : parts.shape[1]]
    return torch.from_numpy(heard).float()


def random_notes(folder: Path, count: int, seed: int) -> Tensor:
    """`count` equally loud notes of distinct pitches, each played three times at random."""
    rng = np.random.default_rng([seed, count])
    paths = sorted((folder / "notes").glob("*/*.flac"))
    by_pitch = {pitch_of(paths[i]): paths[i] for i in rng.permutation(len(paths))}
    mixture = torch.zeros((2 + 2 * count) * RATE)
    for path in rng.permutation(np.array(list(by_pitch.values())))[:count]:
        sound = load_note(path, RATE)
        for start in rng.integers(len(mixture) - RATE, size=3):
            gain = rng.uniform(0.6, 1) / sound[:RATE].std()
            play(mixture, gain * sound, start, int(rng.uniform(0.6, 1.5) * RATE), RATE)
    return mixture
