"""Decoding with FFmpeg, through PyAV, which is imported only for a file that needs it."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, islice
from typing import Any

from tfnmf.audio.containers import mpeg
from tfnmf.audio.containers.data import Data
from tfnmf.audio.containers.decoder import Decoder, Pieces, gather_blocks, slice_pieces
from tfnmf.audio.containers.timeline import STEADY_FRAMES, Frame, sample_after_seek, with_gaps

_UNKNOWN = "not audio, or too damaged to decode"
# Lossy codecs add or trim a few frames of padding that the header may not count.
_LOSSY_SLACK_SECONDS = 0.15
_LOSSY_SLACK_SAMPLES = 4096
# Formats whose timestamps stay exact after a seek.
_SEEKABLE = ("mov", "matroska", "mp3", "aac", "flac", "wv", "ape", "tta", "caf", "aiff", "wav")
# A lossy decoder needs the frames before the first that is wanted.
_PRE_ROLL_SECONDS = 1
_WAV_ORDER = [
    *("FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC", "SL", "SR"),
    *("TC", "TFL", "TFC", "TFR", "TBL", "TBC", "TBR"),
]


class FFmpeg(Decoder):
    """Audio stream number `stream`, or else the default one, at its own or the given format."""

    def __init__(
        self,
        data: Data,
        stream: int | None = None,
        *,
        sample_rate: int | None = None,
        channels: int | None = None,
    ) -> None:
        self._data, self.notes = data, {}
        with self._open() as container:
            self.streams = len(container.streams.audio)
            self._index = self._choose(container.streams.audio, stream)
            track = container.streams.audio[self._index]
            # Ogg keeps its tags with the stream. Elsewhere, a stream's title is not the music's.
            self.tags = dict((track if container.format.name == "ogg" else container).metadata)
            codec = track.codec_context
            if not codec.sample_rate or not codec.channels:
                raise data.error(_UNKNOWN)
            self.sample_rate = sample_rate or codec.sample_rate
            self.channels = channels or codec.channels
            self._format = container.format.name.split(",")[0]
            self._priming, self._length = self._priming_and_length(container, track)
            if track.duration:
                seconds = float(track.duration * track.time_base)
            else:
                seconds = (container.duration or 0) / 1e6
            self.samples = self._length or round(seconds * self.sample_rate)
            # A container's duration says nothing about one of several tracks.
            if (track.duration or len(container.streams) == 1) and self._states_length():
                slack = max(_LOSSY_SLACK_SAMPLES, _LOSSY_SLACK_SECONDS * self.sample_rate)
                self.promised = self.samples - round(slack)
        if self.samples <= 0:
            self.samples = sum(len(piece) for piece in self.pieces(0, None) if piece is not None)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import av

        # Tags are often in legacy encodings. PyAV 19 always accepts them, and has no such option.
        old = int(av.__version__.split(".")[0]) < 19
        tags: dict[str, Any] = {"metadata_errors": "surrogateescape"} if old else {}
        with ExitStack() as stack:
            path = self._data.path
            file = f"file:{os.path.abspath(path)}" if path else self._data.open()
            try:
                # A playlist with an audio file's name must not open URLs.
                container = av.open(
                    file if isinstance(file, str) else stack.enter_context(file),
                    "r",
                    options={"protocol_whitelist": "file"},
                    **tags,
                )
            except (av.FFmpegError, ValueError):
                raise self._data.error(_UNKNOWN) from None
            with container:
                yield container

    def _choose(self, tracks: Any, wanted: int | None) -> int:
        import av

        usable = [n for n, track in enumerate(tracks) if track.codec_context is not None]
        if not usable or (wanted is not None and wanted not in usable):
            which = "" if wanted is None else f" {wanted + 1}"
            raise self._data.error(f"has no sound track{which} that can be decoded")
        if wanted is not None or len(tracks) == 1:
            return wanted or 0
        marked = [n for n in usable if tracks[n].disposition & av.stream.Disposition.default]
        chosen = (marked or usable)[0]
        why = "which is marked as the default" if marked else "the first that can be decoded"
        self.notes["streams"] = f"has {len(tracks)} audio streams: using number {chosen + 1}, {why}"
        return chosen

    def _states_length(self) -> bool:
        """False where FFmpeg's duration is only an estimate from the bit rate."""
        if self._format == "mp3":
            return mpeg.states_length(self._data)
        return self._format not in ("aac", "ac3", "eac3", "amr")

    def _priming_and_length(self, container: Any, track: Any) -> tuple[int, int | None]:
        """The padding that FFmpeg leaves at the start, and the true length if the file gives it."""
        codec = track.codec_context
        scale = self.sample_rate / codec.sample_rate
        stated = float((track.duration or 0) * track.time_base * codec.sample_rate)
        if self._format == "matroska" and codec.name == "opus" and codec.extradata:
            # Some writers count Matroska's copy of the pre-skip at the wrong rate.
            pre_skip = int.from_bytes(codec.extradata[10:12], "little")
            return round(max(0, pre_skip - (codec.delay or pre_skip)) * scale), None
        with suppress(ValueError):
            fields = container.metadata.get("iTunSMPB", "").split()[1:4]
            priming, padding, length = (int(field, 16) for field in fields)
            # Converters copy this tag unchanged, so trust it only if it matches this stream.
            fits = length and abs(priming + padding + length - stated) <= 1152
            if fits and self._format == "mov" and codec.name.startswith("aac"):
                return 0, round(length * scale)
        return 0, None

    def pieces(self, first: int, count: int | None) -> Pieces:
        if self._length is not None:
            count = self._length - first if count is None else min(count, self._length - first)
        first += self._priming
        if self._format in _SEEKABLE and first > 2 * _PRE_ROLL_SECONDS * self.sample_rate:
            with self._open() as container:
                if found := self._seek(container, first):
                    yield from self._join_frames(found[1], first - found[0], count)
                    return
        with self._open() as container:
            yield from self._join_frames(self._frames(container), first, count)

    def _join_frames(self, frames: Iterator[Frame], skip: int, count: int | None) -> Pieces:
        return gather_blocks(
            slice_pieces(with_gaps(frames, self.sample_rate, self.notes), skip, count)
        )

    def _seek(self, container: Any, first: int) -> tuple[int, Iterator[Frame]] | None:
        """Frames from shortly before sample `first` and where they begin, if that is certain."""
        import av

        track = container.streams.audio[self._index]
        opening = list(islice(self._frames(container), STEADY_FRAMES))
        if not opening or opening[0].time is None:
            return None
        tick = track.time_base * self.sample_rate
        target = opening[0].time + first - _PRE_ROLL_SECONDS * self.sample_rate
        try:
            container.seek(int(target / tick), stream=track)
        except av.FFmpegError:
            return None
        frames = self._frames(container)
        # Skip one frame: after a seek it may be incomplete, or of another size.
        next((frame for frame in frames if frame.audio is not None), None)
        later = list(islice(frames, STEADY_FRAMES))
        at = sample_after_seek(opening, later, float(tick), self.sample_rate)
        return None if at is None or at > first else (at, chain(later, frames))

    def _frames(self, container: Any) -> Iterator[Frame]:
        import av

        track = container.streams.audio[self._index]
        codec = track.codec_context
        layout = codec.layout.name if codec.channels == self.channels else f"{self.channels}c"
        converter = _Converter(layout, self.channels, self.sample_rate, self.notes)
        tick = float(track.time_base * self.sample_rate)
        end = self._end(track)
        if (self._format, codec.name) == ("caf", "alac"):
            # ALAC's last frame is short already, and FFmpeg 8 would cut its padding off again.
            codec.options = {"flags2": "+skip_manual"}
        try:
            for packet in container.demux(track):
                if packet.is_corrupt:
                    yield Frame(None)
                try:
                    frames = packet.decode()
                except av.FFmpegError:
                    frames = []
                    yield Frame(None)
                for frame in frames:
                    pts = frame.pts
                    for audio, time in converter.convert(frame, tick):
                        if end is not None and pts is not None and audio is not None:
                            left = _true_end(end, packet, track) - pts
                            audio = audio[: max(0, round(left * tick))]
                        yield Frame(audio, time)
        except av.FFmpegError:
            yield Frame(None)
        yield from converter.flush()

    def _end(self, track: Any) -> int | None:
        """The time at which an MP4 track stops. Its last frame is padded beyond that."""
        if self._format != "mov" or not track.duration or self._length:
            return None
        return (track.start_time or 0) + track.duration


