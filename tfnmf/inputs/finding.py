"""From files, folders, globs, lists and archives to items, each with its own output name."""

import difflib
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from tfnmf.audio.decoding import check_excerpt
from tfnmf.errors import InputError
from tfnmf.inputs.entry import Entry
from tfnmf.inputs.listing import MOST_ITEMS, absolute, too_many
from tfnmf.inputs.manifests import read_contents
from tfnmf.inputs.naming import item_name, name_under, part_of, tell_apart
from tfnmf.inputs.readers import named_like_archive, named_like_list
from tfnmf.inputs.scanning import expand_ranges, matches, scan
from tfnmf.inputs.source import FACTORS_SUFFIX, Source

__all__ = ["FACTORS_SUFFIX", "Inputs", "PathLike", "Source", "find_inputs"]

PathLike = str | os.PathLike[str]
Inputs = PathLike | Iterable[PathLike]
# An entry, and the folders below which its file's name starts.
_Found = Iterator[tuple[Entry, Sequence[str]]]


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
    check_excerpt(start, duration)
    listed = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if not listed:
        raise InputError("no input was given: name a file, a folder, a glob or a manifest")
    finder = _Finder({os.path.realpath(folder) for folder in exclude}, _root(root))
    entries: list[Entry] = []
    names: dict[str, str] = {}
    for item in [os.fspath(item) for item in listed]:
        before = len(entries)
        for entry, folders in finder.expand(item):
            entries.append(entry)
            if entry.path not in names:
                names[entry.path] = name_under(entry.path, folders)
            if len(entries) > MOST_ITEMS:
                raise too_many("the input")
        if len(entries) == before:
            raise InputError(f"no audio files were found in {item}{_lists_in(item)}")
    tell_apart(names)
    sources = _sources(entries, names)
    return [_cut(x, start, duration) for x in sources] if start or duration else list(sources)


def _root(root: PathLike | None) -> str | None:
    if root is None:
        return None
    folder = os.fspath(root) if os.path.isdir(root) else os.path.expanduser(root)
    if not os.path.isdir(folder):
        raise InputError(f"root must be a folder, and {folder!r} is not{_suggestion(folder)}")
    return str(absolute(folder))


@dataclass
class _Finder:
    excluded: set[str]
    root: str | None

    def expand(self, item: str) -> _Found:
        if not os.path.lexists(item):
            item = os.path.expanduser(item)
        if os.path.lexists(item):
            path = str(absolute(item))
            yield from self._expand_path(path, [path, os.path.dirname(path)])
        elif next(expand_ranges(item), item) != item:
            for one in expand_ranges(item):
                yield from self.expand(one)
        elif re.search(r"[*?[]", item) and (found := matches(item, self.excluded))[0]:
            for path in found[0]:
                yield from self._expand_path(path, [found[1]])
        elif re.search(r"[*?]", item):
            raise InputError(f"no audio files match {item}")
        else:
            raise InputError(f"{item!r} does not exist{_suggestion(item)}")

    def _expand_path(self, path: str, folders: Sequence[str]) -> _Found:
        """What a path holds that the user named."""
        if os.path.isdir(path) or (contents := read_contents(path, self.root)) is None:
            yield from self._expand_entry(Entry(path), folders)
            return
        for entry in contents.entries:
            own = entry.path == path
            yield from self._expand_entry(entry, folders if own else contents.folders)

    def _expand_entry(self, entry: Entry, folders: Sequence[str]) -> _Found:
        """A list may name folders and archives, but not other lists."""
        if entry.member or entry.problem:
            yield entry, folders
        elif os.path.isdir(entry.path):
            for file in scan(entry.path, self.excluded):
                yield from self._file(replace(entry, path=file), folders)
        else:
            yield from self._file(entry, folders)

    def _file(self, entry: Entry, folders: Sequence[str]) -> _Found:
        try:
            contents = named_like_archive(entry.path) and read_contents(entry.path, self.root)
        except InputError as error:  # One bad shard does not stop the others.
            contents, entry.problem = None, str(error).removeprefix(entry.path).lstrip(" :")
        if not contents:
            yield entry, folders
            return
        for inner in contents.entries:
            inner.columns = {**entry.columns, **inner.columns} if entry.columns else inner.columns
            yield inner, folders


def _sources(entries: list[Entry], names: dict[str, str]) -> Iterator[Source]:
    known: dict[tuple[str, str], Entry] = {}
    taken: set[str] = set()
    repeated = []
    for entry in entries:
        first = known.setdefault((entry.path, part := part_of(entry)), entry)
        if entry.rounding and first.rounding and entry.duration != first.duration:
            entry.rounding = 0.0  # Two lengths of one file are two segments.
            first = known.setdefault((entry.path, part := part_of(entry)), entry)
        if first is not entry:
            repeated += [entry.path] if entry.columns and entry.columns != first.columns else []
            continue
        name, rounding = item_name(names[entry.path], entry), entry.duration and entry.rounding
        source = Source(
            *(entry.path, name, entry.start, entry.duration, part, entry.columns),
            *(rounding, entry.channels, entry.member, entry.problem),
        )
        yield source.with_unique_name() if name in taken else source
        taken.add(name)
    if repeated:
        warnings.warn(
            f"{len(repeated):,} of the rows repeat a recording with other columns, as for "
            f"{repeated[0]}: each recording is used once, with its first row",
            stacklevel=3,
        )


def _cut(source: Source, start: float, duration: float | None) -> Source:
    """`start` counts from the beginning of a segment, and `duration` stays within it."""
    left = None if source.duration is None else source.duration - start
    if left is not None and left <= 0:
        problem = f"the start, {start:g} s, is past its end at {source.duration:.2f} s"
        return replace(source, problem=source.problem or problem)
    if duration is not None and (left is None or duration < left):
        return replace(source, start=source.start + start, duration=duration, rounding=None)
    return replace(source, start=source.start + start, duration=left)


def _lists_in(item: str) -> str:
    lists = sorted(filter(named_like_list, os.listdir(item))) if os.path.isdir(item) else []
    return f"; to read a list in it, name that: {', '.join(lists[:5])}" if lists else ""


def _suggestion(item: str) -> str:
    folder, name = os.path.split(item)
    try:
        close = difflib.get_close_matches(name, os.listdir(folder or "."), 1, 0.8)
    except OSError:
        return ""
    return f"; did you mean {os.path.join(folder, close[0])!r}?" if close else ""
