"""Each item's name in the output folder: its own, and never one that leads outside."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from tfnmf.inputs.entry import Entry
from tfnmf.inputs.listing import on_disk
from tfnmf.inputs.source import short_hash

# File systems take 255 bytes; the rest is room for a hash and the factor file's suffix.
_LONGEST_NAME = 230
_LONGEST_MEMBER = 1000
_FORBIDDEN = re.compile(r'[\0-\x1f<>:"|?*]' if os.name == "nt" else r"[\0-\x1f]")
_ARCHIVE_SUFFIX = re.compile(r"(?<=[^/.])(\.tar)?\.\w+$", re.I)


def name_under(path: str, folders: Iterable[str]) -> str:
    """The path under the first folder that holds it, or else all of it without the first slash."""
    for folder in folders:
        if path.startswith(prefix := os.path.join(folder, "")):
            return path.removeprefix(prefix).replace(os.sep, "/")
    return os.path.splitdrive(path)[1].replace(os.sep, "/").lstrip("/")


def tell_apart(names: dict[str, str]) -> None:
    """Files that would share a name keep as many of their folders as tell them apart."""
    namesakes = defaultdict(list)
    for path, name in names.items():
        namesakes[name.casefold()].append(path)
    for paths in namesakes.values():
        if len(paths) > 1 and len({path.casefold() for path in paths}) > 1:
            root = os.path.commonpath([os.path.dirname(path) for path in paths])
            names.update({path: name_under(path, [root]) for path in paths})


def part_of(entry: Entry) -> str:
    """What tells an entry from the others of its file, such as `a/1.flac` or `2.5-4s`."""
    member = on_disk(entry.member.name) if entry.member else ""
    return "@".join(filter(None, [member, *_excerpt(entry)]))


def item_name(file_name: str, entry: Entry) -> str:
    name = file_name
    if entry.member:
        # The archive's own name may be taken, if the output goes into its folder.
        folder = _ARCHIVE_SUFFIX.sub("", name)
        name = f"{folder}{'_members' * (folder == name)}/{_inside(on_disk(entry.member.name))}"
    return _shorten("@".join([name, *_excerpt(entry)]))


def _excerpt(entry: Entry) -> Iterator[str]:
    if entry.start or (entry.duration and not entry.rounding):
        end = "end" if entry.duration is None else f"{_seconds(entry.start + entry.duration)}s"
        yield f"{_seconds(entry.start)}-{end}"
    if entry.channels:
        yield "ch" + "+".join(map(str, entry.channels))


def _seconds(value: float) -> str:
    return f"{value:.6f}".rstrip("0").rstrip(".")


def _inside(member: str) -> str:
    parts = re.split(r"[/\\]", _FORBIDDEN.sub("_", member))
    name = "/".join(p if p.strip(". ") else "_" * len(p) for p in parts if p not in ("", "."))
    if len(os.fsencode(name)) > _LONGEST_MEMBER:
        return f"{short_hash(member)}~{name.rpartition('/')[2]}"
    return name or "_"


def _shorten(name: str) -> str:
    if name.isascii() and len(name) <= _LONGEST_NAME:
        return name
    return "/".join(
        part if len(os.fsencode(part)) <= _LONGEST_NAME else f"{part[:50]}~{short_hash(part)}"
        for part in name.split("/")
    )
