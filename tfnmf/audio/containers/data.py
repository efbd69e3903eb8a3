"""The bytes of one recording, wherever they lie."""

import io
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import IO, Any

from tfnmf.errors import InputError

Encoded = str | os.PathLike[str] | bytes | bytearray | memoryview | IO[bytes]

MOST_BYTES_IN_MEMORY = 2**30
_HEAD = 4096
# A decoder's many small reads cost less from memory than through `_Window`.
_READ_WHOLE = 2**22


@dataclass(frozen=True, slots=True)
class Data:
    """`size` bytes from `offset` of a path or an open file. `name` is for messages.

    `modified` is a file's time, and is set only where these bytes are all of it.
    """

    name: str
    store: str | IO[bytes]
    size: int
    head: bytes
    offset: int = 0
    modified: int | None = None

    @classmethod
    def of(cls, given: Encoded, name: str | None = None) -> "Data":
        if isinstance(given, bytes) and len(given) < _HEAD and os.path.isfile(given):
            given = os.fsdecode(given)
        if isinstance(given, str | os.PathLike):
            return cls._of_path(os.fsdecode(given), name or os.fsdecode(given))
        if isinstance(given, bytes | bytearray | memoryview):
            return cls._of_file(io.BytesIO(given), name or "<bytes>")
        if isinstance(given, io.TextIOBase):
            raise InputError("the file is open as text; open it with mode 'rb'")
        if not hasattr(given, "read"):
            raise InputError(f"expected a path, bytes or an open file, got {type(given).__name__}")
        own = getattr(given, "name", None)
        return cls._of_file(given, name or (own if own and isinstance(own, str) else "<file>"))

    @classmethod
    def _of_path(cls, path: str, name: str) -> "Data":
        try:
            status = os.stat(path)
            if not stat.S_ISREG(status.st_mode):
                raise InputError(f"{name}: not a regular file")
            with open(path, "rb", buffering=0) as file:
                head = file.read(_HEAD)
        except FileNotFoundError:
            raise InputError(f"{name}: no such file") from None
        except OSError as error:
            raise InputError(f"{name}: cannot be read ({error.strerror})") from None
        return cls(name, path, status.st_size, head, 0, status.st_mtime_ns)

    @classmethod
    def _of_file(cls, file: IO[bytes], name: str) -> "Data":
        if getattr(file, "closed", False):
            raise InputError(f"{name}: the file is closed")
        try:
            offset = file.tell()
            file.seek(0, os.SEEK_END)
            end = file.tell()
        except (AttributeError, OSError):  # a pipe or a download
            return cls._of_file(io.BytesIO(read_at_most(file, MOST_BYTES_IN_MEMORY, name)), name)
        # A buffer that has just been written stands at its end.
        return cls(name, file, end, b"").part(offset if offset < end else 0, end)

    @property
    def path(self) -> str | None:
        """The file that holds these bytes and no others, if there is one."""
        return self.store if self.modified is not None and isinstance(self.store, str) else None

    def part(self, first: int, end: int) -> "Data":
        size = max(0, min(end, self.size) - first)
        head = self.read(first, min(size, _HEAD))
        return replace(self, size=size, head=head, offset=self.offset + first, modified=None)

    def read(self, at: int, count: int) -> bytes:
        if at + count <= len(self.head):
            return self.head[at : at + count]
        with self._open_store() as file:
            return _Window(file, self.offset, self.size).read_at(at, count)

    @contextmanager
    def open(self) -> Iterator[Any]:
        """A file of these bytes alone, with a position of its own."""
        with self._open_store() as file:
            if self.path:
                yield file
                return
            window = _Window(file, self.offset, self.size)
            yield io.BytesIO(window.read_at(0, self.size)) if self.size <= _READ_WHOLE else window

    def _open_store(self) -> Any:
        if isinstance(self.store, str):
            return open(self.store, "rb", buffering=0)
        return nullcontext(self.store)

    def error(self, reason: str) -> InputError:
        return InputError(f"{self.name}: {reason}")


class Seekable(io.RawIOBase):
    """A read-only file, for subclasses that can `read_at` any place."""

    size: int
    _position = 0

    def read_at(self, at: int, count: int) -> bytes:
        raise NotImplementedError

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self.size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        found = self.read_at(self._position, len(buffer))
        buffer[: len(found)] = found
        self._position += len(found)
        return len(found)


class _Window(Seekable):
    def __init__(self, file: IO[bytes], offset: int, size: int) -> None:
        self._file, self._offset, self.size = file, offset, size

    def read_at(self, at: int, count: int) -> bytes:
        if at >= self.size:
            return b""
        self._file.seek(self._offset + at)
        return self._file.read(min(count, self.size - at))


def read_at_most(file: Any, most: int, name: object) -> bytes:
    """The rest of a stream, which is refused as soon as it passes `most` bytes."""
    whole = io.BytesIO()
    while piece := file.read(2**20):
        whole.write(piece)
        if whole.tell() > most:
            raise too_large(name, most)
    return whole.getvalue()


def too_large(name: object, most: int) -> InputError:
    return InputError(
        f"{name}: holds more than {most // 2**20:,} MiB, the most that is read into memory; "
        "unpack or split it"
    )
