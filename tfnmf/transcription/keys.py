"""Templates from recordings of an instrument's own keys."""

import os
import re
import warnings
import zlib
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from tfnmf.audio import AudioFile
from tfnmf.errors import InputError
from tfnmf.files import digest
from tfnmf.inputs import find_inputs
from tfnmf.music.notes import as_pitch
from tfnmf.transcription.bands import NOTE_BANDS
from tfnmf.transcription.frames import pad_front
from tfnmf.transcription.sections import cut_sections
from tfnmf.transcription.templates import COMPRESSION, PITCHES, hz_of, unit_sum

_NOTE_NAME = re.compile(r"(?<![a-z])[a-g][#s♯b♭]?\d(?!\d)", re.IGNORECASE)
_FRAMES = 12  # after the attack
_EXAMPLES = "such as C4.wav, piano_F#3.flac or 060.wav"


@dataclass(frozen=True)
class Keys:
    """templates: by MIDI number. digest: of the recordings that they were learnt from."""

    templates: dict[int, np.ndarray]
    folder: str
    digest: str


def pitch_in_name(name: str) -> int | None:
    """The first note name in a file's name or, failing that, the first number of a key."""
    words = [word.lower() for word in _NOTE_NAME.findall(name)] + re.findall(r"\d+", name)
    return next((int(pitch) for pitch in map(as_pitch, words) if pitch in PITCHES), None)


def learn_keys(folder: str | os.PathLike[str]) -> Keys:
    """Several recordings of one key are averaged."""
    if not isinstance(folder, str | os.PathLike):
        raise InputError(
            f"dictionary is a folder of recordings named by pitch, not a {type(folder).__name__}"
        )
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise InputError(
            f"the dictionary {folder} is not a folder. For transcription it is a folder with a "
            f"recording of each key, named by pitch, {_EXAMPLES}"
        )
    paths = [Path(source.path) for source in find_inputs([folder])]
    pitches = {path: pitch_in_name(path.stem) for path in paths}
    if not any(pitches.values()):
        raise InputError(f"no recording in {folder} is named by a pitch from A0 to C8, {_EXAMPLES}")
    spectra, unused = defaultdict(list), []
    for path, pitch in pitches.items():
        if pitch and (spectrum := _attack_spectrum(path)).any():
            spectra[pitch].append(unit_sum(spectrum))
        else:
            unused.append(path.name)
    if not spectra:
        raise InputError(f"the recordings in {folder} are silent")
    if unused:
        warnings.warn(
            f"{len(unused)} of the recordings in {folder} are silent or not named by a pitch from "
            f"A0 to C8, and are left out: {', '.join(unused[:5])}",
            stacklevel=2,
        )
    keys = {pitch: unit_sum(np.sum(x, 0) ** COMPRESSION) for pitch, x in sorted(spectra.items())}
    _check_octave(keys, folder)
    checksums = sorted((x, zlib.crc32(path.read_bytes())) for path, x in pitches.items() if x)
    return Keys(keys, os.path.abspath(folder), digest({"keys": checksums}))


def _attack_spectrum(path: Path) -> np.ndarray:
    """What the sharpest attack adds to the noise before it."""
    blocks = AudioFile(path).blocks(NOTE_BANDS.rate)
    V = pad_front(next(cut_sections(blocks, NOTE_BANDS, torch.device("cpu"))).V.numpy(), 6)
    level = V.sum(0)
    attack = 1 + int(np.argmax(level[2:] - level[:-2]))
    return np.maximum(0, V[:, attack + 1 :][:, :_FRAMES] - V[:, [max(0, attack - 5)]]).sum(1)


def _check_octave(keys: dict[int, np.ndarray], folder: Path) -> None:
    """Many sample libraries call middle C "C3". Their keys then have no odd partials."""

    def share_at(pitch: int, partials: tuple[float, float]) -> float:
        bands = abs(NOTE_BANDS.hz[:, None] - hz_of(np.array([pitch])) * partials).argmin(0)
        return float(keys[pitch][bands].sum())

    middle = [pitch for pitch in keys if 45 <= pitch <= 84]
    # If the names are wrong, the first of these sets of partials outweighs the second.
    signs = {"above": ((2.0, 4.0), (1, 3), 5.0), "below": ((0.5, 1.5), (1, 2), 0.5)}
    for direction, (wrong, right, ratio) in signs.items():
        votes = [share_at(x, wrong) > ratio * share_at(x, right) for x in middle]
        if 2 * sum(votes) > len(votes):
            warnings.warn(
                f"the recordings in {folder} seem to sound an octave {direction} their names. "
                "Middle C is C4, or 60",
                stacklevel=3,
            )
            return
