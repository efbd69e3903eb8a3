"""Reading a list or an archive: its reader, its encoding, and where its paths start."""

import os
import re
from contextlib import suppress
from itertools import islice
from typing import NamedTuple
from warnings import catch_warnings

from tfnmf.errors import InputError
from tfnmf.inputs.entry import Entry
from tfnmf.inputs.listing import MOST_ITEMS, Listing, absolute, plainest, too_many
from tfnmf.inputs.readers import ARCHIVES, Reader, reader_for

__all__ = ["Contents", "absolute", "read_contents"]

_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gbk", "cp949")
_URL = re.compile(r"\s*[a-z][a-z\d+]+://", re.I)
# So many paths choose the folder, or the second number if none of those exists.
_VOTES = (200, 20_000)
# A list of more characters is first tried on a sample of its rows.
_LONG = 2**20
# Fewer missing files than this fail one by one.
_MANY = 10
_WAY_OUT = "if the list's paths start in another folder, name it with root="


class Contents(NamedTuple):
    """Entries with absolute paths, and the folders below which their names start."""

    entries: list[Entry]
    folders: tuple[str, ...]


def read_contents(path: str, root: str | None = None) -> Contents | None:
    """What a list or an archive holds, or None if the file is neither."""
    try:
        listing = Listing(path, root)
    except InputError:
        return None
    try:
        return _contents(listing)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
    # A file does not say its code page, so accept one only if the names it spells exist.
    for encoding in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            if (found := _contents(Listing(path, root, encoding), lenient=True)) is None:
                continue
            paths = [entry.path for entry in found.entries]
            doubtful = [p for p in paths if not p.removeprefix(found.folders[0]).isascii()]
            if 2 * sum(map(os.path.exists, doubtful)) >= len(doubtful):
                if not doubtful:
                    listing.warn(f"is not UTF-8 (line {line}): reading its text as {encoding}")
                return found
    raise listing.error(line, "is not UTF-8 or UTF-16; save it as UTF-8")


def _contents(listing: Listing, *, lenient: bool = False) -> Contents | None:
    if (reader := reader_for(listing)) is None:
        return None
    if reader not in ARCHIVES and sum(map(len, listing.lines)) > _LONG and not lenient:
        _try_a_sample(reader, listing)
    entries = list(islice(reader.entries(listing), MOST_ITEMS + 1))
    if len(entries) > MOST_ITEMS:
        raise too_many(listing.path)
    if not entries and reader not in ARCHIVES:
        raise InputError(f"{listing.path} lists no files")
    folder = _likeliest_folder(listing, entries)
    if not _locate(listing, entries, folder) and not lenient:
        if len(entries) >= _MANY:
            raise _none_found(listing, entries[0], f"its {len(entries):,} rows")
        for entry in entries:
            entry.problem = entry.problem or f"no such file; {_WAY_OUT}"
    return Contents(entries, (listing.root or listing.folder, folder))


def _try_a_sample(reader: Reader, listing: Listing) -> None:
    """Refuse a long list of missing files before it is read whole."""
    sample = Listing(listing.path, listing.root)
    sample.is_sample = True
    # The lines of a JSON array cannot be thinned, but its reader thins its items.
    for lines in (sample.sample(listing.lines), listing.lines)[: 1 + (listing.suffix == ".json")]:
        sample.lines = lines
        with suppress(InputError), catch_warnings(action="ignore"):
            entries = list(reader.entries(sample))
            break
    else:
        return
    if entries and not _locate(sample, entries, _likeliest_folder(sample, entries)):
        raise _none_found(listing, entries[0], f"{len(entries):,} rows from all over it")


def _none_found(listing: Listing, first: Entry, rows: str) -> InputError:
    why = first.problem or f"is {first.path}, which does not exist; {_WAY_OUT}"
    return InputError(f"{listing.path}: none of {rows} gives a recording. The first {why}")


def _likeliest_folder(listing: Listing, entries: list[Entry]) -> str:
    """One folder for the whole list, so that a missing file never finds a namesake."""
    if len(listing.folders) == 1:
        return listing.folders[0]
    paths = [entry.path for entry in entries if entry.path]
    for count in _VOTES:
        voters = paths[:: len(paths) // count + 1]
        votes = [sum(bool(listing.find(p, folder)) for p in voters) for folder in listing.folders]
        if any(votes):
            return listing.folders[votes.index(max(votes))]
    return listing.folders[0]


def _locate(listing: Listing, entries: list[Entry], folder: str) -> bool:
    """Make the paths absolute, and say whether any entry can be read."""
    usable, spelled, found = False, "", None
    for number, entry in enumerate(entries, 1):
        if _URL.match(entry.path):
            problem = f"is the address {entry.path}, and nothing is downloaded"
            entries[number - 1] = entry = Entry.failure(f"item-{number}", problem, entry.columns)
        if entry.path and entry.path != spelled:
            spelled, found = entry.path, listing.find(entry.path, folder)
        usable = usable or (not entry.problem and (not entry.path or found is not None))
        entry.path = (found or plainest(spelled, folder)) if entry.path else listing.path
    return usable
