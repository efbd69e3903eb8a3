"""Where the samples of a WAV, AIFF or AU file lie, and whether its header counts them all."""

import re
from typing import Literal, NamedTuple

from tfnmf.audio.containers.data import Data

Order = Literal["little", "big"]

_MOST_CHUNKS = 1000
_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LYRICS")
_CHUNK_NAME = re.compile(rb"[A-Za-z_(][\w \-.)]{3}")
# Writers leave a few stray bytes after the samples, or fill up a sector with zeros.
_STRAY_BYTES = 128
_MOST_FILL = 2**16


class Samples(NamedTuple):
    """The bytes from `first` to `end`, of which the header counts those up to `stated`."""

    first: int
    stated: int
    end: int
    order: Order


def uncounted_samples(data: Data) -> Samples | None:
    """Where the samples are, if more of them follow than the header says."""
    found = _stated_samples(data)
    if found is None or data.size - found.stated <= _STRAY_BYTES * (found.stated > found.first):
        return None
    # A size of 32 bits starts again from zero after 4 GiB.
    for end in range(found.stated, data.size + 1, 2**32):
        if _ends_at(data, end, found.order):
            return found._replace(end=end) if end > found.stated else None
    return found


def wav_starts(data: Data, most: int) -> list[int]:
    """Where each of several WAV files begins that were written one after another."""
    starts: list[int] = []
    at = 0
    while len(starts) <= most and at + 44 < data.size:
        head = data.read(at, 12)
        if head[:4] != b"RIFF" or head[8:] != b"WAVE":
            break
        starts.append(at)
        at += 8 + int.from_bytes(head[4:8], "little")
        if at % 2 and data.read(at, 1) == b"\0":
            at += 1
    return starts


def _stated_samples(data: Data) -> Samples | None:
    head = data.head
    if head.startswith(b".snd"):
        first = int.from_bytes(head[4:8])
        return Samples(first, first + int.from_bytes(head[8:12]), data.size, "big")
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64", b"FORM"):
        return None
    order: Order = "big" if head[:4] in (b"RIFX", b"FORM") else "little"
    at = 12
    for _ in range(_MOST_CHUNKS):
        chunk = data.read(at, 12)
        size = int.from_bytes(chunk[4:8], order)
        if chunk[:4] == b"data":
            if head[12:16] == b"ds64":
                size = int.from_bytes(head[28:36], order)
            return Samples(at + 8, at + 8 + size, data.size, order)
        if chunk[:4] == b"SSND":
            first = at + 16 + int.from_bytes(chunk[8:12])
            return Samples(first, max(first, at + 8 + size), data.size, order)
        if len(chunk) < 12:
            break
        at += 8 + size + size % 2
    return None


def _ends_at(data: Data, end: int, order: Order) -> bool:
    """Whether what follows is a chunk, a tag or filling, and so not audio."""
    following = data.read(end, 16)
    for pad in (0, 1):
        after = following[pad:]
        size = int.from_bytes(after[4:8], order)
        # A chunk may be cut off, but four bytes of audio seldom give so small a size.
        fits = size <= max(data.size - end, _MOST_FILL)
        if (_CHUNK_NAME.match(after) and fits) or after.startswith(_TAGS):
            return True
    rest = data.size - end
    return rest <= _MOST_FILL and not data.read(end, rest).strip(b"\0")
