"""From files, folders, globs, lists and archives to items, each with its own output name."""

import difflib
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice

from tfnmf.audio.decoding import check_excerpt
from tfnmf.audio.formats import named_like_audio
from tfnmf.errors import InputError
from tfnmf.inputs.entry import Entry
from tfnmf.inputs.joining import MOST_JOINED, channel_list, natural_order
from tfnmf.inputs.listing import absolute
from tfnmf.inputs.manifests import Contents, read_contents
from tfnmf.inputs.naming import name_start
from tfnmf.inputs.readers import named_like_archive, named_like_list
from tfnmf.inputs.scanning import expand_ranges, matches, scan
from tfnmf.inputs.source import Source
from tfnmf.inputs.source_list import SourceList
from tfnmf.tables import long_cells

PathLike = str | os.PathLike[str]
Inputs = PathLike | Iterable[PathLike]
# An entry, and the place in its path where its name starts.
_Found = Iterator[tuple[Entry, int]]


def find_inputs(
    inputs: Inputs,
    *,
    exclude: Iterable[PathLike] = (),
    root: PathLike | None = None,
    start: float = 0.0,
    duration: float | None = None,
    channels: int | Iterable[int] | None = None,
    join: bool = False,
) -> SourceList:
    """Every recording that the inputs name, once each. Scans stay out of `exclude`'s folders.

    `root` is where a list's relative paths start. `start`, `duration` and `channels` cut every
    item. With `join`, the files are one recording's channels, and so are those in a list's row.
    """
    check_excerpt(start, duration)
    cut = partial(_cut, start=start, duration=duration, channels=channel_list(channels))
    if not isinstance(join, bool | None):
        raise InputError(f"join is true or false, not {join!r}")
    listed = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    if not (items := [os.fspath(item) for item in listed]):
        raise InputError("no input was given: name a file, a folder, a glob or a manifest")
    finder = _Finder({os.path.realpath(folder) for folder in exclude}, _root(root), bool(join))
    with long_cells():
        return SourceList(finder.join_all(items) if join else finder.expand_all(items), cut)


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
    join: bool
    has_read_a_list: bool = False

    def expand_all(self, items: Iterable[str]) -> _Found:
        for item in items:
            found = self.expand(item)
            if (first := next(found, None)) is None:
                raise InputError(f"no audio files were found in {item}{_lists_in(item)}")
            yield first
            yield from found

    def join_all(self, items: Iterable[str]) -> _Found:
        """The rows of the lists, and one entry for all other files."""
        files: list[tuple[Entry, int]] = []
        for item in items:
            self.has_read_a_list = False
            found = self.expand_all([item])
            first = list(islice(found, MOST_JOINED + 1))
            if not self.has_read_a_list:
                files += sorted(first, key=lambda pair: natural_order(pair[0].path))
                continue
            examples: dict[int, str] = {}
            for entry, start in chain(first, found):
                if not entry.problem:
                    examples.setdefault(1 + len(entry.others), entry.path)
                yield entry, start
            _check_file_counts(item, examples)
        if files:
            yield _join([entry for entry, _ in files]), files[0][1]

    def expand(self, item: str) -> _Found:
        if not os.path.lexists(item):
            item = os.path.expanduser(item)
        if os.path.lexists(item):
            path = str(absolute(item))
            yield from self._expand_path(path, _prefixes([path, os.path.dirname(path)]))
        elif next(expand_ranges(item), item) != item:
            for one in expand_ranges(item):
                yield from self.expand(one)
        elif re.search(r"[*?[]", item) and (found := matches(item, self.excluded))[0]:
            for path in found[0]:
                yield from self._expand_path(path, _prefixes([found[1]]))
        elif re.search(r"[*?]", item):
            raise InputError(f"no audio files match {item}")
        else:
            raise InputError(f"{item!r} does not exist{_suggestion(item)}")

    def _expand_path(self, path: str, prefixes: Sequence[str]) -> _Found:
        """What a path holds that the user named."""
        if os.path.isdir(path) or (contents := read_contents(path, self.root, self.join)) is None:
            yield from self._expand_entry(Entry(path), prefixes)
            return
        self.has_read_a_list = True
        listed, trusts_suffixes = _prefixes(contents.folders), _trusts_suffixes(contents)
        first = listed[0]
        audio_suffixes: tuple[str, ...] = ()
        for entry in contents.entries:
            file = entry.path
            if file.endswith(audio_suffixes) and file != path:
                yield entry, len(first) if file.startswith(first) else name_start(file, listed)
                continue
            if trusts_suffixes and file != path and named_like_audio(file):
                audio_suffixes += (file[file.rindex(".") :],)
            yield from self._expand_entry(entry, prefixes if file == path else listed)

    def _expand_entry(self, entry: Entry, prefixes: Sequence[str]) -> _Found:
        """A list may name folders and archives, but not other lists."""
        if entry.member or entry.problem or entry.others:
            yield entry, name_start(entry.path, prefixes)
        elif os.path.isdir(entry.path):
            for file in scan(entry.path, self.excluded):
                yield from self._expand_file(replace(entry, path=file), prefixes)
        else:
            yield from self._expand_file(entry, prefixes)

    def _expand_file(self, entry: Entry, prefixes: Sequence[str]) -> _Found:
        inner = [entry]
        try:
            if named_like_archive(entry.path) and (found := read_contents(entry.path, self.root)):
                inner = [replace(x, columns={**entry.columns, **x.columns}) for x in found.entries]
        except InputError as error:  # One bad shard does not stop the others.
            entry.problem = str(error).removeprefix(entry.path).lstrip(" :")
        return ((x, name_start(x.path, prefixes)) for x in inner)


