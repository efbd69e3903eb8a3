"""Lists of files, as people, Notepad and spreadsheets save them."""

import codecs
import csv
import io
import json
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from tfnmf.errors import InputError

MANIFEST_SUFFIXES = (".txt", ".csv", ".tsv", ".jsonl")
# In order of preference, without case, spaces or underscores.
_PATH_COLUMNS = (
    *("path", "filepath", "audiopath", "audiofilepath", "wavpath"),
    *("file", "filename", "audiofile", "audio", "wav"),
)
_DELIMITERS = ("\t", ",", ";", "|")
_HEADER_WITHIN = 20
_BLANK = " \t\u00a0\u200b\ufeff\x1a"


def read_manifest(manifest: Path) -> list[Path]:
    """The absolute paths that a manifest lists; relative ones start at its folder."""
    text = re.sub(r"\r\n?", "\n", _decode(manifest))
    folder = manifest.absolute().parent
    if manifest.suffix.lower() == ".jsonl":
        entries = _json_entries(manifest, text)
    else:
        entries = _table_entries(manifest, text, folder)
    if not entries:
        raise InputError(f"{manifest} lists no files")
    return [_locate(entry, folder) for entry in entries]


def _decode(manifest: Path) -> str:
    try:
        raw = manifest.read_bytes()
    except OSError as error:
        raise InputError(f"{manifest} cannot be read ({error.strerror})") from None
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        text = _decode_legacy(manifest, raw, error.start)
    if "\0" in text:
        raise InputError(f"{manifest} is not a text file; save it as UTF-8, a path a line")
    return text


def _decode_legacy(manifest: Path, raw: bytes, fault: int) -> str:
    """A file does not say its code page, so accept one only if it spells files that exist."""
    folder = manifest.absolute().parent
    best, most = "", 0
    for encoding in ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gbk", "cp949"):
        text = raw.decode(encoding, errors="replace")
        cells = {cell for cell in re.split(r'[\r\n\t;,"]', text) + text.splitlines() if cell}
        found = sum(_exists(cell, folder) for cell in cells if not cell.isascii())
        if found > most:
            best, most = text, found
    if most:
        return best
    # The odd letters may all be in other columns. A path with one of them fails by name.
    text = raw.decode("utf-8", errors="replace")
    if any(_exists(cell, folder) for cell in re.split(r'[\r\n\t;,"]', text)):
        return text
    line = raw.count(b"\n", 0, fault) + 1
    raise InputError(f"{manifest}, line {line}, is not UTF-8 or UTF-16; save it as UTF-8")


def _locate(entry: str, folder: Path) -> Path:
    """The first reading of an entry that exists, or else the plainest."""
    trimmed = entry.strip(_BLANK)
    readings = [trimmed]
    if not trimmed.isascii():
        readings += [unicodedata.normalize(form, trimmed) for form in ("NFC", "NFD")]
    readings += [entry, trimmed.strip("\"'"), trimmed.strip('"').replace("\\", "/")]
    readings.append(os.path.expanduser(trimmed))
    paths = [os.path.join(folder, reading) for reading in dict.fromkeys(readings)]
    return absolute(next((path for path in paths if os.path.exists(path)), paths[0]))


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
        if not line.strip(_BLANK):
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
