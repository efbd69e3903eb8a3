"""Writing audio files a block at a time, in each of the formats that stems can have."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import soxr
from torch import Tensor

from tfnmf.audio.blocks import as_blocks
from tfnmf.audio.wav import float_wav_writer
from tfnmf.errors import InputError
from tfnmf.files import atomic_path


@dataclass(frozen=True)
class Format:
    """FFmpeg's `muxer` and `codec`. `bit_rate` is nominal, for each channel, and 0 if lossless."""

    suffix: str
    muxer: str
    codec: str
    max_channels: int = 64
    bit_rate: int = 0


FORMATS = {
    "wav": Format(".wav", "wav", "pcm_f32le", 2**14 - 1),
    "wav16": Format(".wav", "wav", "pcm_s16le"),
    "wav24": Format(".wav", "wav", "pcm_s24le"),
    "flac": Format(".flac", "flac", "flac", 8),
    "mp3": Format(".mp3", "mp3", "libmp3lame", 2, 96_000),
    "opus": Format(".opus", "ogg", "libopus", 8, 80_000),
    "m4a": Format(".m4a", "ipod", "aac", 8, 96_000),
}
# Layouts without an LFE channel, from which lossy codecs would remove all but the bass.
_FULL_RANGE_LAYOUTS = ("mono", "stereo", "3.0", "4.0", "5.0", "hexagonal", "7.0", "octagonal")
_LAMBDA_PER_QUALITY = 118  # FFmpeg's FF_QP2LAMBDA
_MAX_BITS_PER_SAMPLE = 4  # At low sample rates, AAC refuses much more.


def check_format(format: object, channels: int = 1) -> Format:
    """The format of this name. It is refused if it cannot hold so many channels."""
    if not isinstance(format, str) or format not in FORMATS:
        raise InputError(f"unknown format {format!r}; choose from {', '.join(FORMATS)}")
    if channels > (most := FORMATS[format].max_channels):
        others = [name for name, other in FORMATS.items() if channels <= other.max_channels]
        raise InputError(
            f"it has {channels} channels, and format={format} holds at most {most}; "
            f"choose from {', '.join(others)}, or pick channels with channels="
        )
    return FORMATS[format]


def save_audio(path: str | os.PathLike[str], audio: Tensor | np.ndarray, sample_rate: int) -> None:
    """Write audio [channels, samples] as float WAV (RF64 past 4 GB), atomically."""
    save_stems([path], (block[None] for block in as_blocks(audio)), sample_rate)


def save_stems(
    paths: Sequence[str | os.PathLike[str]],
    blocks: Iterable[Tensor],
    sample_rate: int,
    *,
    format: str = "wav",
    tags: Sequence[Mapping[str, str]] | None = None,
) -> float:
    """Write blocks [stems, channels, n] to one file a stem. None appears until all are whole.

    Only float WAV can pass full scale. In other formats, stems that would clip are all scaled by
    one gain, which is returned; otherwise it is 1. `tags` has a mapping for each stem.
    """
    # [stems, n, channels], as files interleave them.
    arrays: Iterator[np.ndarray] = (
        block.detach().cpu().float().mT.contiguous().numpy() for block in blocks
    )
    first = next(arrays, np.zeros((len(paths), 0, 1), np.float32))
    arrays, channels, gain = chain([first], arrays), first.shape[-1], 1.0
    kind = check_format(format, channels)
    with ExitStack() as renames:
        partials = [renames.enter_context(atomic_path(path)) for path in paths]
        with ExitStack() as closes:
            if format != "wav":
                peak, arrays = closes.enter_context(_spool(arrays, partials[0].parent))
                gain = 1 / max(1, peak)
            writers = []
            for partial, own in zip(partials, tags or [{}] * len(paths), strict=True):
                writer = (
                    float_wav_writer(partial, channels, sample_rate, own)
                    if format == "wav"
                    else _ffmpeg_writer(partial, kind, channels, sample_rate, own)
                )
                writers.append(closes.enter_context(writer))
            for block in arrays:
                for write, stem in zip(writers, block if gain == 1 else gain * block, strict=True):
                    write(stem)
    return gain


@contextmanager
def _spool(
    blocks: Iterable[np.ndarray], folder: Path
) -> Iterator[tuple[float, Iterator[np.ndarray]]]:
    """The blocks' peak, and the blocks again. They wait on disk, so that any length fits."""
    with tempfile.TemporaryFile(dir=folder) as file:
        peak, shapes = 0.0, []
        for block in blocks:
            peak = max(peak, float(np.abs(block).max(initial=0)))
            shapes.append((block.nbytes, block.shape))
            file.write(block.data)
        file.seek(0)
        yield peak, (np.ndarray(shape, np.float32, file.read(size)) for size, shape in shapes)


@contextmanager
def _ffmpeg_writer(
    path: Path, format: Format, channels: int, rate: int, tags: Mapping[str, str]
) -> Iterator[Callable[[np.ndarray], object]]:
    """As `float_wav_writer`. The container notes a codec's delay, which decoders then remove."""
    import av

    rates = sorted(av.Codec(format.codec, "w").audio_rates or [rate])
    target = next((known for known in rates if known >= rate), rates[-1])
    resampler = soxr.ResampleStream(rate, target, channels) if target != rate else None
    layout = _FULL_RANGE_LAYOUTS[channels - 1] if format.bit_rate else f"{channels}c"
    # With the default of milliseconds, an MP4 file would round its length.
    options = {"wav": {"rf64": "auto"}, "ipod": {"movie_timescale": str(target)}}.get(format.muxer)
    url = f"file:{path.absolute()}"
    with av.open(url, "w", format.muxer, container_options=options) as container:
        container.metadata.update(tags)
        stream: Any = container.add_stream(format.codec, target, layout=layout)
        codec = stream.codec_context
        codec.bit_rate = channels * min(format.bit_rate, _MAX_BITS_PER_SAMPLE * target)
        if format.codec == "flac":
            codec.format = "s32"  # It stores 24 bits of them.
        elif format.codec == "libmp3lame":
            # LAME's -V 2. At a constant bit rate it would lower the level by up to 5%.
            codec.options = {"flags": "+qscale", "global_quality": str(2 * _LAMBDA_PER_QUALITY)}
        elif format.codec == "libopus":
            codec.format = "flt"
            codec.options = {"mapping_family": "255"} if channels > 2 else {}
        written = 0

        def encode(frame: Any) -> None:
            for packet in stream.encode(frame):
                if format.muxer == "mp3" and packet.pts < -packet.duration:
                    _state_whole_delay(packet)
                container.mux(packet)

        def write(samples: np.ndarray, last: bool = False) -> None:
            nonlocal written
            samples = resampler.resample_chunk(samples, last) if resampler else samples
            if len(samples):
                frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "flt", layout)
                frame.sample_rate, frame.pts = target, written
                written += len(samples)
                encode(frame)

        yield write
        write(np.zeros((0, channels), np.float32), last=True)
        encode(None)


def _state_whole_delay(packet: Any) -> None:
    """FFmpeg 9 spreads a delay over the packets it covers, but its MP3 muxer reads only the first.

    Below 32 kHz a packet is shorter than the delay, and the file would play 529 samples late.
    """
    if hasattr(packet, "has_sidedata") and packet.has_sidedata("skip_samples"):
        skip = packet.get_sidedata("skip_samples")
        skip.update((-packet.pts).to_bytes(4, "little") + bytes(skip)[4:])
        packet.set_sidedata(skip)
