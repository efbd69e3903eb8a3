"""lhotse's recordings, supervisions and cuts."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from tfnmf.errors import InputError
from tfnmf.inputs.entry import Entry
from tfnmf.inputs.listing import Listing
from tfnmf.inputs.readers import json_lists
from tfnmf.inputs.readers.kaldi import entry_for
from tfnmf.inputs.readers.records import path_column

SUFFIXES = json_lists.SUFFIXES
_STRUCTURE = {
    *("start", "duration", "channel", "channel_ids", "type", "sampling_rate", "num_samples"),
    *("sources", "transforms", "recording", "supervisions", "features", "tracks", "alignment"),
}


def recognises(listing: Listing) -> bool:
    _, first = next(json_lists.records(listing), ("", {}))
    marks = {"sources", "supervisions", "tracks", "recording_id"}
    return "id" in first and bool(marks & set(first)) and path_column(tuple(first)) is None


def entries(listing: Listing) -> Iterator[Entry]:
    listing.may_start_above()
    recordings: dict[str, Any] = {}
    for where, record in json_lists.records(listing):
        try:
            if "recording_id" in record and "supervisions" not in record:
                recordings = recordings or _recordings_beside(listing)
                recording = recordings.get(record["recording_id"])
            else:
                recording = record if "sources" in record else record.get("recording")
            found = _entries(listing, record, recording)
            yield from _join(list(found)) if listing.join else found
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            if isinstance(error, InputError | UnicodeError):
                raise
            raise InputError(
                f"{listing.path}, {where}, is not as lhotse writes: {error!r}"
            ) from None


def _recordings_beside(listing: Listing) -> dict[str, Any]:
    name = os.path.basename(listing.path).removesuffix(".gz")
    wanted = name.replace("supervisions", "recordings")
    if wanted == name or (other := listing.beside(wanted)) is None:
        raise InputError(
            f"{listing.path} lists supervisions, whose files a list of recordings must name: "
            "put it beside them, with `recordings` for `supervisions` in its name"
        )
    return {record["id"]: record for _, record in json_lists.records(other)}


def _entries(listing: Listing, record: Mapping[str, Any], recording: Any) -> Iterator[Entry]:
    name, columns = str(record["id"]), _columns(record)
    if problem := _problem(record, recording):
        yield Entry.failure(name, problem, columns)
        return
    wanted = record.get("channel", [n for x in recording["sources"] for n in x["channels"]])
    wanted = wanted if isinstance(wanted, list) else [wanted]
    start, duration = float(record.get("start", 0)), float(record["duration"])
    whole = record is recording or (not start and duration == recording.get("duration"))
    sources = [source for source in recording["sources"] if set(wanted) & set(source["channels"])]
    if not sources or not (0 <= start < 2**32 and 0 < duration < 2**32):
        yield Entry.failure(name, "asks for channels or times that its recording lacks", columns)
        return
    for source in sources:
        if source["type"] not in ("file", "url", "command"):
            yield Entry.failure(
                name, f"keeps its audio as {source['type']!r}, not in a file", columns
            )
            continue
        spelled = source["source"].rstrip(" |") + " |" * (source["type"] == "command")
        entry = entry_for(listing, name, spelled, columns)
        channels = tuple(n for n, channel in enumerate(source["channels"]) if channel in wanted)
        if len(channels) < len(source["channels"]):
            entry.channels = channels
        if not whole:
            entry.start, entry.duration = start, duration
        yield entry


def _join(entries: list[Entry]) -> list[Entry]:
    """A recording's files as one entry."""
    first, *others = entries
    if failed := [entry for entry in entries if entry.problem]:
        return failed[:1]
    if others and any(entry.channels or entry.member for entry in entries):
        problem = "takes only a part of one of its files, and only whole files are joined"
        return [Entry.failure(str(first.columns["id"]), problem, first.columns)]
    first.others = tuple(entry.path for entry in others)
    return [first]


def _problem(record: Mapping[str, Any], recording: Any) -> str:
    if not recording:
        kind = record.get("type", "supervision")
        return f"is a {kind} with no recording of its own; let lhotse save its audio"
    changes = {transform["name"] for transform in recording.get("transforms") or ()} - {"Resample"}
    if changes:
        return (
            f"is changed by {', '.join(sorted(changes))} as it is loaded; let lhotse save its audio"
        )
    return ""


def _columns(record: Mapping[str, Any]) -> dict[str, Any]:
    """A cut's own fields, and its supervisions': one value if they agree, or else a list."""
    found: dict[str, list[Any]] = {}
    for supervision in record.get("supervisions") or ():
        for name, value in _columns(supervision).items():
            found.setdefault(name, []).append(value)
    columns = {name: x[0] if x.count(x[0]) == len(x) else x for name, x in found.items()}
    own = {name: value for name, value in record.items() if name not in _STRUCTURE}
    return columns | (own.pop("custom", None) or {}) | own
