"""Reading a list or an archive: its reader, its encoding, and where its paths start."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import chain, islice
from typing import NamedTuple
from warnings import catch_warnings

from tfnmf.errors import InputError
from tfnmf.inputs.entry import Entry
from tfnmf.inputs.joining import HOW_TO_JOIN, split_files
from tfnmf.inputs.listing import Listing, literal_path
from tfnmf.inputs.readers import ARCHIVES, Reader, reader_for
from tfnmf.inputs.text import WrongEncoding

_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gbk", "cp949")
_URL = re.compile(r"\s*[a-z][a-z\d+]+://", re.I)
# So many paths choose the folder, or the second number if none of those exists.
_VOTES = (200, 20_000)
# Where a list gives no sample of its rows, its first ones stand for all.
_FIRST_ROWS = 50_000
# Fewer missing files than this fail one by one.
_MANY = 10
_WAY_OUT = "if the list's paths start in another folder, name it with root="


class Contents(NamedTuple):
    """Entries with absolute paths, to be read once, and the folders below which their names start.

    sample: all of the entries, or of a list that `is_long` some thousands.
    """

    entries: Iterable[Entry]
    folders: tuple[str, ...]
    sample: list[Entry]
    is_long: bool


def read_contents(path: str, root: str | None = None, join: bool = False) -> Contents | None:
    """What a list or an archive holds, or None if the file is neither."""
    try:
        listing = Listing(path, root, join=join)
    except InputError:
        return None
    try:
        return _contents(listing)
    except WrongEncoding as error:
        line = error.args[0]
    # A file does not say its code page, so accept one only if the names it spells exist.
    for encoding in _CODE_PAGES:
        with suppress(WrongEncoding):
            if (found := _contents(Listing(path, root, encoding, join), lenient=True)) is None:
                continue
            paths = [entry.path for entry in found.sample]
            doubtful = [p for p in paths if not p.removeprefix(found.folders[0]).isascii()]
            if 2 * sum(map(os.path.exists, doubtful)) >= len(doubtful):
                if not doubtful:
                    listing.warn(f"is not UTF-8 (line {line}): reading its text as {encoding}")
                return found
    raise listing.error(line, "is not UTF-8 or UTF-16; save it as UTF-8")


def _contents(listing: Listing, *, lenient: bool = False) -> Contents | None:
    if (reader := reader_for(listing)) is None:
        return None
    has_sample = reader not in ARCHIVES and listing.text.is_long
    spread = _sample_entries(reader, listing) if has_sample else []
    entries = iter(reader.entries(listing))
    # Taking the first entry lets the reader add its folders.
    first = list(islice(entries, 1 if spread else _FIRST_ROWS))
    if not first and reader not in ARCHIVES:
        raise InputError(f"{listing.path} lists no files")
    is_long = bool(spread) or len(first) == _FIRST_ROWS
    sample = spread or ([replace(entry) for entry in first] if is_long else first)
    folder = _likeliest_folder(listing, sample)
    sample = list(_Locator(listing, folder, by_folder=False).locate(sample))
    if not lenient and not any(not x.problem and os.path.exists(x.path) for x in sample):
        if len(sample) >= _MANY or is_long:
            where = "from all over it" if spread else "at its top"
            rows = f"{len(sample):,} rows {where}" if is_long else f"its {len(sample):,} rows"
            raise _none_found(listing, sample[0], rows)
        for entry in sample:
            entry.problem = entry.problem or f"no such file; {_WAY_OUT}"
    rest = _Locator(listing, folder, by_folder=True).locate(chain(first, entries))
    folders = listing.root or listing.folder, folder
    return Contents(rest if is_long else sample, folders, sample, is_long)


def _sample_entries(reader: Reader, listing: Listing) -> list[Entry]:
    """Empty if the list cannot be read without the lines in between."""
    # The lines of a JSON array cannot be thinned, but its reader thins its items.
    for whole_lines in (False, True)[: 1 + (listing.suffix == ".json")]:
        with suppress(InputError), catch_warnings(action="ignore"):
            sample = listing.as_sample(whole_lines=whole_lines)
            return list(islice(reader.entries(sample), _FIRST_ROWS))
    return []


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


class _Locator:
    """Makes the paths of a list absolute.

    by_folder: once a file has been found, take its neighbours to lie beside it, without looking.
    """

    def __init__(self, listing: Listing, folder: str, *, by_folder: bool) -> None:
        self._listing, self._folder, self._by_folder = listing, folder, by_folder
        self._find = lru_cache(1)(lambda spelled: listing.find(spelled, folder))

    def locate(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        real_folders: dict[str, str] = {}
        for number, entry in enumerate(entries, 1):
            name = entry.path.replace("\\", "/").rpartition("/")[2]
            head = entry.path.removesuffix(name)
            # A name of this kind has no other reading on disk.
            is_plain = name.isascii() and name[:1].isalnum() and name[-1].isalnum()
            if is_plain and head in real_folders:
                entry.path = real_folders[head] + name
            elif not entry.path:
                entry.path = self._listing.path
            elif _URL.match(entry.path):
                reason = f"is the address {entry.path}, and nothing is downloaded"
                entry = Entry.failure(f"item-{number}", reason, entry.columns)
                entry.path = self._listing.path
            elif found := self._find(entry.path):
                entry.path = found
                if is_plain and self._by_folder and os.path.basename(found) == name:
                    if len(real_folders) > _FIRST_ROWS:
                        real_folders.clear()
                    real_folders[head] = found.removesuffix(name)
            else:
                if len(split_files(entry.path)) > 1:
                    entry.problem = entry.problem or f"names several files; {HOW_TO_JOIN}"
                entry.path = literal_path(entry.path, self._folder)
            if entry.others:
                paths = (self._find(x) or literal_path(x, self._folder) for x in entry.others)
                entry.others = tuple(os.path.relpath(x, os.path.dirname(entry.path)) for x in paths)
            yield entry
