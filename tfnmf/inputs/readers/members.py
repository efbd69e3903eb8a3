"""What tar and zip files share: which members are recordings, and WebDataset's labels."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from tfnmf.audio.formats import has_audio_magic, named_like_audio
from tfnmf.inputs.entry import Entry, Member
from tfnmf.inputs.hidden import is_hidden, may_be_wanted, warn_of_hidden
from tfnmf.inputs.listing import Listing
from tfnmf.inputs.text import MOST_ITEMS, too_many

MOST_LABEL_BYTES = 2**16
_LABELS = re.compile(r"\.(json|txt|text|transcript|cls|cls2|label)$", re.I)
_NESTED = re.compile(r"\.(zip|tar|tgz|tar\.\w+|parquet)$", re.I)
# A sample's members have the same name up to its first dot. Other names have dots of their own.
_KEY = re.compile(r"(.*/)?[^.]*", re.S)


class Members:
    """Takes an archive's files one by one, and gives the entries of its recordings."""

    def __init__(self, listing: Listing) -> None:
        self._listing, self._count = listing, 0
        self._entries: list[Entry] = []
        self._labels: dict[str, dict[str, Any]] = defaultdict(dict)
        self._nested: list[str] = []
        self._hidden: list[str] = []

    def add(
        self, member: Member, size: int, read: Callable[[int], bytes], problem: str = ""
    ) -> None:
        """`read` gives so many of the member's first bytes."""
        name = member.name
        self._count += 1
        if self._count > MOST_ITEMS:
            raise too_many(self._listing.path)
        if hidden := next(filter(is_hidden, name.replace("\\", "/").split("/")), None):
            self._hidden += [name] * (may_be_wanted(hidden) and named_like_audio(name))
            return
        if _NESTED.search(name):
            self._nested.append(name)
        elif found := _LABELS.search(name):
            if size <= MOST_LABEL_BYTES and not problem:
                self._labels[name[: found.start()]] |= _columns(found[1].lower(), read(size))
        elif named_like_audio(name) or (not problem and has_audio_magic(read(16))):
            self._entries.append(Entry(member=member, problem=problem))

    def entries(self) -> list[Entry]:
        if self._nested:
            self._listing.warn(f"holds archives, such as {self._nested[0]}, which are left out")
        warn_of_hidden(self._listing.path, self._hidden, "unpack the archive and name them")
        seen: Counter[str] = Counter()
        for entry in self._entries:
            assert entry.member
            name = entry.member.name
            key = _KEY.match(name)
            keys = (name, name.rpartition(".")[0], key[0] if key else "")
            entry.columns = next(
                (self._labels[k] for k in keys if k in self._labels), entry.columns
            )
            seen[name] += 1
            if seen[name] > 1:
                entry.member = replace(entry.member, name=f"{name}~{seen[name]}")
        return self._entries


def _columns(suffix: str, raw: bytes) -> dict[str, Any]:
    text = raw.decode("utf-8-sig", "replace").strip()
    if suffix in ("json", "cls", "cls2"):
        with suppress(ValueError, RecursionError):
            value = json.loads(text)
            return value if isinstance(value, dict) else {suffix: value}
    return {suffix: text}
