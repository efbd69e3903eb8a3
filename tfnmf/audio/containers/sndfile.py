"""Decoding with libsndfile: WAV, FLAC, AIFF, plain Ogg and their like."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import soundfile

from tfnmf.audio.containers.chunks import Samples, uncounted_samples
from tfnmf.audio.containers.data import Data
from tfnmf.audio.containers.decoder import BLOCK, Decoder, Pieces, slice_pieces
from tfnmf.audio.containers.ffmpeg import FFmpeg

# Headers of streamed files give a length of about 2³¹ or 2³² to say that they do not know it.
_OPEN_ENDED = 0x7F000000
_SHORT_CHUNK = re.compile(
    r"^\s*(?:data|SSND|Data Size|Riff size|riff)\s*: (\d+) \(should be (\d+)\)", re.M
)
_OTHER_CUTS = re.compile(r"lacks an end-of-stream|without an End-Of-Stream|truncated", re.I)
_BLOCKS_AND_LENGTH = re.compile(r"Samples/Block\s*: (\d+).*\nfact : \d+\s+frames\s*: (\d+)", re.S)
_UNCOMPRESSED = ("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW")
# For each of WAV's channels, its index in Vorbis and Opus (RFC 7845, 5.1.1.2).
_FROM_VORBIS = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 5, 3, 4],
    7: [0, 2, 1, 6, 5, 3, 4],
    8: [0, 2, 1, 7, 5, 6, 3, 4],
}
# An Opus decoder that starts in mid-stream needs a while to agree with one that did not.
_OPUS_PRE_ROLL_SECONDS = 1


class _Sequential(soundfile.SoundFile):
    # soundfile seeks after every read of a seekable file, which restarts lossy decoders.
    def seekable(self) -> bool:
        return False


class Sndfile(Decoder):
    """Raises `soundfile.SoundFileError` for a format that libsndfile does not know."""

    def __init__(self, data: Data) -> None:
        self._data, self.notes = data, {}
        self._raw: dict[str, Any] = {}
        with self._open() as (file, _):
            self.sample_rate, self.channels = file.samplerate, file.channels
            self.samples, log = file.frames, file.extra_info
            self._format, self._subtype, endian = file.format, file.subtype, file.endian
        if found := uncounted_samples(data):
            self._read_as_raw(found, endian)
        elif _is_cut(log):
            self.cut_off = True
        elif "ADPCM" in self._subtype and (stated := _BLOCKS_AND_LENGTH.search(log)):
            padding = self.samples - int(stated[2])
            self.samples -= padding if 0 < padding < min(int(stated[1]), self.samples // 2) else 0
        self.promised = self.samples
        surround = self._subtype == "VORBIS" or re.search(r"Channel Mapping\s*: 1\b", log)
        self._order = _FROM_VORBIS.get(self.channels) if surround else None
        # libsndfile guesses an MP3's length, and ignores the layouts that CAF and AIFF state.
        laid_out = self.channels > 2 and ("Layout" in log or "ALAC" in self._subtype)
        self.reliable = 0 < self.samples < 2**48 and "MPEG" not in self._subtype and not laid_out

    def _read_as_raw(self, found: Samples, endian: str) -> None:
        counted = self.samples / self.sample_rate
        if not self._subtype.startswith(_UNCOMPRESSED):
            self.notes["header"] = (
                f"has {found.end - found.stated:,} bytes more than its header counts: "
                f"using the {counted:.2f} s that it does count"
            )
            return
        self._data = self._data.part(found.first, found.end)
        self._raw = {
            "format": "RAW",
            "samplerate": self.sample_rate,
            "channels": self.channels,
            "subtype": self._subtype,
            "endian": found.order.upper() if endian == "FILE" else endian,
        }
        with self._open() as (file, _):
            self.samples = file.frames
        seconds = self.samples / self.sample_rate
        counted = seconds * (found.stated - found.first) / self._data.size
        self.notes["header"] = (
            f"has a header that counts only {counted:.2f} s: using all {seconds:.2f} s that follow"
        )

    @contextmanager
    def _open(self) -> Iterator[tuple[soundfile.SoundFile, Any]]:
        with self._data.open() as raw:
            if self._data.path and os.name == "posix":
                # A copy, since libsndfile closes the descriptor of a file that it refuses.
                file = _Sequential(os.dup(raw.fileno()))
            else:
                file = _Sequential(_Nameless(raw) if self._data.path else raw, **self._raw)
            with file:
                yield file, raw

    def pieces(self, first: int, count: int | None) -> Pieces:
        end = self.samples if count is None else min(self.samples, first + count)
        at = max(0, first - self.sample_rate * _OPUS_PRE_ROLL_SECONDS * (self._subtype == "OPUS"))
        try:
            with self._open() as (file, raw):
                if at:
                    file.seek(at)
                while at < end:
                    block = file.read(min(BLOCK, end - at), dtype="float32", always_2d=True)
                    if not len(block):
                        return
                    kept, at = block[max(0, first - at) :], at + len(block)
                    yield kept[:, self._order] if self._order else kept
                unread = count is None and self._format == "FLAC" and raw.tell() < self._data.size
            if unread:
                yield from self._past_the_header()
        except soundfile.SoundFileError:
            # libsndfile drops the whole block around an error; FFmpeg can go on from there.
            yield from slice_pieces(self._ffmpeg().pieces(0, None), max(at, first))

    def _past_the_header(self) -> Pieces:
        """What follows the length that a FLAC file states, unless it is only a tag."""
        for piece in slice_pieces(self._ffmpeg().pieces(0, None), self.samples):
            if piece is not None:
                counted = self.samples / self.sample_rate
                self.notes["header"] = (
                    f"has a header that counts only {counted:.2f} s: using all that follows"
                )
                yield piece

    def _ffmpeg(self) -> FFmpeg:
        other = FFmpeg(self._data, sample_rate=self.sample_rate)
        other.notes = self.notes
        return other


class _Nameless:
    """soundfile would take the format of a file from a name that ends in .raw."""

    def __init__(self, file: Any) -> None:
        self.seek, self.tell, self.readinto = file.seek, file.tell, file.readinto


def _is_cut(log: str) -> bool:
    chunks = [(int(said), int(found)) for said, found in _SHORT_CHUNK.findall(log)]
    return bool(_OTHER_CUTS.search(log)) or any(b + 1 < a < _OPEN_ENDED for a, b in chunks)
