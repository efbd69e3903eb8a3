"""One item of a corpus, and how to open it."""

import hashlib
import json
import os
import random
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from tfnmf.audio import AudioFile
from tfnmf.audio.containers.data import Data
from tfnmf.errors import InputError
from tfnmf.inputs.entry import Bytes, Member
from tfnmf.inputs.joining import JoinedFile
from tfnmf.inputs.manifests import read_contents
from tfnmf.inputs.sequential import WINDOW_BYTES

FACTORS_SUFFIX = ".safetensors"
# Decoders differ by this much about where a lossy file ends.
_OVERSHOOT_SECONDS = 0.15


@dataclass(frozen=True, slots=True)
class Source:
    """A recording, or a part of one.

    Attributes:
        path: the file's absolute path; for a member, its archive's.
        name: the item's relative path in the output folder.
        start, duration: the seconds that are used.
        part: what tells this item from others of the same path.
        columns: what its list says about it, such as a label or a speaker.
        rounding: None unless `duration` is a list's. A list that gives no start mostly means the
            file's length, rounded; a file that is longer by less than this is used whole.
        channels: which channels are used, if not all.
        problem: why it cannot be opened, where its list already shows that.
        others: the files that hold its further channels, relative to the folder of `path`.
    """

    path: str
    name: str
    start: float = 0.0
    duration: float | None = None
    part: str = ""
    columns: Mapping[str, Any] = field(default_factory=dict, compare=False)
    rounding: float | None = None
    channels: tuple[int, ...] = ()
    member: Member | None = None
    problem: str = ""
    others: tuple[str, ...] = ()

    @property
    def files(self) -> list[str]:
        """`path`, and the absolute paths of the `others`."""
        folder = os.path.dirname(self.path)
        return [self.path, *(os.path.normpath(os.path.join(folder, x)) for x in self.others)]

    @property
    def key(self) -> str:
        """What identifies the item: for a whole file, its path."""
        return item_key(self.path, self.part)

    def details(self, taken: Container[str] = ()) -> dict[str, Any]:
        """Which part of its file it is, and its list's columns, as a table's cells can hold them.

        A column whose name is `taken` is called `list_` and that name.
        """
        found: dict[str, Any] = {"member": self.member.name} if self.member else {}
        if self.others:
            found["joined"] = "|".join(self.files)
        if self.start or self.duration:
            found |= {"start": self.start, "duration": self.duration}
        if self.channels:
            found["channel"] = "+".join(map(str, self.channels))
        for name, value in self.columns.items():
            if isinstance(value, list | dict):
                value = json.dumps(value, ensure_ascii=False)
            while name in taken or name in found:
                name = f"list_{name}"
            found[name] = value
        return found

    def open(self) -> AudioFile:
        if self.problem:
            raise InputError(f"{self.key}: {self.problem}")
        file = self._open_from_start()
        if self.duration is None:
            return file
        seconds = file.samples / file.sample_rate
        if self.rounding and seconds - self.duration < self.rounding:
            return file
        if self.rounding:
            file.warn(f"lasts {seconds:.2f} s: using the {self.duration:g} s that its list gives")
        elif self.rounding == 0 and self.duration - seconds > _OVERSHOOT_SECONDS:
            file.warn(f"ends before its segment does: using {seconds:.2f} of {self.duration:g} s")
        file.stop_after(self.duration)
        return file

    def _open_from_start(self) -> AudioFile:
        if self.others:
            files = [AudioFile(path, start=self.start) for path in self.files]
            return JoinedFile(files, self.key, self.channels)
        read = self.member.data if self.member else Data.of
        return AudioFile(read(self.path, self.key), start=self.start, channels=self.channels)

    def stamp(self) -> list[int]:
        """Numbers that change when the item's audio may have. Empty for a missing file."""
        if self.member and self.member.stamp:
            return self.member.stamp
        try:
            statuses = list(map(os.stat, self.files))
        except OSError:
            return []
        return [number for status in statuses for number in (status.st_size, status.st_mtime_ns)]

    def is_source_of(self, info: Mapping[str, Any]) -> bool:
        """Whether the factors with this `info` come from the audio that this item has now."""
        stored = info.get("item", {}).get("duration")
        if stored is None and self.duration and self.rounding:  # They are of the whole file.
            same = info.get("seconds", 0) - self.duration < self.rounding
        else:
            same = stored == self.duration
        return same and not self.problem and info.get("stamp") == self.stamp()

    def with_unique_name(self) -> "Source":
        """The same item under a name that no other has."""
        return replace(self, name=f"{self.name}~{short_hash(self.key)}")

    def to_info(self) -> dict[str, Any]:
        """The entries of a factor file's `info` from which `from_info` finds the item again."""
        info: dict[str, Any] = {"source": self.path, "name": self.name}
        item = {name: getattr(self, name) for name in ("start", "duration", "part", "rounding")}
        item |= {"channels": list(self.channels), "member": self.member and self.member.name}
        item["others"] = list(self.others)
        if item := {name: value for name, value in item.items() if value}:
            info["item"] = item
        return info

    @classmethod
    def from_info(cls, info: Mapping[str, Any]) -> "Source":
        item = dict(info.get("item", {}))
        item |= {name: tuple(item.get(name, ())) for name in ("channels", "others")}
        item["member"] = _MemberByName(item["member"]) if "member" in item else None
        return cls(info["source"], info.get("name", ""), **item)


class _MemberByName(Member):
    """A member that is looked up when it is opened, as its archive may have been written anew."""

    def data(self, path: str, called: str) -> Data:
        if found := Bytes.from_name(self.name):
            return found.data(path, called)
        Data.of(path)  # says why it cannot be read
        contents = read_contents(path)
        for entry in contents.entries if contents else ():
            if entry.member and entry.member.name == self.name and not entry.problem:
                return entry.member.data(path, called)
        raise InputError(f"{path} no longer holds {self.name}")


def neighbours(sources: Sequence[Source], most: int) -> Iterator[slice]:
    """Runs of up to `most` items, each of which can be read in any order at no cost."""
    first = covered = 0
    last: tuple[str, int] | None = None
    for number, source in enumerate(sources):
        if source.member and (at := source.member.position) is not None:
            covered += abs(at - last[1]) if last and last[0] == source.path else 0
            last = (source.path, at)
        if number - first == most or covered > WINDOW_BYTES:
            yield slice(first, number)
            first, covered = number, 0
    if first < len(sources):
        yield slice(first, len(sources))


def shuffle(sources: list[Source], shuffler: random.Random) -> None:
    """In place. Members of an archive that is read in order stay among their neighbours."""

    def archive_position(source: Source) -> tuple[str, int] | None:
        at = source.member.position if source.member else None
        return None if at is None else (source.path, at)

    groups = [[source] for source in sources if archive_position(source) is None]
    ordered = sorted(
        filter(archive_position, sources), key=lambda source: archive_position(source) or ()
    )
    for part in neighbours(ordered, len(ordered)):
        groups.append(shuffler.sample(ordered[part], part.stop - part.start))
    shuffler.shuffle(groups)
    sources[:] = [source for group in groups for source in group]


def item_key(path: str, part: str) -> str:
    return f"{path}#{part}" if part else path


def short_hash(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:8]
