"""A track of a dataset: its true stems and their mixture."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path

import torch
from torch import Tensor

from tfnmf.audio.formats import is_audio
from tfnmf.errors import InputError
from tfnmf.evaluation.datasets import EXPECTED, find_tracks, track_files
from tfnmf.evaluation.datasets.files import Part, TrackFiles
from tfnmf.evaluation.sums import USUAL_SUMS, find_sums

__all__ = ["Track", "find_score", "find_tracks", "scorable_files"]

MOST_STEMS = 100
_SILENCE = 1e-10  # of the mixture's energy


@dataclass(frozen=True, eq=False)
class Track:
    """A mixture [channels, samples] with its true stems, each of the same shape."""

    mixture: Tensor
    stems: Mapping[str, Tensor]
    sample_rate: int
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def load(
        cls,
        folder: str | os.PathLike[str],
        *,
        start: float = 0.0,
        duration: float | None = None,
        channels: Sequence[int] | None = None,
    ) -> "Track":
        """Read a track that `find_tracks` gave. Without a mixture, the stems' sum stands for it."""
        files = scorable_files(Path(folder).expanduser())
        audio, rate, warnings = _read_alike(files.parts, start, duration, channels or ())
        stems = dict(zip(files.stems, audio, strict=False))
        mixture = audio[-1] if files.mixture else _sum(stems)
        if not (energy := _energy(mixture)):
            raise InputError("the mixture is silent")

        silent = [name for name, stem in stems.items() if _energy(stem) <= _SILENCE * energy]
        verb = "are" if len(silent) > 1 else "is"
        told = f"{' and '.join(files.stems[name].label for name in silent)} {verb} silent"
        stems = {name: stem for name, stem in stems.items() if name not in silent}
        if len(stems) < 2:
            raise InputError(f"{told}, which leaves nothing to separate; remove this track")
        for name, parts in find_sums(stems).items():
            del stems[name]
            if not USUAL_SUMS.fullmatch(name):
                sum_of = " and ".join(files.stems[part].label for part in parts)
                warnings.append(
                    f"{files.stems[name].label} is the sum of {sum_of}, so not a source"
                )

        total = _sum(stems)
        mixture = mixture if files.mixture else total
        if (unexplained := _energy(mixture - total) / energy) > files.tolerance:
            warnings.append(
                f"the stems do not sum to the mixture (they miss it by {unexplained:.0%} of its "
                "energy), so the scores are too low; the cause may be a missing, extra or shifted "
                "stem, or lossy coding"
            )
        if silent:
            warnings.append(f"{told} and not scored")
        return cls(mixture, stems, rate, warnings)


def scorable_files(track: Path) -> TrackFiles:
    files = track_files(track)
    if (count := len(files.stems)) < 2:
        raise InputError(f"scoring needs two stems or more, and it has {count}; {EXPECTED}")
    if count > MOST_STEMS:
        raise InputError(f"it has {count} stems, and the most is {MOST_STEMS}; {EXPECTED}")
    return files


def _sum(stems: Mapping[str, Tensor]) -> Tensor:
    return torch.stack(list(stems.values())).sum(0)


def _energy(audio: Tensor) -> float:
    return float(torch.linalg.vector_norm(audio, dtype=torch.float64)) ** 2


def _read_alike(
    parts: Sequence[Part], start: float, duration: float | None, channels: Sequence[int]
) -> tuple[list[Tensor], int, list[str]]:
    """The recordings, their common rate, and any warnings from decoding."""
    audio, shapes, warnings = [], {}, []
    for part in parts:
        file = part.open(start, duration, channels)
        try:
            audio.append(file.read())
        except InputError as error:
            raise InputError(f"{part.label}: {error}") from None
        shapes[part.label] = (file.sample_rate, *audio[-1].shape)
        warnings += [f"{part.label}: {file.warning}"] if file.warning else []
    (first, expected), *others = shapes.items()
    for name, shape in others:
        for unit, ours, theirs in zip(("Hz", "channels", "samples"), expected, shape, strict=True):
            if ours != theirs:
                raise InputError(
                    f"{name} has {theirs} {unit} but {first} has {ours}; "
                    "export a track's files with the same rate, channels and length"
                )
    return audio, expected[0], warnings


def find_score(folder: Path, name: bool | str) -> Path:
    """A track's own score: the file of this name or pattern, which for True is `score.*`."""
    pattern = "score.*" if name is True else str(name)
    if not folder.is_dir():
        raise InputError("it has no folder of its own to hold a score")
    files = sorted(x for x in folder.iterdir() if x.is_file() and not is_audio(x))
    found = [x for x in files if x.name == pattern] or [
        x for x in files if fnmatch(x.name.lower(), pattern.lower())
    ]
    if not found:
        others = ", ".join(x.name for x in files[:5])
        hint = f"; score=NAME chooses among its files: {others}" if files else ""
        raise InputError(f"it has no score named {pattern}{hint}")
    if len(found) > 1:
        names = " and ".join(x.name for x in found)
        raise InputError(f"it has the scores {names}; choose one, as in score={found[0].name}")
    return found[0]
