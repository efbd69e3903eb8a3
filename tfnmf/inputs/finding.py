"""From files, folders, globs and manifests to audio files, each with its own output name."""

import difflib
import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from tfnmf.audio.formats import is_audio, named_like_audio, starts_like_audio
from tfnmf.errors import InputError
from tfnmf.inputs.manifests import MANIFEST_SUFFIXES, absolute, read_manifest
from tfnmf.inputs.source import FACTORS_SUFFIX, Source, short_hash

PathLike = str | os.PathLike[str]
Inputs = PathLike | Iterable[PathLike]

# File systems take 255 bytes; the rest is room for a hash and the factor file's suffix.
_LONGEST_NAME = 230


def find_inputs(
    inputs: Inputs,
    *,
    exclude: Iterable[PathLike] = (),
    root: PathLike | None = None,
    start: float = 0.0,
    duration: float | None = None,
) -> list[Source]:
    """Every recording that the inputs name, once each. Scans stay out of `exclude`'s folders.

    `root` is where a list's relative paths start. `start` and `duration` cut every item.
    """
    if root is not None or start or duration is not None:
        raise InputError("root, start and duration are not read yet")
    listed = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if not listed:
        raise InputError("no input was given: name a file, a folder, a glob or a manifest")
    excluded = {os.path.realpath(folder) for folder in exclude}
    names: dict[str, str] = {}
    for item in [os.fspath(item) for item in listed]:
        found = list(_expand(item, excluded))
        if not found:
            raise InputError(f"no audio files were found in {item}")
        for path, name in found:
            names.setdefault(path, name)
    return _distinct([Source(path, _shortened(name)) for path, name in names.items()])


def _expand(item: str, excluded: set[str]) -> Iterator[tuple[str, str]]:
    if not os.path.lexists(item):
        item = os.path.expanduser(item)
    if os.path.lexists(item):
        yield from _existing(absolute(item), absolute(item), excluded)
    elif re.search(r"[*?[]", item) and (matches := _matches(item, excluded)):
        yield from matches
    elif re.search(r"[*?]", item):
        raise InputError(f"no audio files match {item}")
    else:
        raise InputError(f"{item!r} does not exist{_suggestion(item)}")


def _existing(path: Path, root: Path, excluded: set[str]) -> Iterator[tuple[str, str]]:
    """What an existing path holds. Names start below `root`, or at a lone file."""
    if os.path.isdir(path):
        for file in _scan(str(path), excluded, set()):
            yield file, _name(Path(file), root)
    elif path.suffix.lower() in MANIFEST_SUFFIXES and not starts_like_audio(str(path)):
        for entry in read_manifest(path):
            if os.path.isdir(entry):
                yield from _existing(entry, path.parent, excluded)
            else:
                yield str(entry), _name(entry, path.parent)
    else:
        yield str(path), _name(path, path.parent if path == root else root)


def _matches(pattern: str, excluded: set[str]) -> list[tuple[str, str]]:
    # The part of the pattern that exists is taken literally: folders have brackets too.
    whole = Path(pattern).absolute()
    literal = next(parent for parent in whole.parents if os.path.isdir(parent))
    root = absolute(literal)
    fences = tuple(
        folder + os.sep for folder in excluded if not root.resolve().is_relative_to(folder)
    )
    lists = whole.suffix.lower() in MANIFEST_SUFFIXES
    found: list[tuple[str, str]] = []
    matches = glob.glob(str(whole.relative_to(literal)), root_dir=root, recursive=True)
    # `**` follows links, even in circles; keep the shortest way to each file.
    paths = [absolute(root / match) for match in sorted(matches, key=len, reverse=True)]
    for path in sorted({(os.path.realpath(p.parent), p.name): p for p in paths}.values()):
        stems = _holds_stems(str(path)) or (path.parent != root and _holds_stems(str(path.parent)))
        if stems or (os.path.realpath(path) + os.sep).startswith(fences):
            continue
        if lists or is_audio(str(path)) or path.is_dir():
            found += _existing(path, root, excluded)
    return found


def _scan(folder: str, excluded: set[str], above: set[str]) -> Iterator[str]:
    above = above | {os.path.realpath(folder)}
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError as error:
        raise InputError(f"the folder {folder} cannot be read ({error.strerror})") from None
    for entry in entries:
        if entry.name.startswith(".") or entry.name in ("__MACOSX", "lost+found"):
            continue
        if not os.path.isdir(entry.path):
            if is_audio(entry.path):
                yield entry.path
        elif os.path.realpath(entry.path) not in excluded | above and not _holds_stems(entry.path):
            yield from _scan(entry.path, excluded, above)


def _holds_stems(folder: str) -> bool:
    """Whether an earlier run of `separate` wrote this folder."""
    return (
        named_like_audio(folder)
        and os.path.isdir(folder)
        and os.path.exists(folder + FACTORS_SUFFIX)
    )


def _name(path: Path, root: Path) -> str:
    """The path under `root`; for a file elsewhere, its whole path without the leading slash."""
    inside = path.parts[: len(root.parts)] == root.parts and path != root
    return "/".join(path.parts[len(root.parts) if inside else 1 :])


def _shortened(name: str) -> str:
    return "/".join(
        part if len(os.fsencode(part)) <= _LONGEST_NAME else f"{part[:50]}~{short_hash(part)}"
        for part in name.split("/")
    )


def _distinct(sources: list[Source]) -> list[Source]:
    """Files that would share a name keep as many of their folders as tell them apart."""
    namesakes = defaultdict(list)
    for source in sources:
        namesakes[source.name.casefold()].append(source.path)
    roots = {
        name: Path(os.path.commonpath([os.path.dirname(path) for path in paths]))
        for name, paths in namesakes.items()
        if len({path.casefold() for path in paths}) > 1
    }
    taken: set[str] = set()
    distinct = []
    for source in sources:
        if root := roots.get(source.name.casefold()):
            source = replace(source, name=_shortened(_name(Path(source.path), root)))
        distinct.append(source.renamed() if source.name in taken else source)
        taken.add(source.name)
    return distinct


def _suggestion(item: str) -> str:
    folder, name = os.path.split(item)
    try:
        close = difflib.get_close_matches(name, os.listdir(folder or "."), 1, 0.8)
    except OSError:
        return ""
    return f"; did you mean {os.path.join(folder, close[0])!r}?" if close else ""
