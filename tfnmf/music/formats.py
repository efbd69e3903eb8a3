"""Telling score formats apart, and naming those that are not read."""

import re

from tfnmf.errors import InputError

_EXPORT = "export it as MusicXML or MIDI"
_SCAN = "turn it into MusicXML with a music scanner such as Audiveris"
# What it is, its suffixes, a pattern for its first bytes, and the way out.
_NOT_READ = (
    ("a MuseScore file", "mscz mscx", rb"<museScore|\APK.*\.mscx", _EXPORT),
    ("a Sibelius file", "sib", rb"\A\x0fSIBELIUS", _EXPORT),
    ("a Finale file", "mus musx etf", rb"\AENIGMA ", _EXPORT),
    ("a Dorico project", "dorico", None, _EXPORT),
    ("a Capella file", "cap capx", None, _EXPORT),
    ("a NoteWorthy Composer file", "nwc nwctxt", rb"\A(\[NWZ\]|!NoteWorthy)", _EXPORT),
    ("a Guitar Pro file", "gp gp3 gp4 gp5 gpx", rb"\A(.FICHIER GUITAR|BCFZ)", _EXPORT),
    ("an MEI file", "mei", rb"<mei\b", "convert it to MIDI, as Verovio does"),
    ("a Humdrum file", "krn", rb"(\A|\n)\*\*kern\b", "convert it to MIDI, as Verovio does"),
    ("ABC notation", "abc", rb"(\A|\n)X: ?\d+\r?\n", "convert it to MIDI, as abc2midi does"),
    ("a LilyPond file", "ly", rb'\\version "\d', "add a \\midi block, and give the MIDI file"),
    ("a spreadsheet", "xlsx xls ods", rb"\APK.*(xl/|spreadsheet)", "save it as CSV"),
    ("a PDF", "pdf", rb"\A%PDF-", _SCAN),
    ("a picture", "png jpg jpeg tif tiff", rb"\A(\x89PNG|\xff\xd8\xff)", _SCAN),
)
_HEAD = 4000  # bytes


def is_midi(data: bytes) -> bool:
    return data.startswith(b"MThd") or (data.startswith(b"RIFF") and data[8:12] == b"RMID")


def is_zip(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def is_xml(data: bytes) -> bool:
    """In UTF-8 or UTF-16, with or without a byte order mark."""
    head = data[:_HEAD].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return re.match(rb"<(\?xml|!DOCTYPE|!--|score-(part|time)wise)", head) is not None


def refuse_other_format(data: bytes, suffix: str) -> None:
    """Raise if the content or the suffix is that of a known format that is not read."""
    for name, suffixes, pattern, way_out in _NOT_READ:
        if suffix.lower()[1:] in suffixes.split() or (
            pattern and re.search(pattern, data[:_HEAD], re.DOTALL)
        ):
            raise InputError(f"it is {name}, which is not read; {way_out}")
