"""Choosing the decoder for a file, or one for each link of a chain."""

from contextlib import suppress

import soundfile

from tfnmf.audio.containers import mpeg, ogg
from tfnmf.audio.containers.chunks import wav_starts
from tfnmf.audio.containers.data import Data
from tfnmf.audio.containers.decoder import Decoder, Pieces, slice_pieces
from tfnmf.audio.containers.ffmpeg import FFmpeg, format_change_note
from tfnmf.audio.containers.sndfile import Sndfile
from tfnmf.audio.formats import other_kind
from tfnmf.errors import InputError

MOST_LINKS = 10_000


def decoder_for(data: Data, stream: int | None = None) -> Decoder:
    if not data.size:
        raise data.error("the file is empty")
    if kind := other_kind(data.head, data.name):
        raise data.error(f"not audio, but {kind}")
    links = _links(data)
    if len(links) > MOST_LINKS:
        raise data.error(f"is a chain of more than {MOST_LINKS:,} streams; split it")
    if len(links) > 1:
        return _Chain(data, links, stream)
    return _single(data, links[0] if links else ogg.Link(0), stream)


def _links(data: Data) -> list[ogg.Link]:
    if data.head.startswith(b"OggS"):
        return ogg.links(data)
    find_starts = mpeg.mp3_starts if mpeg.is_mpeg(data.head) else wav_starts
    return [ogg.Link(first) for first in find_starts(data, MOST_LINKS)]


def _single(data: Data, link: ogg.Link, stream: int | None) -> Decoder:
    rate = None
    # MP3 is kept from libsndfile, whose decoder prints its complaints to the terminal.
    if not stream and not mpeg.is_mpeg(data.head):
        with suppress(soundfile.SoundFileError):
            decoder = Sndfile(data)
            if decoder.reliable and link.plain:
                return decoder
            # libsndfile gives Opus the rate that it was made from, and FFmpeg always 48 kHz.
            rate = None if link.plain else decoder.sample_rate
    other = FFmpeg(data, stream, sample_rate=rate)
    other.cut_off = link.cut_off
    return other


class _Chain(Decoder):
    """Whole streams one after another, at the rate and channels of the first."""

    def __init__(self, data: Data, links: list[ogg.Link], stream: int | None) -> None:
        self.notes = {}
        self._links: list[Decoder] = []
        ends = [link.first for link in links[1:]] + [data.size]
        for link, end in zip(links, ends, strict=True):
            try:
                self._add(data.part(link.first, end), link, stream)
            except InputError:
                self.notes["links"] = "has links that hold no audio or are damaged: using the rest"
        if not self._links:
            raise data.error("too damaged to decode")
        self.samples = sum(link.samples for link in self._links)
        self.promised = sum(max(0, link.promised) for link in self._links)
        self.cut_off = any(link.cut_off for link in self._links)

    def _add(self, data: Data, found: ogg.Link, stream: int | None) -> None:
        link = _single(data, found, stream)
        if not self._links:
            self.sample_rate, self.channels = link.sample_rate, link.channels
        elif (link.sample_rate, link.channels) != (self.sample_rate, self.channels):
            link = FFmpeg(data, stream, sample_rate=self.sample_rate, channels=self.channels)
            self.notes["format"] = format_change_note(self.sample_rate, self.channels)
        self.notes.update(link.notes)
        link.notes = self.notes
        self._links.append(link)

    def pieces(self, first: int, count: int | None) -> Pieces:
        return slice_pieces(self._from(first), 0, count)

    def _from(self, first: int) -> Pieces:
        for link in self._links:
            if first >= link.samples == link.promised:
                first -= link.samples
            elif link.samples == link.promised or link is self._links[-1]:
                yield from link.pieces(first, None)
                first = 0
            else:  # Its length is known only once it is decoded.
                for piece in link.pieces(0, None):
                    yield from slice_pieces([piece], first)
                    first = max(0, first - (0 if piece is None else len(piece)))
