"""Zip files. Each member is opened by its own header, so workers never read the directory."""

import io
import struct
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import IO

from tfnmf.audio.containers.data import MOST_BYTES_IN_MEMORY, Data, too_large
from tfnmf.errors import InputError
from tfnmf.inputs.entry import Entry, Member
from tfnmf.inputs.listing import Listing
from tfnmf.inputs.readers.members import Members
from tfnmf.inputs.sequential import DAMAGE

SUFFIXES = (".zip",)
_LOCAL_HEADER = struct.Struct("<26xHH")
_ENCRYPTED, _UTF8 = 0x1, 0x800
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
# A larger member that is not compressed is decoded where it lies, without its checksum.
_READ_WHOLE = 2**24
_ERRORS = (zipfile.BadZipFile, struct.error, *DAMAGE)


@dataclass(frozen=True, slots=True)
class _ZipMember(Member):
    header: int
    method: int
    packed: int
    size: int
    crc: int

    @property
    def stamp(self) -> list[int]:
        return [self.size, self.crc]

    def data(self, path: str, called: str) -> Data:
        whole = Data.of(path, called)
        try:
            with open(path, "rb") as file:
                if self.method == zipfile.ZIP_STORED and self.size > _READ_WHOLE:
                    first = self._seek(file)
                    return whole.part(first, first + self.size)
                if self.size > MOST_BYTES_IN_MEMORY:
                    raise too_large(called, MOST_BYTES_IN_MEMORY)
                return Data.of(io.BytesIO(self.read(file, self.size)), called)
        except _ERRORS as error:
            raise whole.error(f"is damaged in its archive ({error})") from None

    def _seek(self, file: IO[bytes]) -> int:
        file.seek(self.header)
        return file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), io.SEEK_CUR)

    def read(self, file: IO[bytes], count: int) -> bytes:
        self._seek(file)
        info = zipfile.ZipInfo(self.name)
        info.compress_type, info.compress_size = self.method, self.packed
        info.file_size, info.CRC = self.size, self.crc
        return zipfile.ZipExtFile(file, "r", info).read(count)


def recognises(listing: Listing) -> bool:
    # A spreadsheet is a zip file too, and is to be called a spreadsheet.
    office = listing.suffix in (".xlsx", ".xlsm", ".ods", ".numbers")
    return listing.head.startswith((b"PK\3\4", b"PK\5\6")) and not office


def entries(listing: Listing) -> list[Entry]:
    members = Members(listing)
    with open(listing.path, "rb") as file:
        try:
            directory = zipfile.ZipFile(file).infolist()
        except (ValueError, NotImplementedError, *_ERRORS) as error:
            raise InputError(
                f"{listing.path}: a zip archive, cut off or damaged ({error})"
            ) from None
        for info in directory:
            if not info.filename.endswith("/"):
                sizes = (info.compress_size, info.file_size)
                member = _ZipMember(
                    _name(info), info.header_offset, info.compress_type, *sizes, info.CRC
                )
                members.add(member, info.file_size, partial(_start, member, file), _problem(info))
    return members.entries()


def _start(member: _ZipMember, file: IO[bytes], count: int) -> bytes:
    with suppress(*_ERRORS):
        return member.read(file, count)
    return b""


def _name(info: zipfile.ZipInfo) -> str:
    """macOS and Info-ZIP write UTF-8 without saying so."""
    with suppress(UnicodeError):
        if not info.flag_bits & _UTF8:
            return info.filename.encode("cp437").decode()
    return info.filename


def _problem(info: zipfile.ZipInfo) -> str:
    if info.flag_bits & _ENCRYPTED:
        return "is encrypted; unpack the archive with its password"
    if info.compress_type not in _METHODS:
        return f"is compressed by zip's method {info.compress_type}, which is not read; unpack it"
    return ""
