"""One item of a corpus, and how to open it."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from tfnmf.audio import AudioFile

FACTORS_SUFFIX = ".safetensors"


@dataclass(frozen=True, slots=True)
class Source:
    """A recording, or a part of one.

    Attributes:
        path: the file's absolute path.
        name: the item's relative path in the output folder.
        start, duration: the seconds that are used.
        part: what tells this item from others of the same path.
        columns: what its list says about it, such as a label or a speaker.
    """

    path: str
    name: str
    start: float = 0.0
    duration: float | None = None
    part: str = ""
    columns: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @property
    def key(self) -> str:
        """What identifies the item: for a whole file, its path."""
        return f"{self.path}#{self.part}" if self.part else self.path

    def open(self) -> AudioFile:
        return AudioFile(self.path)

    def stamp(self) -> list[int]:
        """Numbers that change when the item's audio may have. Empty for a missing file."""
        try:
            status = os.stat(self.path)
        except OSError:
            return []
        return [status.st_size, status.st_mtime_ns]

    def renamed(self) -> "Source":
        """The same item under a name that no other has."""
        return replace(self, name=f"{self.name}~{short_hash(self.key)}")

    def to_info(self) -> dict[str, Any]:
        """The entries of a factor file's `info` from which `from_info` finds the item again."""
        info: dict[str, Any] = {"source": self.path, "name": self.name}
        item = {"start": self.start, "duration": self.duration, "part": self.part}
        if item := {name: value for name, value in item.items() if value}:
            info["item"] = item
        return info

    @classmethod
    def from_info(cls, info: Mapping[str, Any]) -> "Source":
        return cls(info["source"], info.get("name", ""), **info.get("item", {}))


def short_hash(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:8]
