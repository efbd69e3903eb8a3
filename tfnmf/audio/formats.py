"""Telling recordings from the other files in a folder, without decoding them."""

import os
import re

from tfnmf.files import unicode_encoding

_SUFFIX = re.compile(
    r"\.(wave?|w64|rf64|bwf|flac|og[gav]|opus|spx|mp[234]|m4[abv]|aac|aif[fc]?|au|snd|caf|wv|wma"
    r"|ape|tta|mpc|amr|e?ac3|dts|dsf|sph|voc|mk[av]|web[am]|mov|avi|wmv|flv|3gp|mpe?g)$",
    re.I,
)
_MAGIC = re.compile(
    rb"(RIF[FX]|RF64)....WAVE|FORM....AIF|fLaC|OggS|ID3[\2-\4]|\.snd|caff\0|wvpk|NIST_1A"
    rb"|....ftyp(M4[AB]|isom|mp4|qt|dash)|\x1a\x45\xdf\xa3|\x30\x26\xb2\x75"
    rb"|\xff[\xfb\xfa\xf3\xf2\xf1\xf9\xe3]",
    re.S,
)
_AS_INPUT = ", whose recordings the commands and datasets read"
_UNPACK = " of a kind that is not read; unpack it"
_OTHER_MAGIC = {
    rb".{257}ustar": "a tar archive" + _AS_INPUT,
    rb"PK(\x03\x04|\x05\x06)": "a zip archive" + _AS_INPUT,
    rb"PAR1": "a Parquet table" + _AS_INPUT,
    rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ\0": "a compressed file or archive; unpack it",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "an archive" + _UNPACK,
    rb"ARROW1|\xff{4}..\0\0\x10\0\0\0": "an Arrow table; save it as Parquet",
    rb"SQLite format|\x89HDF": "a database of tables; export its recordings",
    rb"MThd|RIFF....RMID": "a MIDI file, which holds notes and no sound; score= takes it",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP": "an image",
    rb"%PDF-": "a PDF document",
    rb"\x93NUMPY": "a NumPy array",
    rb'.{4}\0{4}\{"': "a safetensors file, such as stored factors",
}
_OTHERS = re.compile(b"|".join(b"(?P<n%d>%s)" % pair for pair in enumerate(_OTHER_MAGIC)), re.S)
_TEXTS = {
    r"version https://git-lfs": "a Git LFS pointer; fetch the file with `git lfs pull`",
    r"(?i)<!doctype html|<html": "a web page, perhaps from a download that failed",
    r"#EXTM3U|\[playlist\]|ffconcat|<\?xml.*<playlist": "a playlist",
    r"(?s)(REM .*|PERFORMER .*|TITLE .*)?FILE .*TRACK": "a cue sheet, which lists tracks",
    r"[\[{]": "JSON text, such as a list of recordings",
    r"[^\n]*([\t,;|])[^\n]*\n[^\n]*\1": "a table of text",
    "": "text, such as a list",
}
_SPREADSHEETS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")
_CONTROL = re.compile(r"[\0-\x08\x0b\x0e-\x19\x1c-\x1f]")


def is_audio(path: str | os.PathLike[str]) -> bool:
    """By its extension or, failing that, by its first bytes."""
    return named_like_audio(path) or starts_like_audio(path)


def named_like_audio(path: str | os.PathLike[str]) -> bool:
    return _SUFFIX.search(os.fspath(path)) is not None


def starts_like_audio(path: str | os.PathLike[str]) -> bool:
    # A factor file starts with the length of its header, which can be any bytes.
    if os.fspath(path).endswith(".safetensors") or not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            return has_audio_magic(file.read(16))
    except OSError:
        return False


def has_audio_magic(head: bytes) -> bool:
    return _MAGIC.match(head) is not None


def other_kind(head: bytes, name: str) -> str | None:
    """What a file with these first bytes is, if that is something other than audio."""
    if has_audio_magic(head) and head[257:262] != b"ustar":
        return None
    if name.lower().endswith(_SPREADSHEETS):
        return "a spreadsheet; save the table as CSV"
    if found := _OTHERS.match(head):
        return list(_OTHER_MAGIC.values())[int(str(found.lastgroup)[1:])]
    if (text := as_text(head)) is None:
        return None
    return next(kind for start, kind in _TEXTS.items() if re.match(start, text.lstrip()))


def as_text(head: bytes) -> str | None:
    """A file's first bytes as text, or None if they are not text."""
    text = head.decode(unicode_encoding(head), "replace")
    # Any bytes are letters in UTF-16, and headerless audio may have no control codes.
    plain = sum(map(str.isascii, text)) >= len(text) / 4 and not text.startswith("#!AMR")
    return text if plain and not _CONTROL.search(text) else None
