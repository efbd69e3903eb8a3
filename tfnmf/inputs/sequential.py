"""Archives that can be decoded only from front to back, behind a small cache.

Read in about their own order, they are decoded once in each process, and never held whole.
"""

import bz2
import lzma
import os
import threading
import zlib
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any, Self

from tfnmf.audio.containers.data import Seekable
from tfnmf.inputs.text import GZIP

# Members that lie within so many bytes of each other can be read in any order at no cost.
WINDOW_BYTES = 24 * 2**20
_CACHE_BYTES = 32 * 2**20
_MOST_OPEN = 8
_BLOCK = 2**18
_FIRST_SPACING = 16
_MOST_CHECKPOINTS = 256
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError)


class _BlockCache:
    """What a process keeps. A forked one starts afresh, as open files share their position."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.open: OrderedDict[tuple[Any, ...], Any] = OrderedDict()
        self.blocks: OrderedDict[tuple[tuple[Any, ...], int], bytes] = OrderedDict()
        self.held = 0

    def keep(self, key: tuple[tuple[Any, ...], int], block: bytes) -> None:
        self.held += len(block) - len(self.blocks.pop(key, b""))
        self.blocks[key] = block
        while self.held > _CACHE_BYTES and len(self.blocks) > 1:
            self.held -= len(self.blocks.popitem(last=False)[1])


_cache = _BlockCache()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _BlockCache.__init__(_cache))


class Sequential:
    """Numbered blocks of a file. A subclass says where decoding can start, and decodes."""

    def __init__(self, path: str, *details: Any) -> None:
        self.path, self.details = path, details
        self._key: tuple[Any, ...] = ()
        self._blocks: Iterator[bytes] | None = None
        self._next = 0

    @classmethod
    def of(cls, path: str, *details: Any) -> Self:
        status = os.stat(path)
        key = (path, status.st_size, status.st_mtime_ns, *details)
        with _cache.lock:
            found = _cache.open[key] = _cache.open.pop(key, None) or cls(path, *details)
            found._key = key
            if len(_cache.open) > _MOST_OPEN:
                _cache.open.popitem(last=False)
        return found

    def start_for(self, number: int) -> int:
        """The last block, up to this one, at which decoding can start."""
        return 0

    def blocks_from(self, start: int) -> Iterator[bytes]:
        raise NotImplementedError

    def block(self, number: int) -> bytes:
        """Empty past the end."""
        with _cache.lock:
            if (found := _cache.blocks.get((self._key, number))) is not None:
                return found
            blocks, self._blocks = self._blocks, None  # An error ends it.
            if blocks is None or not self.start_for(number) <= self._next <= number:
                self._next = self.start_for(number)
                blocks = self.blocks_from(self._next)
            for found in blocks:
                _cache.keep((self._key, self._next), found)
                self._next += 1
                if self._next > number:
                    self._blocks = blocks
                    return found
            return b""


class _ForwardOnlyBlocks(Sequential):
    """bzip2 and xz, which start only at the beginning."""

    def blocks_from(self, start: int) -> Iterator[bytes]:
        with self.details[0](self.path) as file:
            yield from iter(lambda: file.read(_BLOCK), b"")


class _GzipBlocks(Sequential):
    """zlib's state can be copied, so decoding starts again at checkpoints."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self._checkpoints = {0: (0, zlib.decompressobj(wbits=31))}
        self._spacing = _FIRST_SPACING

    def start_for(self, number: int) -> int:
        return max(start for start in self._checkpoints if start <= number)

    def blocks_from(self, start: int) -> Iterator[bytes]:
        at, inflater = self._checkpoints[start]
        inflater, number, block = inflater.copy(), start, b""
        with open(self.path, "rb") as file:
            while True:
                file.seek(at)
                raw = file.read(2**14)
                if inflater.eof:  # Several gzip files may follow each other.
                    if not raw.startswith(GZIP):
                        break
                    inflater = zlib.decompressobj(wbits=31)
                more = inflater.decompress(raw, _BLOCK - len(block))
                if not raw and not more:
                    break
                rest = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
                at, block = at + len(raw) - len(rest), block + more
                if len(block) == _BLOCK:
                    number += 1
                    self._add_checkpoint(number, at, inflater)
                    yield block
                    block = b""
        yield block

    def _add_checkpoint(self, number: int, at: int, inflater: Any) -> None:
        if number % self._spacing == 0:
            self._checkpoints[number] = (at, inflater.copy())
        if len(self._checkpoints) > _MOST_CHECKPOINTS:
            self._spacing *= 2
            self._checkpoints = {
                n: x for n, x in self._checkpoints.items() if n % self._spacing == 0
            }


_STREAMED = {b"BZh": bz2.open, b"\xfd7z": lzma.open}


def is_compressed(head: bytes) -> bool:
    return head[:3] in (GZIP, *_STREAMED) and head[257:262] != b"ustar"


class Uncompressed(Seekable):
    """A compressed file's contents, as a file with a position of its own."""

    size = 2**62

    def __init__(self, path: str, head: bytes) -> None:
        opener = _STREAMED.get(head[:3])
        self._blocks = _ForwardOnlyBlocks.of(path, opener) if opener else _GzipBlocks.of(path)

    def read_at(self, at: int, count: int) -> bytes:
        pieces = []
        while count > 0 and (piece := self._piece(at, count)):
            pieces.append(piece)
            at, count = at + len(piece), count - len(piece)
        return b"".join(pieces)

    def _piece(self, at: int, count: int) -> bytes:
        number, within = divmod(at, _BLOCK)
        return self._blocks.block(number)[within : within + count]
