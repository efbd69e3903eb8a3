"""Writing 32-bit float WAV, which never clips.

Written here because libsndfile must be told WAV or RF64 before the length is known, and does not
pass on why a write failed: a full disk has to be told apart from a bad file.
"""

import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

_RIFF_LIMIT = 2**32 - 1
_HEADER_BYTES = 94
_IEEE_FLOAT = 3
# The tags that RIFF's INFO list has a place for, by FFmpeg's names.
_INFO_IDS = {
    "title": b"INAM",
    "artist": b"IART",
    "album": b"IPRD",
    "track": b"IPRT",
    "date": b"ICRD",
    "genre": b"IGNR",
    "comment": b"ICMT",
    "copyright": b"ICOP",
}


@contextmanager
def float_wav_writer(
    path: Path, channels: int, rate: int, tags: Mapping[str, str]
) -> Iterator[Callable[[np.ndarray], object]]:
    """Yield a function that appends float32 samples [n, channels] to the file."""
    info = _info_list(tags)
    with open(path, "wb") as file:
        first = file.seek(_HEADER_BYTES + len(info))
        yield lambda samples: file.write(samples.astype("<f4", copy=False).data)
        samples = (file.tell() - first) // (4 * channels)
        file.seek(0)
        file.write(_header(channels, samples, rate, info))


def _info_list(tags: Mapping[str, str]) -> bytes:
    texts = {code: tags[name].encode() + b"\0" for name, code in _INFO_IDS.items() if name in tags}
    chunks = b"".join(_chunk(code, text) for code, text in texts.items())
    return chunks and _chunk(b"LIST", b"INFO" + chunks)


def _chunk(code: bytes, body: bytes) -> bytes:
    return struct.pack("<4sI", code, len(body)) + body + b"\0" * (len(body) % 2)


def _header(channels: int, samples: int, rate: int, info: bytes = b"") -> bytes:
    """A RIFF header whose JUNK chunk becomes RF64's table of sizes when 32 bits are too few."""
    frame = 4 * channels
    data = frame * samples
    riff = _HEADER_BYTES + len(info) - 8 + data
    if riff < _RIFF_LIMIT:
        start = struct.pack("<4sI4s4sI28x", b"RIFF", riff, b"WAVE", b"JUNK", 28)
    else:
        start = struct.pack("<4si4s4sI3Q4x", b"RF64", -1, b"WAVE", b"ds64", 28, riff, data, samples)
        data = samples = 2**32 - 1
    layout = (_IEEE_FLOAT, channels, rate, rate * frame, frame, 32, 0)
    return (
        start
        + _chunk(b"fmt ", struct.pack("<HHIIHHH", *layout))
        + _chunk(b"fact", struct.pack("<I", samples))
        + info
        + struct.pack("<4sI", b"data", data)
    )
