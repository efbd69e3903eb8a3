"""A list's text, which is read afresh for each pass and never held whole."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from itertools import chain
from typing import Any

from tfnmf.audio.containers.data import MOST_BYTES_IN_MEMORY, Data, too_large
from tfnmf.audio.formats import other_kind
from tfnmf.errors import InputError
from tfnmf.files import unicode_encoding

MOST_ITEMS = 10_000_000
GZIP = b"\x1f\x8b\x08"
SAMPLE_ROWS = 2000
_BLOCK_BYTES = 2**20
_FIRST_LINES = 200


class WrongEncoding(UnicodeError):
    """Its argument is the number of the first line that cannot be decoded."""


class Text:
    """Checks the whole file once, so that a later pass meets no error.

    A text that `is_long` has a `sample` of its lines: the first, the last, and some in between.
    """

    def __init__(self, data: Data, encoding: str | None) -> None:
        self._data, self._encoding, self._bytes_read = data, encoding, 0
        blocks, self._kept = self._blocks(), list[str]()
        for block in blocks:
            self._kept += block
            if self._bytes_read > _BLOCK_BYTES:
                break
        self.count, self.is_long = len(self._kept), self._bytes_read > _BLOCK_BYTES
        self.sample = self._sample(blocks) if self.is_long else self._kept

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(self._blocks()) if self.is_long else iter(self._kept)

    def _sample(self, blocks: Iterator[list[str]]) -> list[str]:
        first, middle, last, stride = list[str](), list[str](), list[str](), 1
        start, self._kept, self.count = self._kept, [], 0
        for block in chain([start], blocks):
            self.count += len(block)
            if self.count > 2 * MOST_ITEMS:
                raise too_many(self._data.name)
            wanted = _FIRST_LINES - len(first)
            first, block = first + block[:wanted], last + block[wanted:]
            middle, last = middle + block[:-3:stride], block[-3:]
            while len(middle) > 2 * SAMPLE_ROWS:
                middle, stride = middle[::2], 2 * stride
        return first + middle + last

    def _blocks(self) -> Iterator[list[str]]:
        """Whole lines, without their ends."""
        chunks, count, unfinished = self._chunks(), 0, list[str]()
        head = (first := next(chunks))[:4096]
        # What is not text at all is to be called that, and not blamed on its encoding.
        errors = "replace" if b"\0\0\0\0" in head else "strict"
        decoder = codecs.getincrementaldecoder(self._encoding or unicode_encoding(head))(errors)
        decode = io.IncrementalNewlineDecoder(decoder, translate=True).decode
        for chunk in chain([first], chunks):
            try:
                text = decode(chunk, not chunk)
            except UnicodeDecodeError as error:
                raise WrongEncoding(count + error.object.count(b"\n", 0, error.start) + 1) from None
            if "\0" in text:
                name = self._data.name
                kind = other_kind(head, name.lower().removesuffix(".gz")) or "binary"
                raise InputError(f"{name} holds NUL bytes, so it is not a list, but {kind}")
            *lines, rest = text.split("\n")
            if lines:
                lines[0], unfinished = "".join([*unfinished, lines[0]]), []
                count += len(lines)
                yield lines
            unfinished.append(rest)
        yield ["".join(unfinished)]

    def _chunks(self) -> Iterator[bytes]:
        """Its bytes, unzipped. The last chunk is empty."""
        path, size, zipped = self._data.name, self._data.size, self._data.head.startswith(GZIP)
        # gzip's last four bytes hold the size, unless the file is cut off.
        stated = int.from_bytes(self._data.read(size - 4, 4), "little") if zipped else size
        opener: Any = gzip.open if zipped else open
        try:
            with opener(path, "rb") as file:
                if stated > MOST_BYTES_IN_MEMORY:
                    file.seek(MOST_BYTES_IN_MEMORY)
                    if file.read(1):
                        raise too_large(path, MOST_BYTES_IN_MEMORY)
                    file.seek(0)
                while chunk := file.read(_BLOCK_BYTES):
                    self._bytes_read = file.tell()
                    if self._bytes_read > MOST_BYTES_IN_MEMORY:
                        raise too_large(path, MOST_BYTES_IN_MEMORY)
                    yield chunk
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is cut off or damaged ({error})") from None
        yield b""


def too_many(what: str) -> InputError:
    return InputError(f"{what} holds more than {MOST_ITEMS:,} items, the most in a run; split it")
