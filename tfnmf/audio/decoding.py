"""Reading audio by its content: libsndfile first, FFmpeg for what it refuses."""

import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import soxr
import torch
from torch import Tensor

from tfnmf.audio.containers.choice import decoder_for
from tfnmf.audio.containers.data import Data, Encoded
from tfnmf.audio.containers.decoder import slice_pieces
from tfnmf.audio.containers.ffmpeg import FFmpeg
from tfnmf.audio.tags import clean_tags
from tfnmf.errors import InputError


class AudioFile:
    """An audio or video file. Opening it reads the header; `blocks` and `read` decode.

    `samples` comes from the header, and is approximate for lossy and damaged files. After
    decoding, `warning` says what was wrong, left out or chosen.

    Args:
        path: a path, a file's bytes, or a file that is open for reading them.
        start, duration: the seconds to decode.
        stream: which of the file's `streams` audio streams, from 0. By default a player's choice.
        channels: which channels, from 0.
    """

    def __init__(
        self,
        path: Encoded | Data,
        *,
        start: float = 0.0,
        duration: float | None = None,
        stream: int | None = None,
        channels: Sequence[int] | None = None,
    ) -> None:
        check_excerpt(start, duration)
        self._data = path if isinstance(path, Data) else Data.of(path)
        self._decoder = decoder = decoder_for(self._data, stream)
        self.path = self._data.name
        self.sample_rate, self.streams = decoder.sample_rate, decoder.streams
        if channels and not all(0 <= channel < decoder.channels for channel in channels):
            raise self._data.error(
                f"has {decoder.channels} channels, counted from 0, so not {list(channels)}"
            )
        self._channels = list(channels or ())
        self.channels = len(self._channels) or decoder.channels

        self._first = round(start * self.sample_rate)
        self._count: int | None = None
        if self._first >= decoder.samples == decoder.promised and self._first:
            raise self._past_the_end()
        if not decoder.samples:
            raise self._data.error("has no samples")
        self.samples = max(1, decoder.samples - self._first)
        if decoder.cut_off:
            self._note_damage("is cut off", self.samples)
        if duration is not None:
            self.stop_after(duration)

    def stop_after(self, seconds: float) -> None:
        self._count = max(1, round(seconds * self.sample_rate))
        if self._count < self.samples:
            self.samples = self._count
            self._decoder.notes.pop("damage", None)

    @property
    def warning(self) -> str | None:
        notes = self._decoder.notes
        return f"{self.path} {'; it '.join(notes.values())}" if notes else None

    def tags(self) -> dict[str, str]:
        """Its title, artist and so on. FFmpeg reads them, since libsndfile knows only a few."""
        try:
            return clean_tags(FFmpeg(self._data).tags)
        except InputError:
            return {}

    def warn(self, note: str) -> None:
        """Add a note to `warning`. It follows the file's name, as in "is cut off"."""
        self._decoder.notes[note] = note

    def blocks(self, sample_rate: int | None = None) -> Iterator[Tensor]:
        """Float32 blocks [channels, n], resampled if `sample_rate` differs from the file's."""
        if sample_rate is not None and not 0 < sample_rate < math.inf:
            raise InputError(f"sample_rate must be positive, not {sample_rate!r}")
        blocks: Iterable[np.ndarray] = self._decode()
        if sample_rate not in (None, self.sample_rate):
            blocks = _resample_blocks(blocks, self.sample_rate, sample_rate, self.channels)
        return (torch.from_numpy(np.ascontiguousarray(block.T)) for block in blocks)

    def read(self, sample_rate: int | None = None) -> Tensor:
        """All of it, float32 [channels, samples]."""
        return torch.cat(list(self.blocks(sample_rate)), -1)

    def _past_the_end(self) -> InputError:
        start, length = self._first / self.sample_rate, self._decoder.samples / self.sample_rate
        return self._data.error(f"the start, {start:g} s, is past its end at {length:.2f} s")

    def _note_damage(self, how: str, samples: int) -> None:
        seconds = samples / self.sample_rate
        self._decoder.notes["damage"] = f"{how}: using the {seconds:.2f} s that could be decoded"

    def _decode(self) -> Iterator[np.ndarray]:
        """Blocks [n, channels] at the file's rate."""
        total, intact = 0, True
        for block in slice_pieces(self._decoder.pieces(self._first, self._count), 0, self._count):
            if block is None:
                intact = False
                continue
            if self._channels:
                block = block[:, self._channels]
            if not np.isfinite(block).all():
                at = (self._first + total + np.isfinite(block).all(1).argmin()) / self.sample_rate
                raise self._data.error(f"has NaN or infinite samples (first at {at:.3f} s)")
            total += len(block)
            yield block
        short = total != self._count and self._first + total < self._decoder.promised
        if not total:
            if self._first and intact and not short:
                raise self._past_the_end()
            damaged = not intact or (short and self._first)
            raise self._data.error("too damaged to decode" if damaged else "has no samples")
        if short or not intact:
            self._note_damage("is cut off or damaged", total)


def check_excerpt(start: float, duration: float | None) -> None:
    if not isinstance(start, numbers.Real) or not 0 <= start < 2**32:
        raise InputError(f"start must be a number of seconds, 0 or more, not {start!r}")
    if duration is not None and not (isinstance(duration, numbers.Real) and 0 < duration < 2**32):
        raise InputError(f"duration must be a positive number of seconds, not {duration!r}")


def _resample_blocks(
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


def load_audio(
    path: Encoded,
    sample_rate: int | None = None,
    *,
    start: float = 0.0,
    duration: float | None = None,
) -> tuple[Tensor, int]:
    """Decode a file to float32 [channels, samples] and its rate, resampling if one is given.

    `path` may also be the file's bytes, or an open binary file. `start` and `duration` are in
    seconds. A file that is cut off gives what can be decoded, with a warning.
    """
    file = AudioFile(path, start=start, duration=duration)
    audio = file.read(sample_rate)
    if file.warning:
        warnings.warn(file.warning, stacklevel=2)
    return audio, sample_rate or file.sample_rate
