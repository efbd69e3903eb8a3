"""Lists of files, as people, Notepad and spreadsheets save them."""

import csv
import io
import json
import os
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tfnmf.errors import InputError
from tfnmf.files import unicode_encoding

MANIFEST_SUFFIXES = (".txt", ".csv", ".tsv", ".jsonl")
# In order of preference, without case, spaces or underscores.
_PATH_COLUMNS = (
    *("path", "filepath", "audiopath", "audiofilepath", "wavpath"),
    *("file", "filename", "audiofile", "audio", "wav"),
)
_DELIMITERS = ("\t", ",", ";", "|")
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gbk", "cp949")
_HEADER_WITHIN = 20
_BLANK = " \t\u00a0\u200b\ufeff\x1a"


def read_manifest(manifest: Path) -> list[Path]:
    """The absolute paths that a manifest lists; relative ones start at its folder."""
    try:
        raw = manifest.read_bytes()
    except OSError as error:
        raise InputError(f"{manifest} cannot be read ({error.strerror})") from None
    try:
        return _paths(manifest, raw.decode(unicode_encoding(raw)))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    # A file does not say its code page, so accept one only if the names it spells exist.
    for encoding in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            paths = _paths(manifest, raw.decode(encoding))
            doubtful = [path for path in paths if not _under(path, manifest.parent).isascii()]
            if 2 * sum(map(os.path.exists, doubtful)) >= len(doubtful):
                return paths
    raise InputError(f"{manifest}, line {line}, is not UTF-8 or UTF-16; save it as UTF-8")


def _under(path: Path, folder: Path) -> str:
    return str(path).removeprefix(str(folder))


def _paths(manifest: Path, text: str) -> list[Path]:
    if "\0" in text:
        raise InputError(f"{manifest} holds NUL bytes, so it is not text; save it as UTF-8")
    text = re.sub(r"\r\n?", "\n", text)
    if manifest.suffix.lower() == ".jsonl":
        entries = _json_entries(manifest, text)
    else:
        entries = _table_entries(manifest, text, manifest.parent)
    if not entries:
        raise InputError(f"{manifest} lists no files")
    return [_locate(entry, manifest.parent) for entry in entries]


def _locate(entry: str, folder: Path) -> Path:
    """The first reading of an entry that exists, or else the plainest."""
    trimmed = entry.strip(_BLANK)
    readings = [trimmed]
    if not trimmed.isascii():
        readings += [unicodedata.normalize(form, trimmed) for form in ("NFC", "NFD")]
    readings += [entry, trimmed.strip("\"'"), trimmed.strip('"').replace("\\", "/")]
    readings.append(os.path.expanduser(trimmed))
    paths = [os.path.join(folder, _on_disk(reading)) for reading in dict.fromkeys(readings)]
    return absolute(next((path for path in paths if os.path.exists(path)), paths[0]))


def _on_disk(name: str) -> str:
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


def _exists(entry: str, folder: Path) -> bool:
    return bool(entry.strip(_BLANK)) and os.path.isfile(_locate(entry, folder))


def _path_column(names: Sequence[str]) -> int | None:
    plain = [re.sub(rf"[{_BLANK}_\-#\"]", "", name).lower() for name in names]
    return next((plain.index(name) for name in _PATH_COLUMNS if name in plain), None)


def _json_entries(manifest: Path, text: str) -> list[str]:
    entries = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip(_BLANK) or line.lstrip().startswith(("#", "//")):
            continue
        try:
            entry = json.loads(line.strip(_BLANK))
        except (ValueError, RecursionError):
            raise InputError(f"{manifest}, line {number}, is not one JSON value") from None
        while isinstance(entry, dict) and (column := _path_column(list(entry))) is not None:
            entry = list(entry.values())[column]
        if not isinstance(entry, str) or not entry.strip(_BLANK) or "\0" in entry:
            raise InputError(f'{manifest}, line {number}, needs a path: {{"path": "a.wav"}}')
        entries.append(entry)
    return entries


def _table_entries(manifest: Path, text: str, folder: Path) -> list[str]:
    lines = [line for line in text.split("\n") if line.strip(_BLANK + ',;"')]
    if lines and lines[0].lower().startswith("sep="):  # Excel's hint
        lines = lines[1:]
    readings = {mark: _split(manifest, lines[:_HEADER_WITHIN], mark) for mark in _DELIMITERS}

    headers = [
        (start, -len(row), mark, column)
        for mark, rows in readings.items()
        for start, row in enumerate(rows)
        if (column := _path_column(row)) is not None and not _exists(row[column], folder)
    ]
    if headers:
        start, width, mark, column = min(headers)
        if width == -1:
            return _listed(lines[start + 1 :], folder, titled=False)
        header, *rows = _split(manifest, lines, mark)[start:]
        return _cells(manifest, [row for row in rows if row != header], column, folder)

    if not any(_exists(line, folder) for line in lines[:_HEADER_WITHIN]):
        # No known header: the column is the one that holds existing files.
        for mark, rows in readings.items():
            for start, row in enumerate(rows):
                found = [column for column, cell in enumerate(row) if _exists(cell, folder)]
                if len(found) > 1 and len({row[column] for column in found}) > 1:
                    raise InputError(
                        f"{manifest} has several columns of files; name the one to read `path`"
                    )
                if found:
                    first = next((n for n in range(start) if _is_entry(rows[n], found[0])), start)
                    return _cells(manifest, _split(manifest, lines, mark)[first:], found[0], folder)
    return _listed(lines, folder, titled=True)


def _is_entry(row: list[str], column: int) -> bool:
    return column < len(row) and _has_suffix(row[column])


def _has_suffix(entry: str) -> bool:
    return re.search(r"\.[A-Za-z]\w{1,4}$", entry.strip(_BLANK + '"')) is not None


def _split(manifest: Path, lines: list[str], mark: str) -> list[list[str]]:
    try:
        reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=mark, skipinitialspace=True)
        return list(reader)
    except csv.Error as error:
        raise InputError(f"{manifest} is not a readable table ({error})") from None


def _cells(manifest: Path, rows: list[list[str]], column: int, folder: Path) -> list[str]:
    cells = [row[column] for row in rows if column < len(row) and row[column].strip(_BLANK)]
    for cell in cells:
        if "\n" in cell and not _exists(cell, folder):
            raise InputError(f"{manifest} has an unclosed quote at {cell.splitlines()[0]!r}")
    return [cell for cell in cells if not _is_comment(cell, folder)]


def _is_comment(entry: str, folder: Path) -> bool:
    return entry.lstrip(_BLANK).startswith("#") and not _exists(entry, folder)


def _listed(lines: list[str], folder: Path, *, titled: bool) -> list[str]:
    """A path a line. Lines at the top that are neither files nor named like one are a title."""
    entries = []
    for line in lines:
        bare = line.rstrip(_BLANK + ",;")
        if len(bare) > 1 and bare[0] == bare[-1] == '"':
            bare = bare[1:-1].replace('""', '"')
        entry = line if bare != line and _exists(line, folder) else bare
        titled = titled and not _has_suffix(entry) and not os.path.exists(_locate(entry, folder))
        if not titled and not _is_comment(entry, folder):
            entries.append(entry)
    return entries
