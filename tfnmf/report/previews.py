"""What the page plays where there is no file beside it: MP3 excerpts that travel inside it."""

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio import AudioFile, stream_stems
from tfnmf.engine import Fit
from tfnmf.report.html_charts import data_url
from tfnmf.separation.split import Split

SECONDS = 30.0
SECONDS_IN_ALL = 480.0
_COMPARED_SECONDS = 5
_BIT_RATE = 64_000  # for each channel
_MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)


@dataclass(frozen=True)
class Preview:
    url: str
    seconds: float | None  # where it is cut short


def is_sum(file: AudioFile, stems: Sequence[AudioFile]) -> bool:
    """Whether the stems add up to the recording, judged by its first seconds of sound."""
    if any((s.sample_rate, s.channels) != (file.sample_rate, file.channels) for s in stems):
        return False
    start = 0
    for block in file.blocks():
        if block.any():
            break
        start += block.shape[1]
    span = slice(start, start + _COMPARED_SECONDS * file.sample_rate)
    rest = whole = _excerpt(file, span)
    for stem in stems:
        if (part := _excerpt(stem, span)).shape != whole.shape:
            return False
        rest = rest - part
    return bool(rest.norm() <= 0.01 * whole.norm())


def _excerpt(file: AudioFile, span: slice) -> Tensor:
    kept, passed = [], 0
    for block in file.blocks():
        kept.append(block[:, max(0, span.start - passed) : span.stop - passed].clone())
        if (passed := passed + block.shape[1]) >= span.stop:
            break
    return torch.cat(kept, 1)


def preview_input(file: AudioFile, seconds: float | None = None) -> Preview:
    blocks = (block[None] for block in file.blocks())
    return encode_previews(blocks, file.sample_rate, seconds or SECONDS_IN_ALL)[0]


def preview_groups(file: AudioFile, fit: Fit, groups: Sequence[Sequence[int]]) -> list[Preview]:
    """The sound of each group of components."""
    seconds = min(SECONDS, SECONDS_IN_ALL / len(groups))
    return encode_previews(group_audio(file, fit, groups), file.sample_rate, seconds)


def group_audio(file: AudioFile, fit: Fit, groups: Sequence[Sequence[int]]) -> Iterator[Tensor]:
    """The recording, masked by each group of components, in blocks [groups, channels, n]."""
    assert fit.stft
    rest = sorted(set(range(fit.n_components)).difference(*groups))
    split = Split.of_groups(fit, {str(n): group for n, group in enumerate([*groups, rest])})
    rate = file.sample_rate
    blocks = stream_stems(file.blocks(), split.parts, fit.frames, fit.stft, sample_rate=rate)
    return (block[:-1] for block in blocks)


def encode_previews(blocks: Iterable[Tensor], rate: int, seconds: float) -> list[Preview]:
    """From blocks [parts, channels, n], of which only the first `seconds` are read."""
    wanted, kept, count = max(1, round(seconds * rate)), [], 0
    for block in blocks:
        playable = block if block.shape[1] <= 2 else block.mean(1, keepdim=True)
        kept.append(playable[..., : wanted - count].numpy())
        count += block.shape[-1]
        if count > wanted:
            break
    parts = np.concatenate(kept, -1)
    parts /= max(1.0, parts.max(), -parts.min())
    return [Preview(_mp3(part, rate), seconds if count > wanted else None) for part in parts]


def _mp3(audio: np.ndarray, rate: int) -> str:
    """From [channels, samples]. By FFmpeg, since libsndfile cannot choose LAME's faster search."""
    import av

    # A browser does not recognise a stream of only a frame or two.
    audio = np.pad(audio, ((0, 0), (0, max(0, rate // 4 - audio.shape[1]))))
    layout = "mono" if len(audio) == 1 else "stereo"
    frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(audio, np.float32), "fltp", layout)
    frame.sample_rate = rate
    target = next((known for known in _MP3_RATES if known >= rate), _MP3_RATES[-1])
    encoded = io.BytesIO()
    with av.open(encoded, "w", format="mp3") as container:
        options = {"compression_level": "7", "b": str(_BIT_RATE * len(audio))}
        stream = container.add_stream("libmp3lame", target, options, layout=layout)
        assert isinstance(stream, av.AudioStream)
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return data_url("audio/mpeg", encoded.getvalue())
