"""Short MP3 excerpts that travel inside the page, for audio that has no file beside it."""

import io
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from tfnmf.audio import AudioFile, stream_stems
from tfnmf.engine import Fit
from tfnmf.report.markup import data_url

SECONDS = 30.0
_SECONDS_IN_ALL = 480.0
_BIT_RATE = 64_000  # for each channel
_MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)


@dataclass(frozen=True)
class Preview:
    url: str
    seconds: float | None  # where it is cut short


def preview_input(file: AudioFile) -> Preview:
    return _previews((block[None] for block in file.blocks()), file.sample_rate, SECONDS)[0]


def preview_components(file: AudioFile, fit: Fit) -> list[Preview]:
    assert fit.stft
    blocks = stream_stems(
        file.blocks(), fit.components, fit.frames, fit.stft, sample_rate=file.sample_rate
    )
    return _previews(blocks, file.sample_rate, min(SECONDS, _SECONDS_IN_ALL / fit.n_components))


def _previews(blocks: Iterable[Tensor], rate: int, seconds: float) -> list[Preview]:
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
