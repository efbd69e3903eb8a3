"""A list or an archive as its reader sees it: its first bytes, its text, the files it may mean."""

import gzip
import os
import re
import unicodedata
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from tfnmf.audio import AudioFile
from tfnmf.audio.containers.data import MOST_BYTES_IN_MEMORY, Data, read_at_most, too_large
from tfnmf.audio.formats import other_kind
from tfnmf.errors import InputError
from tfnmf.files import unicode_encoding

MOST_ITEMS = 10_000_000
BLANK = " \t\u00a0\u200b\ufeff\x1a"
GZIP = b"\x1f\x8b\x08"
_T = TypeVar("_T")
_SAMPLE = 2000
_USUAL_FOLDERS = ("clips", "wavs", "wav", "audio", "../audio")
_UNTIDY = re.compile(r"(^|/)\.\.?(/|$)|//|/$|\\")
_SPEECHBRAIN_ROOT = re.compile(r"^(\{\w+\}|\$\w+)/")


class Listing:
    def __init__(self, path: str, root: str | None = None, encoding: str | None = None) -> None:
        self.path, self.root, self.encoding = path, root, encoding
        self.folder, name = os.path.split(path)
        self.name = name.lower().removesuffix(".gz")
        self.suffix = os.path.splitext(self.name)[1]
        self._data = Data.of(path)
        self.head = self._data.head
        self.is_sample = False
        self._opened: tuple[str, AudioFile | None] = ("", None)

    @cached_property
    def folders(self) -> list[str]:
        """Where its relative paths may start, likeliest first. A reader may add some."""
        first = self.root or self.folder
        usual = [str(absolute(os.path.join(first, name))) for name in _USUAL_FOLDERS]
        return [first, *filter(os.path.isdir, usual)]

    @cached_property
    def lines(self) -> list[str]:
        """Its text, unzipped. Raises `UnicodeDecodeError` if `encoding` is the wrong one."""
        raw = self._read_bytes()
        text = raw.decode(self.encoding or unicode_encoding(raw[:4096]), self._errors(raw))
        if "\0" in text:
            kind = other_kind(raw[:4096], self.name) or "binary"
            raise InputError(f"{self.path} holds NUL bytes, so it is not a list, but {kind}")
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        if text.count("\n") > 2 * MOST_ITEMS:
            raise too_many(self.path)
        return text.split("\n")

    @staticmethod
    def _errors(raw: bytes) -> str:
        # What is not text at all is to be called that, and not blamed on its encoding.
        return "replace" if b"\0\0\0\0" in raw[:4096] else "strict"

    def _read_bytes(self) -> bytes:
        zipped, size = self.head.startswith(GZIP), self._data.size
        # gzip's last four bytes hold the size, unless the file is cut off.
        stated = int.from_bytes(self._data.read(size - 4, 4), "little") if zipped else size
        try:
            with gzip.open(self.path) if zipped else open(self.path, "rb") as file:
                if stated > MOST_BYTES_IN_MEMORY:
                    file.seek(MOST_BYTES_IN_MEMORY)
                    if file.read(1):
                        raise too_large(self.path, MOST_BYTES_IN_MEMORY)
                    file.seek(0)
                return read_at_most(file, MOST_BYTES_IN_MEMORY, self.path)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{self.path} is cut off or damaged ({error})") from None

    def numbered_lines(self) -> Iterator[tuple[int, str]]:
        """The lines that are not blank, trimmed, with their numbers."""
        trimmed = (line.strip(BLANK) for line in self.lines)
        return ((number, line) for number, line in enumerate(trimmed, 1) if line)

    def sample(self, rows: list[_T]) -> list[_T]:
        """All the rows or, for a sample, the first and last ones and some from in between."""
        if not self.is_sample or len(rows) <= 2 * _SAMPLE:
            return rows
        return [*rows[:200], *rows[200 : -3 : len(rows) // _SAMPLE], *rows[-3:]]

    def beside(self, name: str) -> "Listing | None":
        """The list of this name in the same folder, gzipped or not."""
        for path in (os.path.join(self.folder, name + ending) for ending in ("", ".gz")):
            if os.path.isfile(path):
                return Listing(path, self.root, self.encoding)
        return None

    def may_start_above(self) -> None:
        """Kaldi's and lhotse's paths start where their recipe was run."""
        if not self.root:
            self.folders += [*map(str, Path(self.folder).parents[:-1]), os.getcwd()]

    def find(self, spelled: str, folder: str) -> str | None:
        """The first reading of a listed path that exists."""
        for reading in _readings(spelled, moved=self.root is not None):
            if os.path.exists(path := os.path.join(folder, on_disk(reading))):
                return _tidy(path)
        return None

    def file(self, spelled: str) -> str | None:
        """The file that this may mean, in any of the `folders`."""
        if not spelled.strip(BLANK):
            return None
        found = (self.find(spelled, folder) for folder in self.folders)
        return next((path for path in found if path and os.path.isfile(path)), None)

    def header(self, spelled: str) -> AudioFile | None:
        """A listed recording, for the readers of lists that count in samples."""
        if self._opened[0] != spelled:
            self._opened = (spelled, None)
            with suppress(InputError):
                self._opened = (spelled, AudioFile(self.file(spelled) or ""))
        return self._opened[1]

    def error(self, number: int, reason: str) -> InputError:
        return InputError(f"{self.path}, line {number}, {reason}")

    def warn(self, note: str) -> None:
        warnings.warn(f"{self.path} {note}", stacklevel=2)


def too_many(what: str) -> InputError:
    return InputError(f"{what} holds more than {MOST_ITEMS:,} items, the most in a run; split it")


def _readings(spelled: str, *, moved: bool) -> Iterator[str]:
    yield (trimmed := spelled.strip(BLANK))
    others = [spelled, trimmed.strip("\"'"), slashed := trimmed.strip('"').replace("\\", "/")]
    if not trimmed.isascii():
        others += [unicodedata.normalize(form, slashed) for form in ("NFC", "NFD")]
        others.append(slashed.replace("\u00a0", " "))
    others += [os.path.expanduser(trimmed), _SPEECHBRAIN_ROOT.sub("", trimmed)]
    if moved and re.match(r"([A-Za-z]:)?/", slashed):  # a list from another machine
        parts = slashed.split("/")
        others += ["/".join(parts[first:]) for first in range(1, len(parts))]
    yield from (reading for reading in dict.fromkeys(others) if reading and reading != trimmed)


def plainest(spelled: str, folder: str) -> str:
    """The path to report for a listed file that is not there."""
    return _tidy(os.path.join(folder, on_disk(spelled.strip(BLANK))))


def _tidy(path: str) -> str:
    return str(absolute(path)) if _UNTIDY.search(path) else path


def on_disk(name: str) -> str:
    """Under the C locale, Python cannot spell other letters; names on disk are UTF-8 then."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return os.fsdecode(name.encode(errors="surrogatepass"))
    return name


def absolute(path: str | os.PathLike[str]) -> Path:
    """An absolute path without `..`, which follows links only as far as `..` requires."""
    whole = Path(path).absolute()
    if ".." not in whole.parts:
        return whole
    last = len(whole.parts) - whole.parts[::-1].index("..")
    return Path(os.path.realpath(Path(*whole.parts[:last])), *whole.parts[last:])
