"""What a list or an archive says about one recording."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from tfnmf.audio.containers.data import Data


@dataclass(frozen=True, slots=True)
class Member:
    """A recording inside another file. Each kind of archive adds where it lies."""

    name: str

    @property
    def position(self) -> int | None:
        """How many bytes come before it, in an archive that can be read only in order."""
        return None

    @property
    def stamp(self) -> list[int] | None:
        """Its size and checksum, in an archive that has them."""
        return None

    def data(self, path: str, called: str) -> Data:
        """Its bytes in the archive at `path`. `called` is for messages."""
        raise NotImplementedError


@dataclass(frozen=True, slots=True)
class Bytes(Member):
    """`size` bytes from `offset`, as they lie in the file."""

    offset: int
    size: int

    def data(self, path: str, called: str) -> Data:
        whole = Data.of(path, called)
        if self.offset >= whole.size and self.size:
            raise whole.error("lies past the end of the file")
        return whole.part(self.offset, self.offset + self.size)

    @classmethod
    def at(cls, offset: int, size: int) -> "Bytes":
        return cls(f"bytes-{offset}-{size}", offset, size)

    @classmethod
    def from_name(cls, name: str) -> "Bytes | None":
        found = re.fullmatch(r"bytes-(\d+)-(\d+)", name)
        return cls.at(int(found[1]), int(found[2])) if found else None


@dataclass(slots=True)
class Entry:
    """A reader's result. The fields are `Source`'s, but its paths are as the list spells them.

    An entry without a `path` is about the list or archive itself.
    """

    path: str = ""
    columns: Mapping[str, Any] = field(default_factory=dict)
    start: float = 0.0
    duration: float | None = None
    rounding: float = 0.0
    channels: tuple[int, ...] = ()
    member: Member | None = None
    problem: str = ""
    others: tuple[str, ...] = ()

    @classmethod
    def failure(cls, name: str, problem: str, columns: Mapping[str, Any]) -> "Entry":
        """A row that names no file. It fails on its own, and the others go on."""
        return cls(columns=columns, member=Member(name), problem=problem)
