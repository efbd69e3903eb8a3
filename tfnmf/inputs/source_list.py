"""A corpus's items in a few dozen bytes each. A `Source` is built when it is asked for.

Names depend on each other, since namesakes are told apart and repeated rows are used once. So each
row leaves a few hashes, and only rows whose hashes meet are unpacked and compared.
"""

import sys
import warnings
import zlib
from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, repeat
from operator import attrgetter
from typing import Any

import numpy as np

from tfnmf.inputs.entry import Entry
from tfnmf.inputs.naming import LONGEST_NAME, item_name, name_from, name_starts_apart, part_of
from tfnmf.inputs.source import Source, item_key
from tfnmf.inputs.text import MOST_ITEMS, too_many
from tfnmf.packed import LazySequence, PackedList, in_blocks

# A row's numbers: where its file's name starts in its path; and hashes of that path, of that name
# in any case, of the item's key and of the item's name. The last decides its shard.
_NAME_START, _PATH, _FILE_NAME, _KEY, _NAME = range(5)
# What comparing the rows has found.
_REPEATED, _IS_SEGMENT, _NAME_TAKEN = 1, 2, 4
_as_tuple = attrgetter(*Entry.__slots__)


class SourceList(LazySequence[Source]):
    """Made from entries with absolute paths, each with the place in it where its name starts.

    `adjust` is applied to every source that is built.
    """

    def __init__(
        self, entries: Iterable[tuple[Entry, int]], adjust: Callable[[Source], Source]
    ) -> None:
        self._rows, self._adjust, numbers = PackedList[tuple[Any, ...]](), adjust, bytearray()
        for block in in_blocks(entries):
            self._rows.extend([_as_tuple(entry) for entry, _ in block])
            numbers += _numbers(*zip(*block, strict=True)).tobytes()
            if len(self._rows) > MOST_ITEMS:
                raise too_many("the input")
        self._table = np.frombuffer(numbers, np.int64).reshape(-1, 5)
        self._flags = bytearray(len(self._rows))
        self._tell_files_apart()
        self._tell_items_apart()
        self._kept = np.flatnonzero(~np.frombuffer(self._flags, np.uint8) & _REPEATED)

    def __len__(self) -> int:
        return len(self._kept)

    def item(self, number: int) -> Source:
        return self._adjust(self._source(int(self._kept[number])))

    def name_checksums(self) -> np.ndarray:
        return self._table[self._kept, _NAME]

    def key_hashes(self) -> np.ndarray:
        return self._table[self._kept, _KEY]

    def _source(self, row: int) -> Source:
        entry, flags = Entry(*self._rows.item(row)), self._flags[row]
        if flags & _IS_SEGMENT:
            entry.rounding = 0.0
        part = part_of(entry)
        name = item_name(name_from(entry.path, self._table[row, _NAME_START]), entry, part)
        source = Source(
            *(entry.path, name, entry.start, entry.duration, part, entry.columns),
            *(entry.duration and entry.rounding, entry.channels, entry.member, entry.problem),
            entry.others,
        )
        return source.with_unique_name() if flags & _NAME_TAKEN else source

    def _tell_files_apart(self) -> None:
        """A file has the name that its first row gives it, unless another file has that too."""
        table = self._table
        _, first_rows, files = np.unique(table[:, _PATH], return_index=True, return_inverse=True)
        starts = table[:, _NAME_START].copy()
        rows = np.sort(first_rows[_is_shared(table[first_rows, _FILE_NAME])])
        paths = [self._rows.item(row)[0] for row in rows.tolist()]
        starts[rows] = name_starts_apart(paths, starts[rows].tolist())
        starts = starts[first_rows[files]]
        for block in in_blocks(np.flatnonzero(starts != table[:, _NAME_START]).tolist()):
            table[block] = _numbers([Entry(*self._rows.item(row)) for row in block], starts[block])

    def _tell_items_apart(self) -> None:
        """Leave out rows that repeat an item, and give other items of one name a suffix."""
        table, repeated = self._table, []
        doubtful = table[_is_shared(table[:, _KEY]) | _is_shared(table[:, _NAME]), _PATH]
        known: dict[str, tuple[float | None, float | None, int]] = {}
        taken: set[str] = set()
        for row in np.flatnonzero(_is_among(table[:, _PATH], np.sort(doubtful))).tolist():
            source = self._source(row)
            own = source.rounding, source.duration, hash(repr(source.columns))
            first = known.setdefault(source.key, own)
            if source.rounding and first[0] and source.duration != first[1]:
                self._flags[row] |= _IS_SEGMENT  # Two lengths of one file are two segments.
                source, own = self._source(row), (0.0, *own[1:])
                first = known.setdefault(source.key, own)
            if first is not own:
                self._flags[row] |= _REPEATED
                repeated += [row] * bool(source.columns and own[2] != first[2])
                continue
            if source.name in taken:
                self._flags[row] |= _NAME_TAKEN
                source = source.with_unique_name()
            taken.add(source.name)
            table[row, _KEY:] = hash(source.key), *_checksums([source.name])
        if repeated:
            warnings.warn(
                f"{len(repeated):,} of the rows repeat a recording with other columns, as for "
                f"{self._source(repeated[0]).path}: each is used once, with its first row",
                stacklevel=4,
            )


