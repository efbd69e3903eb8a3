"""Reading audio files by their content: libsndfile first, FFmpeg for what it refuses."""

import math
import os
import re
import stat
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import soundfile
import soxr
import torch
from torch import Tensor

from tfnmf.errors import InputError

_BLOCK = 2**17
# Headers of streamed files give a length of about 2³¹ or 2³² to say that they do not know it.
_OPEN_ENDED = 0x7F000000
_SHORT_CHUNK = re.compile(
    r"^\s*(?:data|SSND|Data Size|Riff size|riff)\s*: (\d+) \(should be (\d+)\)", re.M
)
_OTHER_CUTS = re.compile(r"lacks an end-of-stream|without an End-Of-Stream|truncated", re.I)
# Lossy codecs add or trim a few frames of padding that the header may not count.
_LOSSY_SLACK_SECONDS = 0.15
_LOSSY_SLACK_SAMPLES = 4096


class _Sequential(soundfile.SoundFile):
    # soundfile seeks after every read of a seekable file, which restarts lossy decoders.
    def seekable(self) -> bool:
        return False


class AudioFile:
    """An audio or video file. Opening it reads the header; `blocks` and `read` decode.

    `samples` is the header's word, which lossy and damaged files keep only roughly. After a
    pass over a damaged file, `warning` says what was wrong.
    """

    sample_rate: int
    channels: int
    samples: int

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.fspath(path)
        self.warning: str | None = None
        self._promised = 0
        self._by_libsndfile = not _is_mpeg(self._first_bytes()) and self._probe_libsndfile()
        if not self._by_libsndfile:
            self._probe_ffmpeg()

    def blocks(self, sample_rate: int | None = None) -> Iterator[Tensor]:
        """Float32 blocks [channels, n], resampled if `sample_rate` differs from the file's."""
        if sample_rate is not None and not 0 < sample_rate < math.inf:
            raise InputError(f"sample_rate must be positive, not {sample_rate!r}")
        blocks: Iterable[np.ndarray] = self._checked()
        if sample_rate not in (None, self.sample_rate):
            blocks = _resampled(blocks, self.sample_rate, sample_rate, self.channels)
        return (torch.from_numpy(np.ascontiguousarray(block.T)) for block in blocks)

    def read(self, sample_rate: int | None = None) -> Tensor:
        """The whole file, float32 [channels, samples]."""
        return torch.cat(list(self.blocks(sample_rate)), -1)

    def _error(self, reason: str) -> InputError:
        return InputError(f"{self.path}: {reason}")

    def _first_bytes(self) -> bytes:
        try:
            if not stat.S_ISREG(os.stat(self.path).st_mode):
                raise self._error("not a regular file")
            with open(self.path, "rb") as file:
                head = file.read(4)
        except FileNotFoundError:
            raise self._error("no such file") from None
        except OSError as error:
            raise self._error(f"cannot be read ({error.strerror})") from None
        if not head:
            raise self._error("the file is empty")
        return head

    def _open_libsndfile(self) -> soundfile.SoundFile:
        path = os.path.abspath(self.path)
        return _Sequential(path if os.name == "nt" else os.fsencode(path))

    def _probe_libsndfile(self) -> bool:
        try:
            with self._open_libsndfile() as file:
                # RAW is a guess from the extension, and MP3's length is one from the bit rate.
                if file.format in ("RAW", "MP3") or not 0 < file.frames < 2**48:
                    return False
                self.sample_rate, self.channels = file.samplerate, file.channels
                self.samples = self._promised = file.frames
                log = file.extra_info
        except (soundfile.SoundFileError, TypeError):  # TypeError: a name that ends in .raw
            return False
        chunks = [(int(said), int(found)) for said, found in _SHORT_CHUNK.findall(log)]
        if _OTHER_CUTS.search(log) or any(b + 1 < a < _OPEN_ENDED for a, b in chunks):
            self._damaged("is cut off", self.samples)
        return True

    def _open_ffmpeg(self) -> Any:
        import av

        try:
            # A playlist in disguise may not reach for the network.
            container = av.open(
                "file:" + os.path.abspath(self.path),
                options={"protocol_whitelist": "file"},
                metadata_errors="ignore",
            )
        except (av.FFmpegError, ValueError):
            raise self._error("not audio, or too damaged to decode") from None
        if not container.streams.audio or container.streams.audio[0].codec_context is None:
            container.close()
            raise self._error("has no sound track that can be decoded")
        return container

    def _probe_ffmpeg(self) -> None:
        with self._open_ffmpeg() as container:
            stream = container.streams.audio[0]
            self.sample_rate, self.channels = stream.sample_rate, stream.channels
            if not self.sample_rate or not self.channels:
                raise self._error("not audio, or too damaged to decode")
            if stream.duration:
                seconds = float(stream.duration * stream.time_base)
            else:
                seconds = (container.duration or 0) / 1e6
            self.samples = round(seconds * self.sample_rate)
            # A video's length says nothing about its sound track's.
            if (stream.duration or not container.streams.video) and self._states_length(container):
                slack = max(_LOSSY_SLACK_SAMPLES, _LOSSY_SLACK_SECONDS * self.sample_rate)
                self._promised = self.samples - round(slack)
        if self.samples <= 0:
            self.samples = sum(len(block) for block in self._checked())

    def _states_length(self, container: Any) -> bool:
        """False where FFmpeg's duration is only an estimate from the bit rate."""
        if container.format.name != "mp3":
            return container.format.name not in ("aac", "ac3", "eac3", "amr")
        with open(self.path, "rb") as file:
            tag = file.read(10)
            size = sum(byte << 7 * (3 - place) for place, byte in enumerate(tag[6:]))
            file.seek(10 + size if tag.startswith(b"ID3") else 0)
            return re.search(b"Xing|Info|VBRI", file.read(256)) is not None

    def _damaged(self, how: str, samples: int) -> None:
        seconds = samples / self.sample_rate
        self.warning = f"{self.path} {how}: using the {seconds:.2f} s that could be decoded"

    def _checked(self) -> Iterator[np.ndarray]:
        """Blocks [n, channels] at the file's rate."""
        total, intact = 0, True
        for block in self._from_libsndfile() if self._by_libsndfile else self._from_ffmpeg():
            if block is None:
                intact = False
                continue
            if not np.isfinite(block).all():
                at = (total + np.isfinite(block).all(1).argmin()) / self.sample_rate
                raise self._error(f"has NaN or infinite samples (first at {at:.3f} s)")
            total += len(block)
            yield block
        if not total:
            raise self._error("has no samples" if intact else "too damaged to decode")
        if not intact or total < self._promised:
            self._damaged("is cut off or damaged", total)

    def _from_libsndfile(self) -> Iterator[np.ndarray | None]:
        """Blocks, and None in place of one that is damaged."""
        done = 0
        try:
            with self._open_libsndfile() as file:
                while done < file.frames:
                    count = min(_BLOCK, file.frames - done)
                    block = file.read(count, dtype="float32", always_2d=True)
                    if not len(block):
                        return
                    done += len(block)
                    yield block
        except soundfile.SoundFileError:
            # libsndfile drops the whole block around an error; FFmpeg can go on from there.
            for rest in self._from_ffmpeg():
                if rest is None or done < len(rest):
                    yield None if rest is None else rest[done:]
                done = done if rest is None else max(0, done - len(rest))

    def _from_ffmpeg(self) -> Iterator[np.ndarray | None]:
        pending: list[np.ndarray] = []
        count = 0
        for piece in self._ffmpeg_frames():
            if piece is None:
                yield None
                continue
            pending.append(piece)
            count += len(piece)
            if count >= _BLOCK:
                yield np.concatenate(pending)
                pending, count = [], 0
        if count:
            yield np.concatenate(pending)

    def _ffmpeg_frames(self) -> Iterator[np.ndarray | None]:
        import av

        with self._open_ffmpeg() as container:
            stream = container.streams.audio[0]
            layout, form, converter = stream.layout.name, None, None
            try:
                for packet in container.demux(stream):
                    if packet.is_corrupt:
                        yield None
                    try:
                        frames = packet.decode()
                    except av.FFmpegError:
                        frames = []
                        yield None
                    for frame in frames:
                        # Streams that were joined may change rate or channels on the way.
                        now = (frame.format.name, frame.layout.name, frame.sample_rate)
                        if converter is None or now != form:
                            converter = av.AudioResampler("flt", layout, self.sample_rate)
                            form = now
                        for converted in converter.resample(frame):
                            yield converted.to_ndarray().reshape(-1, self.channels)
            except av.FFmpegError:
                yield None


def _is_mpeg(head: bytes) -> bool:
    # Kept from libsndfile, whose MP3 decoder prints its complaints to the terminal.
    return head.startswith(b"ID3") or (len(head) > 1 and head[0] == 0xFF and head[1] >= 0xE0)


def _resampled(
    blocks: Iterable[np.ndarray], old_rate: int, new_rate: int | None, channels: int
) -> Iterator[np.ndarray]:
    resampler = soxr.ResampleStream(old_rate, new_rate, channels, dtype="float32")
    total = 0
    for block in blocks:
        resampled = resampler.resample_chunk(np.ascontiguousarray(block))
        total += len(resampled)
        yield resampled
    last = resampler.resample_chunk(np.zeros((0, channels), np.float32), last=True)
    yield last if total + len(last) else np.zeros((1, channels), np.float32)


def load_audio(path: str | os.PathLike[str], sample_rate: int | None = None) -> tuple[Tensor, int]:
    """Decode a file to float32 [channels, samples] and its rate, resampling if one is given.

    A file that is cut off gives what can be decoded, with a warning.
    """
    file = AudioFile(path)
    audio = file.read(sample_rate)
    if file.warning:
        warnings.warn(file.warning, stacklevel=2)
    return audio, sample_rate or file.sample_rate
