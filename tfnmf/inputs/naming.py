"""Each item's name in the output folder: its own, and never one that leads outside."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from tfnmf.inputs.entry import Entry
from tfnmf.inputs.listing import on_disk
from tfnmf.inputs.source import short_hash

# File systems take 255 bytes; the rest is room for a hash and the factor file's suffix.
LONGEST_NAME = 230
_LONGEST_MEMBER = 1000
_FORBIDDEN = re.compile(r'[\0-\x1f<>:"|?*]' if os.name == "nt" else r"[\0-\x1f]")
_ARCHIVE_SUFFIX = re.compile(r"(?<=[^/.])(\.tar)?\.\w+$", re.I)


def name_start(path: str, prefixes: Iterable[str]) -> int:
    """Where a file's name starts: below the first folder that holds it, or else below the root.

    Each of `prefixes` is a folder with a separator at its end.
    """
    for prefix in prefixes:
        if path.startswith(prefix):
            return len(prefix)
    return len(path) - len(os.path.splitdrive(path)[1].lstrip(os.sep + "/"))


def name_from(path: str, start: int) -> str:
    return path[start:].replace(os.sep, "/")


def name_starts_apart(paths: Sequence[str], starts: Sequence[int]) -> list[int]:
    """Files that would share a name keep as many of their folders as tell them apart."""
    namesakes, apart = defaultdict(list), list(starts)
    for number, (path, start) in enumerate(zip(paths, starts, strict=True)):
        namesakes[name_from(path, start).casefold()].append(number)
    for numbers in namesakes.values():
        if len({paths[n].casefold() for n in numbers}) > 1:
            root = os.path.commonpath([os.path.dirname(paths[n]) for n in numbers])
            for number in numbers:
                apart[number] = name_start(paths[number], [os.path.join(root, "")])
    return apart


def part_of(entry: Entry) -> str:
    """What tells an entry from the others of its file, such as `a/1.flac` or `2.5-4s`."""
    if not (entry.member or entry.others):
        return _excerpt(entry)
    whole = on_disk(entry.member.name) if entry.member else "+" + "+".join(entry.others)
    return "@".join(filter(None, [whole, _excerpt(entry)]))


def item_name(file_name: str, entry: Entry, part: str) -> str:
    name = file_name
    if entry.member:
        # The archive's own name may be taken, if the output goes into its folder.
        folder = _ARCHIVE_SUFFIX.sub("", name)
        name = f"{folder}{'_members' * (folder == name)}/{_safe_path(on_disk(entry.member.name))}"
        part = _excerpt(entry)
    elif entry.others:
        name, part = f"{name}@{1 + len(entry.others)}-files", _excerpt(entry)
    name = f"{name}@{part}" if part else name
    return name if len(name) <= LONGEST_NAME and name.isascii() else _shorten(name)


def _excerpt(entry: Entry) -> str:
    times = ""
    if entry.start or (entry.duration and not entry.rounding):
        end = "end" if entry.duration is None else f"{_seconds(entry.start + entry.duration)}s"
        times = f"{_seconds(entry.start)}-{end}"
    if not entry.channels:
        return times
    return f"{times}{'@' * bool(times)}ch{'+'.join(map(str, entry.channels))}"


def _seconds(value: float) -> str:
    return f"{value:.6f}".rstrip("0").rstrip(".")


def _safe_path(member: str) -> str:
    parts = re.split(r"[/\\]", _FORBIDDEN.sub("_", member))
    name = "/".join(p if p.strip(". ") else "_" * len(p) for p in parts if p not in ("", "."))
    if len(os.fsencode(name)) > _LONGEST_MEMBER:
        return f"{short_hash(member)}~{name.rpartition('/')[2]}"
    return name or "_"


def _shorten(name: str) -> str:
    return "/".join(
        part if len(os.fsencode(part)) <= LONGEST_NAME else f"{part[:50]}~{short_hash(part)}"
        for part in name.split("/")
    )
