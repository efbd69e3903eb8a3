"""M3U and PLS playlists."""

import re
from collections.abc import Iterator
from urllib.parse import unquote
from urllib.request import url2pathname

from tfnmf.inputs.entry import Entry
from tfnmf.inputs.listing import Listing

SUFFIXES = (".m3u", ".m3u8", ".pls")
_TITLE = re.compile(r'#EXTINF:(?:"[^"]*"|[^,"])*,(.+)', re.I)
_VLC_TIME = re.compile(r"#EXTVLCOPT:(start|stop)-time=(\d{1,9}\.?\d*)")
_PLS = re.compile(r"(file|title)(\d+) *= *(.+)", re.I)
_FILE_URL = re.compile(r"file:(?://(?:localhost)?)?(/.*)", re.I)


def recognises(listing: Listing) -> bool:
    return True


def entries(listing: Listing) -> Iterator[Entry]:
    return _pls(listing) if listing.suffix == ".pls" else _m3u(listing)


def _m3u(listing: Listing) -> Iterator[Entry]:
    columns: dict[str, str] = {}
    times: dict[str, float] = {}
    for _, line in listing.numbered_lines():
        if found := _TITLE.fullmatch(line):
            columns["title"] = found[1].strip()
        elif found := _VLC_TIME.fullmatch(line):
            times[found[1]] = float(found[2])
        elif not line.startswith("#"):
            start, stop = times.get("start", 0.0), times.get("stop", 0.0)
            yield Entry(
                _path(listing, line), columns, start, stop - start if stop > start else None
            )
            columns, times = {}, {}


def _pls(listing: Listing) -> Iterator[Entry]:
    found = filter(None, (_PLS.fullmatch(line) for _, line in listing.numbered_lines()))
    fields = {(match[1].lower(), match[2]): match[3] for match in found}
    for (field, number), value in fields.items():
        if field == "file":
            title = fields.get(("title", number))
            yield Entry(_path(listing, value), {"title": title} if title else {})


def _path(listing: Listing, spelled: str) -> str:
    """VLC writes relative paths as addresses too, with %20 for a space."""
    if found := _FILE_URL.fullmatch(spelled):
        return url2pathname(found[1]).replace("\0", "%00")
    escaped = "%" in spelled and not listing.file(spelled) and listing.file(unquote(spelled))
    return unquote(spelled) if escaped else spelled
