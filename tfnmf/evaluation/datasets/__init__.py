"""A module for each way in which datasets lay out their tracks. The first that fits is used.

A track is known by a path: its folder, or its one file, or its mixture's.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from tfnmf.errors import InputError
from tfnmf.evaluation.datasets import musdb, slakh, source_folders, track_folders
from tfnmf.evaluation.datasets.files import TrackFiles
from tfnmf.evaluation.mixtures import audio_files, subfolders

EXPECTED = "expected a folder for each track, with a file for each stem and perhaps mixture.wav"


class Layout(Protocol):
    def tracks(self, folder: Path) -> dict[Path, Path]:
        """The tracks that this folder is or holds, each with the path that it is called by."""

    def files(self, track: Path) -> TrackFiles | None:
        """None for a track that is not laid out in this way."""


LAYOUTS: tuple[Layout, ...] = (musdb, slakh, source_folders, track_folders)


def track_files(track: Path) -> TrackFiles:
    if not track.exists():
        raise InputError(f"{track} does not exist; {EXPECTED}")
    if (files := next(filter(None, (layout.files(track) for layout in LAYOUTS)), None)) is None:
        raise InputError(f"{track} is a file; {EXPECTED}")
    return files


def find_tracks(dataset: str | os.PathLike[str], skip: Path | None = None) -> list[Path]:
    """The tracks under `dataset`, which may be a track itself."""
    return list(named_tracks(Path(dataset).expanduser(), skip))


def named_tracks(root: Path, skip: Path | None = None) -> dict[Path, Path]:
    if not root.is_dir():
        track_files(root)
        return {root: root}
    seen = {skip.resolve()} - {root.resolve()} if skip else set()
    if not (tracks := dict(_walk(root, seen))):
        raise InputError(f"{root} holds no recordings; {EXPECTED}")
    return tracks


def _walk(folder: Path, seen: set[Path]) -> Iterator[tuple[Path, Path]]:
    if folder.resolve() in seen:  # A link may lead back up.
        return
    seen.add(folder.resolve())
    found = next(filter(None, (layout.tracks(folder) for layout in LAYOUTS)), {})
    yield from found.items()
    # Songs in files of their own may have more of their kind in folders beside them.
    if all(track.is_file() and track.parent == folder for track in found):
        inner = [track for sub in subfolders(folder) for track in _walk(sub, seen)]
        if inner or found:
            yield from inner
        elif audio_files(folder):  # Stems without a mixture are a track only if innermost.
            yield folder, folder
