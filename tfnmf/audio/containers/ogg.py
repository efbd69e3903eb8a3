"""The pages of an Ogg file (RFC 3533): its links, and whether their times have gaps."""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from tfnmf.audio.containers.data import Data

_HEADER = struct.Struct("<5sBqIIIB")
_CAPTURE = b"OggS\0"
_CONTINUED, _BEGINS, _ENDS = 1, 2, 4
# An Opus frame's samples at 48 kHz, by the top five bits of its packet (RFC 6716, 3.1).
_OPUS_FRAMES = [480, 960, 1920, 2880] * 3 + [480, 960] * 2 + [120, 240, 480, 960] * 4


@dataclass
class Link:
    """A part of the file with headers of its own. It is `plain` if one stream, without gaps."""

    first: int
    plain: bool = True
    cut_off: bool = False


def links(data: Data) -> list[Link]:
    # The segments of one long file would each read all its pages.
    return _links_of_file(data) if data.path else _links(data)


def _links(data: Data) -> list[Link]:
    found: list[Link] = []
    began, opening, last_granule, last_number = False, b"", 0, -1
    for at, flags, granule, number, lacing, body in _pages(data):
        if flags & _BEGINS:
            if began:
                found[-1].plain = False
            else:
                found.append(Link(at))
            opening, last_granule = body, 0
        elif found and last_granule > 0:
            most = _most_samples(opening, flags, lacing, body)
            if number != last_number + 1 or granule - last_granule > most:
                found[-1].plain = False
        if found:
            found[-1].cut_off = not flags & _ENDS
        began, last_number = bool(flags & _BEGINS), number
        last_granule = granule if granule >= 0 else last_granule
    return found


_links_of_file = lru_cache(16)(_links)


def _pages(data: Data) -> Iterator[tuple[int, int, int, int, bytes, bytes]]:
    with data.open() as raw:
        file, at = io.BufferedReader(raw, 2**17), 0
        while len(header := file.read(_HEADER.size)) == _HEADER.size:
            capture, flags, granule, _, number, _, count = _HEADER.unpack(header)
            if capture == _CAPTURE:
                lacing = file.read(count)
                body = file.read(sum(lacing))
                # A link that is cut off in mid-page may have the next one right behind it.
                inner = (header + lacing + body).find(_CAPTURE + bytes([_BEGINS]), 1)
                if inner < 0:
                    if len(body) < sum(lacing):
                        return
                    yield at, flags, granule, number, lacing, body
                    at += len(header) + count + len(body)
                    continue
                at += inner
            else:
                ahead = header + file.read(2**16)
                at += place if (place := ahead.find(_CAPTURE)) > 0 else len(ahead) - len(_CAPTURE)
            file.seek(at)


def _most_samples(opening: bytes, flags: int, lacing: bytes, body: bytes) -> float:
    """How far the packets that end on a page can move the time on."""
    if opening.startswith(b"\x01vorbis") and len(opening) > 28:
        return (len(lacing) - lacing.count(255)) * 2 ** (opening[28] >> 4) // 2
    if not opening.startswith(b"OpusHead"):
        return float("inf")
    total, at, starts = 5760 * (flags & _CONTINUED), 0, not flags & _CONTINUED
    for size in lacing:
        if starts and size and at < len(body):
            code = body[at] & 3
            frames = (1, 2, 2)[code] if code < 3 else sum(body[at + 1 : at + 2]) & 63
            total += frames * _OPUS_FRAMES[body[at] >> 3]
        at, starts = at + size, size < 255
    return total
