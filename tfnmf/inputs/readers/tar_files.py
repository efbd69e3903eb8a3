"""Tar files, such as WebDataset's shards: plain, or compressed with gzip, bzip2 or xz."""

import posixpath
import tarfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from tfnmf.audio.containers.data import Data
from tfnmf.errors import InputError
from tfnmf.inputs.entry import Bytes, Entry, Member
from tfnmf.inputs.listing import Listing
from tfnmf.inputs.readers.members import Members
from tfnmf.inputs.sequential import DAMAGE, Uncompressed, is_compressed

SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
# Zeros fill a tar file's last record. Another file may follow them, if two were joined.
_MOST_FILL = 2**22


@dataclass(frozen=True, slots=True)
class _CompressedTarMember(Bytes):
    @property
    def position(self) -> int:
        return self.offset

    def data(self, path: str, called: str) -> Data:
        contents: Any = Uncompressed(path, Data.of(path, called).head)
        try:
            whole = Data(called, contents, contents.size, b"")
            return whole.part(self.offset, self.offset + self.size)
        except DAMAGE as error:
            raise InputError(f"{called}: its archive is damaged ({error})") from None


def recognises(listing: Listing) -> bool:
    head = listing.head
    if is_compressed(head):
        with suppress(*DAMAGE):
            head = Uncompressed(listing.path, head).read_at(0, tarfile.BLOCKSIZE)
    try:
        tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return True


def entries(listing: Listing) -> list[Entry]:
    members, compressed = Members(listing), is_compressed(listing.head)
    kind, files, links = _CompressedTarMember if compressed else Bytes, {}, {}
    with (
        Uncompressed(listing.path, listing.head) if compressed else open(listing.path, "rb") as file
    ):
        for info in _headers(listing, file):
            name = info.name.removeprefix("./")
            if info.isfile():
                member = files[name] = kind(name, info.offset_data, info.size)
                problem = "is stored as a sparse file; unpack it" * info.issparse()
                members.add(member, info.size, partial(_read, file, member), problem)
            elif info.islnk() or info.issym():
                start = posixpath.dirname(name) * info.issym()
                links[name] = posixpath.normpath(posixpath.join(start, info.linkname))
        for name, target in links.items():
            if found := files.get(target):
                members.add(replace(found, name=name), found.size, partial(_read, file, found))
            else:
                members.add(Member(name), 0, bytes, "is a link to a file outside its archive")
    return members.entries()


def _read(file: Any, member: Bytes, count: int) -> bytes:
    with suppress(*DAMAGE):  # The search for the next header reports it.
        file.seek(member.offset)
        return file.read(min(count, member.size))
    return b""


def _headers(listing: Listing, file: Any) -> Iterator[tarfile.TarInfo]:
    at, last = 0, "its start"
    with suppress(tarfile.TarError, ValueError, MemoryError, OverflowError, *DAMAGE):
        while True:
            file.seek(at)
            with tarfile.TarFile(fileobj=file, encoding="utf-8") as archive:
                while (info := archive.next()) and archive.offset > at:
                    archive.members.clear()  # type: ignore[attr-defined]
                    at, last = archive.offset, info.name
                    yield info
            # tarfile ends as quietly at a damaged header, or at none, as at the closing zeros.
            file.seek(at)
            if not (fill := file.read(_MOST_FILL)):
                break
            if not (rest := fill.lstrip(b"\0")):
                return
            if (zeros := len(fill) - len(rest)) < tarfile.BLOCKSIZE:
                break
            at += zeros - zeros % tarfile.BLOCKSIZE
    listing.warn(f"is cut off or damaged after {last}: using the members up to there")
