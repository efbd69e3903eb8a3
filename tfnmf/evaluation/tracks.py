"""Datasets with a folder for each track, holding its stems and perhaps their mixture."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path

import torch
from torch import Tensor

from tfnmf.audio import AudioFile
from tfnmf.audio.formats import is_audio
from tfnmf.errors import InputError
from tfnmf.evaluation.mixtures import MIXTURE, audio_files, subfolders

_SILENCE = 1e-10  # of the mixture's energy
_UNEXPLAINED = 0.01  # likewise
_LAYOUT = "expected a folder for each track, with a file for each stem and perhaps mixture.wav"


@dataclass(frozen=True, eq=False)
class Track:
    """A mixture [channels, samples] with its true stems, each of the same shape."""

    mixture: Tensor
    stems: Mapping[str, Tensor]
    sample_rate: int
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Track":
        """Read a track's folder. Without a mixture, the stems' sum stands for it."""
        paths: dict[str, Path] = {}
        for path in audio_files(Path(folder).expanduser()):
            name = MIXTURE if path.stem.lower() == MIXTURE else path.stem
            if (other := paths.setdefault(name, path)) != path:
                raise InputError(f"{other.name} and {path.name} are both {name!r}; remove one")
        if len(names := paths.keys() - {MIXTURE}) < 2:
            raise InputError(f"scoring needs two stems or more, and it has {len(names)}; {_LAYOUT}")
        stems, rate, warnings = _read_alike(paths)
        mixture = stems.pop(MIXTURE, None)
        total = torch.stack(list(stems.values())).sum(0)
        mixture = total if mixture is None else mixture
        if not (energy := _energy(mixture)):
            raise InputError("the mixture is silent")
        if (unexplained := _energy(mixture - total) / energy) > _UNEXPLAINED:
            warnings.append(
                f"the stems do not sum to the mixture (they miss it by {unexplained:.0%} of its "
                "energy), so the scores are too low; check for a missing, extra or shifted stem"
            )
        silent = [name for name, stem in stems.items() if _energy(stem) <= _SILENCE * energy]
        verb = "are" if len(silent) > 1 else "is"
        told = f"{' and '.join(paths[name].name for name in silent)} {verb} silent"
        if len(stems) - len(silent) < 2:
            raise InputError(f"{told}, which leaves nothing to separate; remove this track")
        if silent:
            warnings.append(f"{told} and not scored")
        return cls(mixture, {k: v for k, v in stems.items() if k not in silent}, rate, warnings)


def _energy(audio: Tensor) -> float:
    return float(torch.linalg.vector_norm(audio, dtype=torch.float64)) ** 2


def _read_alike(paths: Mapping[str, Path]) -> tuple[dict[str, Tensor], int, list[str]]:
    """The recordings by name, their common rate, and any warnings from decoding."""
    audio, shapes, warnings = {}, {}, []
    for name, path in paths.items():
        try:
            file = AudioFile(path)
            audio[name] = file.read()
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None
        shapes[path.name] = (file.sample_rate, *audio[name].shape)
        warnings += [f"{path.name}: {file.warning}"] if file.warning else []
    (first, expected), *others = shapes.items()
    for name, shape in others:
        for unit, ours, theirs in zip(("Hz", "channels", "samples"), expected, shape, strict=True):
            if ours != theirs:
                raise InputError(
                    f"{name} has {theirs} {unit} but {first} has {ours}; "
                    "export a track's files with the same rate, channels and length"
                )
    return audio, expected[0], warnings


def find_tracks(dataset: str | os.PathLike[str], skip: Path | None = None) -> list[Path]:
    """The innermost folders with recordings under `dataset`, which may be a track itself."""
    root = Path(dataset).expanduser()
    if not root.is_dir():
        raise InputError(f"{root} {'is a file' if root.exists() else 'does not exist'}; {_LAYOUT}")
    seen = {skip.resolve()} - {root.resolve()} if skip else set()
    if not (tracks := list(_walk(root, seen))):
        raise InputError(f"{root} holds no recordings; {_LAYOUT}")
    return tracks


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    if folder.resolve() in seen:  # A link may lead back up.
        return
    seen.add(folder.resolve())
    files = audio_files(folder)
    if any(path.stem.lower() == MIXTURE for path in files):
        yield folder
    elif inner := [track for sub in subfolders(folder) for track in _walk(sub, seen)]:
        yield from inner
    elif files:
        yield folder


def find_score(folder: Path, name: bool | str) -> Path:
    """A track's own score: the file of this name or pattern, which for True is `score.*`."""
    pattern = "score.*" if name is True else str(name)
    files = sorted(x for x in folder.iterdir() if x.is_file() and not is_audio(x))
    found = [x for x in files if x.name == pattern] or [
        x for x in files if fnmatch(x.name.lower(), pattern.lower())
    ]
    if not found:
        raise InputError(f"it has no score named {pattern}")
    if len(found) > 1:
        names = " and ".join(x.name for x in found)
        raise InputError(f"it has the scores {names}; choose one, as in score={found[0].name}")
    return found[0]
