"""The recordings in a folder, and those that match a pattern."""

import glob
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from tfnmf.audio.formats import is_audio, named_like_audio
from tfnmf.errors import InputError
from tfnmf.inputs.listing import absolute
from tfnmf.inputs.readers import named_like_archive, named_like_list
from tfnmf.inputs.readers.members import is_hidden
from tfnmf.inputs.source import FACTORS_SUFFIX

_RANGE = re.compile(r"\{(\d{1,9})\.\.(\d{1,9})\}")


def scan(folder: str, excluded: set[str]) -> list[str]:
    """The audio files below a folder or, if it has none, its archives."""
    return _loose_or_archives(list(_walk(folder, excluded, set())), folder)


def _loose_or_archives(files: list[str], where: str) -> list[str]:
    # An archive among recordings is mostly the download that they were unpacked from.
    loose = [file for file in files if not named_like_archive(file)]
    if loose and len(loose) < len(files):
        first = next(filter(named_like_archive, files))
        warnings.warn(
            f"{where} holds both audio files and archives, such as {first}: leaving out the "
            "archives, which are read if they are named as inputs",
            stacklevel=2,
        )
    return loose or files


def _walk(folder: str, excluded: set[str], above: set[str]) -> Iterator[str]:
    above = above | {os.path.realpath(folder)}
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError as error:
        raise InputError(f"the folder {folder} cannot be read ({error.strerror})") from None
    for entry in entries:
        if is_hidden(entry.name) or entry.name == "lost+found":
            continue
        if not os.path.isdir(entry.path):
            if is_audio(entry.path) or named_like_archive(entry.name):
                yield entry.path
        elif os.path.realpath(entry.path) not in excluded | above and not _holds_stems(entry.path):
            yield from _walk(entry.path, excluded, above)


def _holds_stems(folder: str) -> bool:
    """Whether an earlier run of `separate` wrote this folder."""
    if not (os.path.exists(folder + FACTORS_SUFFIX) and os.path.isdir(folder)):
        return False
    return named_like_audio(folder) or any((p / ".tfnmf").is_dir() for p in Path(folder).parents)


def matches(pattern: str, excluded: set[str]) -> tuple[list[str], str]:
    """The files and folders to read, and the pattern's fixed part."""
    # The part of the pattern that exists is taken literally: folders have brackets too.
    whole = Path(pattern).absolute()
    literal = next(parent for parent in whole.parents if os.path.isdir(parent))
    root = absolute(literal)
    found = glob.glob(str(whole.relative_to(literal)), root_dir=root, recursive=True)
    # `**` follows links, even in circles; keep the shortest way to each file.
    paths = [absolute(root / match) for match in sorted(found, key=len, reverse=True)]
    paths = sorted({(os.path.realpath(p.parent), p.name): p for p in paths}.values())

    lists = named_like_list(pattern)
    paths = [p for p in paths if lists or is_audio(p) or named_like_archive(p.name) or p.is_dir()]
    fences = tuple(x + os.sep for x in excluded if not root.resolve().is_relative_to(x))
    outside = [p for p in paths if not (os.path.realpath(p) + os.sep).startswith(fences)]
    if paths and not outside:
        raise InputError(f"all that matches {pattern} is in the output folder; choose another")
    files = [path for path in outside if not _holds_stems(str(path))]
    recordings = [p for p in files if p.parent == root or not _holds_stems(str(p.parent))]
    # A pattern that matches nothing but stems is meant for them.
    chosen = recordings or files or outside
    kept = set(_loose_or_archives([str(p) for p in chosen if not p.is_dir()], pattern))
    return [str(path) for path in chosen if str(path) in kept or path.is_dir()], str(root)


def expand_ranges(pattern: str) -> Iterator[str]:
    """WebDataset's way to name shards: `shard-{000..011}.tar`."""
    if (found := _RANGE.search(pattern)) is None:
        yield pattern
        return
    for number in range(int(found[1]), int(found[2]) + 1):
        digits = str(number).zfill(len(found[1]))
        yield from expand_ranges(pattern[: found.start()] + digits + pattern[found.end() :])
