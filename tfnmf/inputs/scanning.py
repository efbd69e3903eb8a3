"""The recordings in a folder, and those that match a pattern."""

import glob
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from tfnmf.audio.formats import is_audio, named_like_audio
from tfnmf.errors import InputError
from tfnmf.inputs.hidden import is_hidden, may_be_wanted, warn_of_hidden
from tfnmf.inputs.listing import absolute
from tfnmf.inputs.readers import named_like_archive, named_like_list
from tfnmf.inputs.source import FACTORS_SUFFIX

_RANGE = re.compile(r"\{(\d{1,9})\.\.(\d{1,9})\}")


def scan(folder: str, excluded: set[str]) -> list[str]:
    """The audio files below a folder or, if it has none, its archives."""
    hidden: list[str] = []
    files = list(_walk(folder, excluded, set(), hidden))
    warn_of_hidden(folder, hidden)
    return _loose_or_archives(files, folder)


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


def _walk(folder: str, excluded: set[str], above: set[str], hidden: list[str]) -> Iterator[str]:
    above = above | {os.path.realpath(folder)}
    try:
        with os.scandir(folder) as entries:
            found = sorted((entry.name, _is_folder(entry)) for entry in entries)
    except OSError as error:
        raise InputError(f"the folder {folder} cannot be read ({error.strerror})") from None
    prefix = os.path.join(folder, "")
    for name, is_folder in found:
        path = prefix + name
        if is_hidden(name) or name == "lost+found":
            hidden += [path] * may_be_wanted(name, is_folder=is_folder)
        elif not is_folder:
            if is_audio(path) or named_like_archive(name):
                yield path
        elif os.path.realpath(path) not in excluded | above and not _holds_stems(path):
            yield from _walk(path, excluded, above, hidden)


def _is_folder(entry: os.DirEntry[str]) -> bool:
    """A folder's listing already says so, except of a link."""
    return os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()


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
    hidden: list[str] = []
    found = list(_glob(str(root), whole.relative_to(literal).parts, frozenset(), hidden))
    warn_of_hidden(pattern, list(dict.fromkeys(hidden)))
    # Links may give several ways to a file; keep the shortest.
    paths = [absolute(match) for match in sorted(found, key=len, reverse=True)]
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


def _glob(
    folder: str, parts: Sequence[str], above: frozenset[str], hidden: list[str]
) -> Iterator[str]:
    """As `glob.glob`, to which every name that starts with a dot is hidden."""
    if not parts:
        yield folder
        return
    part, rest = parts[0], parts[1:]
    is_recursive = part == "**"
    if is_recursive:
        if (real := os.path.realpath(folder)) in above:
            return
        above |= {real}
        yield from _glob(folder, rest, above, hidden)
    for name in glob.glob("*" if is_recursive else part, root_dir=folder, include_hidden=True):
        path = os.path.join(folder, name)
        is_folder = (is_recursive or bool(rest)) and os.path.isdir(path)
        if rest and not is_folder:
            continue
        if name.startswith(".") and is_hidden(name) and not part.startswith("."):
            hidden += [path] * may_be_wanted(name, is_folder=is_folder)
        else:
            yield from _glob(path, parts if is_recursive and is_folder else rest, above, hidden)


def expand_ranges(pattern: str) -> Iterator[str]:
    """WebDataset's way to name shards: `shard-{000..011}.tar`."""
    if (found := _RANGE.search(pattern)) is None:
        yield pattern
        return
    for number in range(int(found[1]), int(found[2]) + 1):
        digits = str(number).zfill(len(found[1]))
        yield from expand_ranges(pattern[: found.start()] + digits + pattern[found.end() :])
