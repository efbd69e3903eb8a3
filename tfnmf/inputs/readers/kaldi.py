"""Kaldi's `wav.scp`, with the `segments`, `utt2spk` and `text` beside it."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from tfnmf.audio.containers.data import Data
from tfnmf.errors import InputError
from tfnmf.inputs.entry import Bytes, Entry
from tfnmf.inputs.listing import Listing

SUFFIXES = (".scp", "segments")
_COLUMNS = {"utt2spk": "speaker", "text": "text", "utt2lang": "language"}
# These two only decode a file, so the file can be read in their place.
_DECODING = re.compile(
    r"(?:\S*/)?(?:flac(?: +(?:-[cds]+|--silent|--decode|--stdout))+"
    r"|sph2pipe(?: +(?:-f +(?:wav|rif)|-p|-c +(?P<channel>[12])))+)"
    r" +(?P<file>[^\s;&|<>$`'\"-][^\s;&|<>$`'\"]*) *\|"
)
_IN_ARK = re.compile(r"(.+\.ark):(\d+)")


def recognises(listing: Listing) -> bool:
    return listing.suffix == ".scp" or listing.name == "segments"


def entries(listing: Listing) -> Iterator[Entry]:
    listing.may_start_above()
    segments = listing.beside("segments") if listing.name in ("wav.scp", "segments") else None
    beside = {column: listing.beside(name) for name, column in _COLUMNS.items()}
    filled = {column: x for column, x in beside.items() if x and any(x.numbered_lines())}
    tables = {column: _Lookup(x) for column, x in filled.items() if not listing.is_sample}

    def columns(name: str) -> dict[str, Any]:
        return {"id": name} | {column: x.get(name) for column, x in tables.items()}

    if segments is None:
        for name, spelled in _pairs(listing):
            yield entry_for(listing, name, spelled or name, columns(name))
        return
    if not (recordings := _table(listing.beside("wav.scp"))):
        raise InputError(f"{segments.path} lists Kaldi's segments, and needs wav.scp beside it")
    for number, line in (segments.as_sample() if listing.is_sample else segments).numbered_lines():
        name, recording, start, duration, channels = _segment(segments, number, line)
        own = columns(name) | {"recording": recording}
        if not recordings.get(recording):
            yield Entry.failure(name, f"is part of {recording}, which wav.scp lacks", own)
        elif not (0 <= start < 2**32 and (duration is None or 0 < duration < 2**32)):
            yield Entry.failure(name, f"has no segment that can be used: {line}", own)
        else:
            entry = entry_for(listing, name, recordings[recording], own)
            yield replace(
                entry, start=start, duration=duration, channels=entry.channels or channels
            )


def _pairs(listing: Listing) -> Iterator[tuple[str, str]]:
    for _, line in listing.numbered_lines():
        name, *rest = line.split(maxsplit=1) or [""]
        yield name, "".join(rest)


def _table(listing: Listing | None) -> dict[str, str]:
    return dict(_pairs(listing)) if listing else {}


class _Lookup:
    """A table that is read as far as it is asked. In Kaldi's sorted order, it holds one row."""

    def __init__(self, listing: Listing) -> None:
        self._listing, self._rows = listing, _pairs(listing)
        self._last = ("", "")
        self._whole: dict[str, str] | None = None

    def get(self, name: str) -> str:
        if self._whole is None:
            if self._last[0] != name:
                self._last = next((row for row in self._rows if row[0] == name), ("", ""))
            if self._last[0] == name:
                return self._last[1]
            self._whole = _table(self._listing)
        return self._whole.get(name, "")


def _segment(
    listing: Listing, number: int, line: str
) -> tuple[str, str, float, float | None, tuple[int, ...]]:
    try:
        name, recording, start, end, *channel = line.split()
        duration = None if float(end) == -1 else round(float(end) - float(start), 9)
        return name, recording, float(start), duration, tuple(map(int, channel[:1]))
    except ValueError:
        raise listing.error(number, "is not `utterance recording start end`") from None


def entry_for(listing: Listing, name: str, spelled: str, columns: Mapping[str, Any]) -> Entry:
    """The entry for one of Kaldi's extended file names. A command is never run."""
    if found := _DECODING.fullmatch(spelled):
        channels = (int(found["channel"]) - 1,) if found["channel"] else ()
        return Entry(found["file"], columns, channels=channels)
    if spelled.endswith("|"):
        problem = f"is the command `{spelled}`, and a list's commands are never run; list files"
        return Entry.failure(name, problem, columns)
    if found := _IN_ARK.fullmatch(spelled):
        return Entry(found[1], columns, member=_in_ark(listing.file(found[1]), int(found[2])))
    return Entry(spelled, columns)


def _in_ark(path: str | None, offset: int) -> Bytes:
    """A WAV file states its own size."""
    size = 0
    with suppress(InputError):
        size = 8 + int.from_bytes(Data.of(path or os.devnull).read(offset + 4, 4), "little")
    return Bytes.at(offset, size)
