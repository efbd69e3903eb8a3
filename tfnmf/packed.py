"""Millions of small values in little memory."""

import heapq
import pickle
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, TypeVar, overload

_T = TypeVar("_T")
_BLOCK = 256
_SORTED_AT_ONCE = 2**14


class LazySequence(Sequence[_T]):
    """A sequence that makes each item when it is asked for. Its slices are lists."""

    def item(self, number: int) -> _T:
        raise NotImplementedError

    @overload
    def __getitem__(self, index: int) -> _T: ...
    @overload
    def __getitem__(self, index: slice) -> list[_T]: ...
    def __getitem__(self, index: int | slice) -> _T | list[_T]:
        found = range(len(self))[index]
        return self.item(found) if isinstance(found, int) else list(map(self.item, found))


class PackedList(LazySequence[_T]):
    """A list that only grows, kept in compressed blocks. It is fastest when read in order."""

    def __init__(self, items: Iterable[_T] = ()) -> None:
        self._blocks: list[bytes] = []
        self._tail: list[_T] = []
        self._last_read: tuple[int, list[_T]] = (-1, [])
        self.extend(items)

    def append(self, item: _T) -> None:
        self.extend([item])

    def extend(self, items: Iterable[_T]) -> None:
        items = iter(items)
        while True:
            self._tail += islice(items, _BLOCK - len(self._tail))
            if len(self._tail) < _BLOCK:
                return
            self._blocks.append(zlib.compress(pickle.dumps(self._tail, 5), 1))
            self._tail = []

    def item(self, number: int) -> _T:
        block, within = divmod(number, _BLOCK)
        if block == len(self._blocks):
            return self._tail[within]
        if (last := self._last_read)[0] != block:
            last = self._last_read = block, _unpack(self._blocks[block])
        return last[1][within]

    def __len__(self) -> int:
        return _BLOCK * len(self._blocks) + len(self._tail)

    def __iter__(self) -> Iterator[_T]:
        return chain(chain.from_iterable(map(_unpack, self._blocks)), self._tail)


def in_blocks(items: Iterable[_T], size: int = _BLOCK) -> Iterator[list[_T]]:
    items = iter(items)
    return iter(lambda: list(islice(items, size)), [])


def sort_packed(items: Iterable[_T], key: Callable[[_T], Any]) -> Iterator[_T]:
    """As `sorted`, and as stable, but only a part of the items is ever unpacked."""
    runs = [PackedList(sorted(run, key=key)) for run in in_blocks(items, _SORTED_AT_ONCE)]
    return heapq.merge(*runs, key=key)


def _unpack(block: bytes) -> Any:
    return pickle.loads(zlib.decompress(block))