def shard_members(sources: Sequence[Source], index: int, count: int) -> np.ndarray:
    """A shard's positions. They go by name, so a corpus may grow between two shards' starts."""
    if isinstance(sources, SourceList):
        checksums = sources.name_checksums()
    else:
        checksums = np.fromiter(_checksums(source.name for source in sources), np.int64)
    return np.flatnonzero(checksums % count == index)


class SourcesByKey(Mapping[str, Source]):
    """Asking whether it has a key builds no source."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources = sources

    @cached_property
    def _hash_table(self) -> tuple[Sequence[int], np.ndarray]:
        if isinstance(self._sources, SourceList):
            hashes = self._sources.key_hashes()
        else:
            hashes = np.array([hash(source.key) for source in self._sources], np.int64)
        order = hashes.argsort()
        return array("q", hashes[order].tobytes()), order

    def position(self, key: object) -> int | None:
        hashes, order = self._hash_table
        at = bisect_left(hashes, wanted := hash(key))
        return int(order[at]) if at < len(hashes) and hashes[at] == wanted else None

    def __contains__(self, key: object) -> bool:
        return self.position(key) is not None

    def __getitem__(self, key: str) -> Source:
        if (position := self.position(key)) is None:
            raise KeyError(key)
        return self._sources[position]

    def __iter__(self) -> Iterator[str]:
        return (source.key for source in self._sources)

    def __len__(self) -> int:
        return len(self._sources)


def _numbers(entries: Sequence[Entry], name_starts: Iterable[int]) -> np.ndarray:
    """[entries, 5]. It goes column by column, since this pass sets a long list's wait."""
    paths, parts = [entry.path for entry in entries], list(map(part_of, entries))
    files = list(map(name_from, paths, name_starts))
    # Mostly, an item is a whole file, and has that file's name.
    is_usual = (
        not any(parts) and all(map(str.isascii, files)) and max(map(len, files)) <= LONGEST_NAME
    )
    columns = (
        name_starts,
        map(hash, paths),
        map(hash, map(str.casefold, files)),
        map(hash, paths if is_usual else map(item_key, paths, parts)),
        _checksums(files if is_usual else map(item_name, files, entries, parts)),
    )
    numbers = np.fromiter(chain.from_iterable(columns), np.int64, 5 * len(paths))
    return numbers.reshape(5, -1).T


def _checksums(names: Iterable[str]) -> Iterator[int]:
    encoding, errors = sys.getfilesystemencoding(), sys.getfilesystemencodeerrors()
    return map(zlib.crc32, map(str.encode, names, repeat(encoding), repeat(errors)))


def _is_shared(values: np.ndarray) -> np.ndarray:
    """For each value, whether another equals it."""
    ordered = np.sort(values)
    return _is_among(values, ordered[1:][ordered[1:] == ordered[:-1]])


def _is_among(values: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """As `np.isin`, which would sort all the values again."""
    return ordered.searchsorted(values, "left") != ordered.searchsorted(values, "right")
