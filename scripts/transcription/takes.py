"""Recordings with their true notes: real ones from a folder, altered copies, and rendered ones.

The folder holds piano/, ensemble/, guitar/, solo/, voice/, drums/ and drums_mix/, with NAME.flac
and NAME.csv in each, and in isolated/ the keys of the piano that plays piano/maps_*.
A folder of samples holds notes/<instrument>/<instrument>_<pitch>.flac, and strokes in drums/.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from pathlib import Path

import numpy as np
import soxr
from scipy.signal import fftconvolve

from scripts.transcription.rendering import (
    DRUM_RATE,
    RATE,
    Synth,
    drum_part,
    guitar_part,
    plain_part,
    play_strokes,
    play_tones,
)
from tfnmf import load_audio
from tfnmf.evaluation.transcriptions import notes_within, read_true_notes
from tfnmf.music import Note
from tfnmf.music.notes import as_pitch
from tfnmf.transcription.hits import DRUMS

_FOLDERS = {
    "piano": "piano",
    "ensemble": None,
    "guitar": "guitar",
    "solo": "solo",
    "voice": "solo",
    "drums": "drums",
    "drums_mix": "drums",
}
_GUITARS, _KITS = (24, 25, 26, 25, 27), (0, 8, 16, 25, 32, 24)  # General MIDI programs
# Keyboards, mallets, organs, basses, strings, brass, winds and synthesizers, each with a low note.
_OTHERS = {4: 50, 6: 40, 11: 60, 16: 48, 19: 45, 21: 55, 32: 30, 33: 30, 40: 57, 42: 38, 46: 48}
_OTHERS |= {53: 55, 56: 56, 60: 45, 65: 52, 68: 60, 70: 36, 71: 52, 73: 62, 79: 64, 80: 48, 81: 40}
_LEFT_OUT = [drums for count in range(3) for drums in combinations(DRUMS, count)]


@dataclass(frozen=True)
class Take:
    """piece: what it shares with other takes, and is left out with. keys: a folder of them."""

    group: str
    name: str
    piece: str
    instrument: str | None
    audio: np.ndarray
    notes: Sequence[Note]
    keys: Path | None = None

    @property
    def rate(self) -> int:
        return DRUM_RATE if self.instrument == "drums" else RATE

    def cut(self, start: float, end: float) -> "Take":
        audio = self.audio[round(start * self.rate) : round(end * self.rate)]
        return replace(self, audio=audio, notes=notes_within(self.notes, start, end))


def real_takes(folder: Path) -> list[Take]:
    takes = []
    for group, instrument in _FOLDERS.items():
        for path in sorted((folder / group).glob("*.flac")):
            audio = load_audio(path, DRUM_RATE if instrument == "drums" else RATE)[0].mean(0)
            notes, name = read_true_notes(path.with_suffix(".csv")), path.stem
            # The parts of a trio are one piece, as are a guitar's solo and its accompaniment.
            piece = name if name.startswith("maps") else "_".join(name.split("_")[:2])
            own = "maps" if name.startswith("maps") else group
            takes.append(Take(own, name, piece, instrument, audio.numpy(), notes))
    return takes


def in_room(audio: np.ndarray, seconds: float, direct_db: float, seed: int) -> np.ndarray:
    """With a reverberation that decays by 60 dB in `seconds`, and faint noise."""
    random, time = np.random.default_rng(seed), np.arange(round(RATE * seconds)) / RATE
    response = random.standard_normal(len(time)) * 10 ** (-3 * time / seconds) * (time > 0.008)
    response *= 10 ** (-direct_db / 20) / np.linalg.norm(response)
    response[0] = 1
    heard = fftconvolve(audio, response)[: len(audio)]
    return (heard + 0.005 * heard.std() * random.standard_normal(len(heard))).astype(np.float32)


def in_rooms(takes: Sequence[Take], random: np.random.Generator) -> list[Take]:
    """Each in another room, where the echoes are about as loud as the direct sound."""
    rooms = [(random.uniform(0.6, 1.3), random.uniform(-3, 3), seed) for seed in range(len(takes))]
    return [
        replace(take, group="room", audio=in_room(take.audio, *room))
        for take, room in zip(takes, rooms, strict=True)
    ]


def more_notes(
    real: Sequence[Take], folder: Path, samples: Path, soundfont: Path
) -> Iterator[Take]:
    """MAPS in rooms and with its own keys; rendered guitars and other parts; single notes."""
    random, synth = np.random.default_rng(0), Synth(soundfont)
    maps = [take for take in real if take.group == "maps"]
    yield from in_rooms(maps, random)
    yield from (replace(take, group="keys", keys=folder / "isolated") for take in maps)
    for seed, program in enumerate(2 * _GUITARS):
        notes = guitar_part(random, picked=seed % 3 == 0)
        audio = in_room(synth.play(notes, program, 16, RATE), 0.3, 8, seed)
        yield Take("rendered guitar", str(seed), f"guitar {program}", "guitar", audio, notes)
    for seed, (program, lowest) in enumerate(_OTHERS.items()):
        notes = plain_part(random, 1 + seed % 3 * (lowest > 38), lowest, 10)
        audio = synth.play(notes, program, 10, RATE)
        yield Take("rendered parts", str(program), f"program {program}", None, audio, notes)
    for seed, (partials, decay) in enumerate(product((1, 3, 8, 30), (0, 1, 3))):
        notes = plain_part(random, (1, 3, 2, 3)[seed % 4], 40 + 5 * (seed % 5), 8)
        audio = play_tones(notes, partials, decay, 8)
        yield Take("rendered parts", f"tones {seed}", f"tones {seed}", None, audio, notes)
    for seed, path in enumerate(sorted(samples.glob("notes/*/*.flac"))):
        audio = load_audio(path, RATE)[0].mean(0).numpy()[: RATE * (1, 3, 6)[seed % 3] // 2]
        start, player = np.argmax(abs(audio) > 0.05 * abs(audio).max()) / RATE, path.parent.name
        notes = [Note(as_pitch(path.stem.split("_")[-1]), start, len(audio) / RATE)]
        kind = {"guit": "guitar", "pian": "piano", "harp": None}.get(player[:4], "solo")
        yield Take("single notes", path.stem, player, kind, audio, notes)


def more_hits(real: Sequence[Take], samples: Path, soundfont: Path) -> Iterator[Take]:
    """The drums retuned and under other songs; the songs without them; clips; rendered kits."""
    random, synth = np.random.default_rng(0), Synth(soundfont)
    alone, mixes = ([take for take in real if take.group == x] for x in ("drums", "drums_mix"))
    backings = []
    for drums, mix in zip(alone, mixes, strict=True):
        scale = mix.audio @ drums.audio / (drums.audio @ drums.audio)
        backings.append(mix.audio - scale * drums.audio)
        yield replace(mix, group="no drums", audio=backings[-1], notes=[])

    def altered(audio: np.ndarray, backing: int | None, most_db: float) -> np.ndarray:
        spectrum = np.fft.rfft(audio, 2**21)
        octaves = np.log2(1 + np.linspace(0, 400, len(spectrum)))
        gains = 10 ** (np.interp(octaves, np.arange(10), random.normal(0, 4, 10)) / 20)
        audio = np.fft.irfft(spectrum * gains)[: len(audio)]
        if backing is not None:
            other = np.resize(np.roll(backings[backing % len(backings)], 12345), len(audio))
            audio += other * audio.std() / other.std() * 10 ** (random.uniform(0, most_db) / 20)
        return audio.astype(np.float32)

    for index, take in enumerate(alone):
        for backing in (index + 3, index + 6, None):
            speed = 2 ** random.uniform(-0.25, 0.25)
            audio = altered(soxr.resample(take.audio, DRUM_RATE * speed, DRUM_RATE), backing, 14)
            notes = [replace(x, start=x.start / speed, end=x.end / speed) for x in take.notes]
            yield replace(take, group="altered drums", audio=audio, notes=notes)
        for start in random.uniform(0, 10, 4):
            yield replace(take.cut(start, start + random.uniform(0.5, 3)), group="drum clips")
    for index in range(56):
        notes = drum_part(random, _LEFT_OUT[index % len(_LEFT_OUT)] if index < 42 else ())
        kit = _KITS[index % len(_KITS)]
        audio = altered(synth.play(notes, kit, 12, DRUM_RATE), None if index < 35 else index, 8)
        yield Take("rendered drums", str(index), f"kit {kit}", "drums", audio, notes)
    for index in range(28):
        notes, strokes = drum_part(random, _LEFT_OUT[index % len(_LEFT_OUT)]), {}
        for drum, gain in zip(
            DRUMS, (1, random.uniform(0.5, 1), random.uniform(0.1, 1)), strict=True
        ):
            paths = sorted(samples.glob(f"drums/{drum}*.flac"))
            path = paths[index % 4 == 3] if drum == "hihat" else paths[random.integers(len(paths))]
            rate = round(DRUM_RATE * random.uniform(0.85, 1.2))
            strokes[drum] = gain * load_audio(path, rate)[0].mean(0).numpy()
        audio = altered(play_strokes(notes, strokes, 12), None, 0)
        yield Take("rendered drums", f"strokes {index}", "recorded kit", "drums", audio, notes)