def _true_end(end: int, packet: Any, track: Any) -> int:
    """An edit list is often rounded to milliseconds; then the last packet's own end is truer."""
    if packet.pts is None or not packet.duration:
        return end
    own = packet.pts + packet.duration
    return own if abs(own - end) * track.time_base < 0.001 else end


class _Converter:
    """Frames to float32 in WAV's order. Joined streams may change their format on the way."""

    def __init__(self, layout: str, channels: int, rate: int, notes: dict[str, str]) -> None:
        self._layout, self._channels, self._rate, self._notes = layout, channels, rate, notes
        self._form: tuple[str, int, int] | None = None
        self._resampler: Any = None
        self._order: list[int] | None = None

    def convert(self, frame: Any, tick: float) -> Iterator[Frame]:
        import av

        form = (frame.format.name, len(frame.layout.channels), frame.sample_rate)
        if form != self._form:
            yield from self.flush()
            if self._form and form[1:] != self._form[1:]:
                self._notes["format"] = format_change_note(self._rate, self._channels)
            same = form[1] == self._channels
            self._order = _wav_order(frame.layout) if same else None
            self._resampler = av.AudioResampler("flt", None if same else self._layout, self._rate)
            self._form = form
        time = None if frame.pts is None else round(frame.pts * tick)
        for converted in self._resampler.resample(frame):
            yield self._frame(converted, time)
            time = None

    def flush(self) -> Iterator[Frame]:
        if self._form and self._form[2] != self._rate:
            yield from (self._frame(rest, None) for rest in self._resampler.resample(None))

    def _frame(self, converted: Any, time: int | None) -> Frame:
        audio = converted.to_ndarray().reshape(-1, self._channels)
        return Frame(audio[:, self._order] if self._order else audio, time)


def _wav_order(layout: Any) -> list[int] | None:
    names = [channel.name for channel in layout.channels]
    if not set(names) <= set(_WAV_ORDER):
        return None
    order = sorted(range(len(names)), key=lambda index: _WAV_ORDER.index(names[index]))
    return None if order == sorted(order) else order


def format_change_note(rate: int, channels: int) -> str:
    return (
        "changes its sample rate or channels on the way: converting all of it to the first, "
        f"{rate} Hz and {channels} channel{'s' * (channels != 1)}"
    )
