"""A list or an archive as its reader sees it: its first bytes, its text, the files it may mean."""

import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import repeat
from operator import itemgetter
from pathlib import Path
from typing import TypeVar

from tfnmf.audio import AudioFile
from tfnmf.audio.containers.data import Data
from tfnmf.errors import InputError
from tfnmf.inputs.joining import split_files
from tfnmf.inputs.text import SAMPLE_ROWS, Text

BLANK = " \t\u00a0\u200b\ufeff\x1a"
_T = TypeVar("_T")
_USUAL_FOLDERS = ("clips", "wavs", "wav", "audio", "../audio")
_UNTIDY = re.compile(r"(^|/)\.\.?(/|$)|//|/$|\\")
_SPEECHBRAIN_ROOT = re.compile(r"^(\{\w+\}|\$\w+)/")


class Listing:
    """With `join`, a row that names several files is one recording.

    `lines` raises `WrongEncoding` if `encoding` is the wrong one.
    """

    def __init__(
        self, path: str, root: str | None = None, encoding: str | None = None, join: bool = False
    ) -> None:
        self.path, self.root, self.encoding, self.join = path, root, encoding, join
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
    def text(self) -> Text:
        return Text(self._data, self.encoding)

    @cached_property
    def lines(self) -> Iterable[str]:
        return self.text

    def as_sample(self, *, whole_lines: bool = False) -> "Listing":
        """The same list with only a sample of its lines, or else of its `sample`d rows."""
        sample = Listing(self.path, self.root, self.encoding, self.join)
        sample.is_sample, sample.text = True, self.text
        sample.lines = self.text if whole_lines else self.text.sample
        return sample

    def numbered_lines(self) -> Iterator[tuple[int, str]]:
        """The lines that are not blank, trimmed, with their numbers."""
        return filter(itemgetter(1), enumerate(map(str.strip, self.lines, repeat(BLANK)), 1))

    def sample(self, rows: list[_T]) -> list[_T]:
        """All the rows or, for a sample, the first and last ones and some from in between."""
        if not self.is_sample or len(rows) <= 2 * SAMPLE_ROWS:
            return rows
        return [*rows[:200], *rows[200 : -3 : len(rows) // SAMPLE_ROWS], *rows[-3:]]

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
        """The file that this may mean, in any of the `folders`; of several, the first."""
        if not spelled.strip(BLANK):
            return None
        if self.join and len(files := split_files(spelled)) > 1:
            # A missing file with a delimiter in its name has taken in another column.
            is_row = any(re.search(r"[\t,;|]", name) and not self.file(name) for name in files)
            return None if is_row else self.file(files[0])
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


def literal_path(spelled: str, folder: str) -> str:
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
