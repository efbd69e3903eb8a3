"""A module for each kind of list and archive. The first that recognises a file reads it."""

from collections.abc import Iterable
from typing import Protocol

from tfnmf.audio.formats import has_audio_magic
from tfnmf.inputs.entry import Entry
from tfnmf.inputs.listing import Listing
from tfnmf.inputs.readers import (
    fairseq,
    json_lists,
    kaldi,
    lhotse,
    ljspeech,
    parquet,
    playlists,
    tables,
    tar_files,
    zip_files,
)


class Reader(Protocol):
    @property
    def SUFFIXES(self) -> tuple[str, ...]:
        """How such a file's name ends, in lower case. A list's may go on with `.gz`."""

    def recognises(self, listing: Listing) -> bool:
        """Asked of an archive's reader about any file, and of a list's if a suffix fits."""

    def entries(self, listing: Listing) -> Iterable[Entry]: ...


ARCHIVES: tuple[Reader, ...] = (tar_files, zip_files, parquet)
LISTS: tuple[Reader, ...] = (kaldi, playlists, lhotse, json_lists, fairseq, ljspeech, tables)

_ARCHIVE_SUFFIXES = tuple(suffix for reader in ARCHIVES for suffix in reader.SUFFIXES)
_LIST_SUFFIXES = tuple(suffix for reader in LISTS for suffix in reader.SUFFIXES)


def reader_for(listing: Listing) -> Reader | None:
    lists = [] if has_audio_magic(listing.head) else LISTS
    named = (reader for reader in lists if listing.name.endswith(reader.SUFFIXES))
    return next((reader for reader in (*ARCHIVES, *named) if reader.recognises(listing)), None)


def named_like_archive(name: str) -> bool:
    return name.lower().endswith(_ARCHIVE_SUFFIXES)


def named_like_list(name: str) -> bool:
    return name.lower().removesuffix(".gz").endswith(_LIST_SUFFIXES)