def _prefixes(folders: Iterable[str]) -> list[str]:
    return [os.path.join(folder, "") for folder in folders]


def _trusts_suffixes(contents: Contents) -> bool:
    """Whether a row that is named like audio can be taken for a file, without asking the disk."""
    paths = (entry.path for entry in contents.sample if named_like_audio(entry.path))
    return contents.is_long and not any(map(os.path.isdir, paths))


def _check_file_counts(item: str, examples: dict[int, str]) -> None:
    """`examples` has, for each number of files in a row of this list, such a row's first."""
    if set(examples) == {1}:
        raise InputError(
            f"no row of {item} names several files, so join=true has nothing to join. "
            "Put a recording's files in one row, or on the command line"
        )
    if len(examples) > 1:
        fewest, most = min(examples), max(examples)
        warnings.warn(
            f"the rows of {item} differ in their number of files: that of {examples[fewest]} has "
            f"{fewest}, and that of {examples[most]} has {most}",
            stacklevel=2,
        )


def _join(entries: list[Entry]) -> Entry:
    first, *others = paths = [entry.path for entry in entries]
    if len(paths) > MOST_JOINED:
        raise InputError(
            f"join=true makes one recording of all the files, and takes at most {MOST_JOINED}. "
            "For many recordings, give a list with each one's files in a row"
        )
    if packed := [entry.path for entry in entries if entry.member or entry.problem]:
        raise InputError(f"join=true takes files, and {packed[0]} is an archive; unpack it")
    if repeated := [path for path in paths if paths.count(path) > 1]:
        raise InputError(f"join=true makes each file a channel, and {repeated[0]} is given twice")
    return Entry(first, others=tuple(os.path.relpath(x, os.path.dirname(first)) for x in others))


def _cut(
    source: Source, start: float, duration: float | None, channels: list[int] | None
) -> Source:
    """`start` counts from the beginning of a segment, and `duration` stays within it.

    Likewise, `channels` counts among those that a list has picked.
    """
    if channels:
        own = source.channels or range(max(channels) + 1)
        if max(channels) >= len(own):
            problem = f"has {len(own)} channels, counted from 0, so not {channels}"
            return replace(source, problem=source.problem or problem)
        source = replace(source, channels=tuple(own[number] for number in channels))
    if not (start or duration):
        return source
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
