"""Writing 32-bit float WAV, which never clips.

Written here because libsndfile must be told WAV or RF64 before the length is known, and does not
pass on why a write failed: a full disk has to be told apart from a bad file.
"""

import os
import struct
from collections.abc import Iterable, Sequence
from contextlib import ExitStack

import numpy as np
from torch import Tensor

from tfnmf.audio.blocks import as_blocks
from tfnmf.files import atomic_path

_RIFF_LIMIT = 2**32 - 1
_HEADER_BYTES = 94
_IEEE_FLOAT = 3


def save_audio(path: str | os.PathLike[str], audio: Tensor | np.ndarray, sample_rate: int) -> None:
    """Write audio [channels, samples] as float WAV (RF64 past 4 GB), atomically."""
    save_stems([path], (block[None] for block in as_blocks(audio)), sample_rate)


def save_stems(
    paths: Sequence[str | os.PathLike[str]], blocks: Iterable[Tensor], sample_rate: int
) -> None:
    """Write blocks [stems, channels, n] to one file a stem. None appears until all are whole."""
    with ExitStack() as renames:
        partials = [renames.enter_context(atomic_path(path)) for path in paths]
        with ExitStack() as closes:
            files = [closes.enter_context(open(partial, "wb")) for partial in partials]
            for file in files:
                file.seek(_HEADER_BYTES)
            channels, samples = 1, 0
            for block in blocks:
                channels, samples = block.shape[1], samples + block.shape[2]
                for file, stem in zip(files, block.detach().cpu().numpy(), strict=True):
                    file.write(np.stack(stem, 1, dtype="<f4").data)
            for file in files:
                file.seek(0)
                file.write(_header(channels, samples, sample_rate))


def _header(channels: int, samples: int, rate: int) -> bytes:
    """A RIFF header whose JUNK chunk becomes RF64's table of sizes when 32 bits are too few."""
    frame = 4 * channels
    data = frame * samples
    riff = _HEADER_BYTES - 8 + data
    if riff < _RIFF_LIMIT:
        start = struct.pack("<4sI4s4sI28x", b"RIFF", riff, b"WAVE", b"JUNK", 28)
    else:
        start = struct.pack("<4si4s4sI3Q4x", b"RF64", -1, b"WAVE", b"ds64", 28, riff, data, samples)
        data = samples = 2**32 - 1
    layout = (_IEEE_FLOAT, channels, rate, rate * frame, frame, 32, 0)
    return (
        start
        + struct.pack("<4sIHHIIHHH", b"fmt ", 18, *layout)
        + struct.pack("<4sII4sI", b"fact", 4, samples, b"data", data)
    )
