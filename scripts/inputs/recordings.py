"""Single notes and phrases from a folder of recordings, and the papers' inputs made of them.

The folder holds notes/<instrument>/<instrument>_<pitch>.flac, drums/ and phrases/.
"""

from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from tfnmf import InputError, load_audio
from tfnmf.evaluation.mixtures import audio_files, load_note, note_sequence, subfolders

CHORDS = {
    "voice_male_aa": ("Cs4", "F4", "Gs4"),
    "voice_female_aa": ("A3", "Cs4", "Ds4"),
    "violin": ("C4", "E4", "G4"),
    "flute": ("C4", "E4", "A4"),
    "trumpet": ("C4", "Ds4", "G4"),
    "guitar": ("As3", "Cs4", "E4"),
    "piano": ("C4", "Ds4", "Fs4"),
    "cello": ("A3", "C4", "Ds4"),
}


def instruments(folder: Path) -> tuple[str, ...]:
    found = subfolders(folder / "notes") if (folder / "notes").is_dir() else []
    return tuple(sub.name for sub in found if audio_files(sub))


def pitch_of(path: Path) -> str:
    return path.stem.rpartition("_")[2]


def notes(folder: Path, instrument: str, pitches: Sequence[str], rate: int) -> list[Tensor]:
    """These notes. Where the folder lacks them, others stand in, and it prints which."""
    if not (names := instruments(folder)):
        raise InputError(f"{folder} has no recordings in notes/<instrument>/")
    alike = [name for name in names if name.startswith(instrument.partition("_")[0])]
    player = instrument if instrument in names else (*alike, *names)[0]
    paths = audio_files(folder / "notes" / player)
    exact = [path for pitch in pitches for path in paths if pitch_of(path) == pitch]
    chosen = list(dict.fromkeys(exact + paths))[: len(pitches)]
    if len(chosen) < len(pitches):
        raise InputError(f"notes/{player} needs {len(pitches)} notes or more")
    if player != instrument or chosen != exact:
        print(f"in place of {instrument} {' '.join(pitches)}:", *(path.name for path in chosen))
    return [load_note(path, rate) for path in chosen]


def phrase(folder: Path, name: str, rate: int) -> Tensor:
    """The first performance whose file's name starts with `name`, in mono."""
    phrases = folder / "phrases"
    for path in audio_files(phrases) if phrases.is_dir() else ():
        if path.name.startswith(name):
            return load_audio(path, rate)[0].mean(0)
    raise InputError(f"{phrases} has no recording whose name starts with {name}")


def chord(folder: Path, instrument: str, rate: int) -> Tensor:
    """Three notes alone, in pairs and together, as in the Markov paper: [3, samples]."""
    return note_sequence(notes(folder, instrument, CHORDS[instrument], rate), 1.5, rate)


def drones(folder: Path, rate: int) -> dict[str, Tensor]:
    """Two sounds with a moving resonance, like the ARMA paper's didgeridoo."""
    jaw_harp = phrase(folder, "jaw_harp", rate)[rate // 2 : int(3.8 * rate)]
    return {"didgeridoo": phrase(folder, "didgeridoo", rate), "jaw harp": jaw_harp}


def harpsichord(folder: Path, rate: int) -> Tensor:
    """Two notes alone and together, as in the ARMA paper."""
    return note_sequence(notes(folder, "harpsichord", ("E2", "G2"), rate), 2.3, rate).sum(0)
