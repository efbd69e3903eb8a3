"""The tags and the first frame of an MP3 file, which say where it ends."""

import re

from tfnmf.audio.containers.data import Data

_XING = re.compile(rb"\xff[\xe0-\xff].{11,38}?(?:Xing|Info)\0\0\0(.)(.{4})(.{4})", re.S)


def is_mpeg(head: bytes) -> bool:
    return head.startswith(b"ID3") or (len(head) > 1 and head[0] == 0xFF and head[1] >= 0xE0)


def states_length(data: Data) -> bool:
    return re.search(b"Xing|Info|VBRI", data.read(_after_tag(data, 0), 256)) is not None


def mp3_starts(data: Data, most: int) -> list[int]:
    """Where each of several files begins that were written one after another."""
    starts = [0]
    while len(starts) <= most:
        at = _after_tag(data, starts[-1])
        header = _XING.match(data.read(at, 64))
        # The two lowest flags say that a count of frames and one of bytes follow.
        if header is None or header[1][0] & 3 != 3:
            break
        at += max(1, int.from_bytes(header[3]))
        if at < data.size and data.read(at, 3) == b"TAG":
            at += 128
        if at >= data.size or not _XING.match(data.read(_after_tag(data, at), 64)):
            break
        starts.append(at)
    return starts


def _after_tag(data: Data, at: int) -> int:
    tag = data.read(at, 10)
    if not tag.startswith(b"ID3"):
        return at
    return at + 10 + sum(byte << 7 * (3 - place) for place, byte in enumerate(tag[6:]))
