"""Mel bands and mirrored ends, as torchaudio's `MelSpectrogram` has them.

Written out, since PyPI's torchaudio does not load beside every build of torch.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

SCALES = ("htk", "slaney")
_LOG_STEP = np.log(6.4) / 27  # Slaney's scale is linear up to 1 kHz, which is 15 mel.


def band_edges(n_mels: int, f_min: float, f_max: float, scale: str) -> np.ndarray:
    """n_mels + 2 frequencies in Hz, evenly spaced in mel. All but the outer two are centres."""
    ends = np.array([f_min, f_max])
    if scale == "htk":
        return np.geomspace(700 + f_min, 700 + f_max, n_mels + 2) - 700
    low, high = 0.015 * ends.clip(max=1000) + np.log(ends.clip(min=1000) / 1000) / _LOG_STEP
    mels = np.linspace(low, high, n_mels + 2)
    return mels.clip(max=15) / 0.015 * np.exp(_LOG_STEP * (mels - 15).clip(min=0))


@lru_cache(maxsize=8)
def filterbank(
    n_fft: int, sample_rate: int, by_area: bool, n_mels: int, f_min: float, f_max: float, scale: str
) -> np.ndarray:
    """Triangles of height 1, or of area 1, [n_mels, n_fft//2 + 1]. A narrow one may hold no bin."""
    edges = band_edges(n_mels, f_min, f_max, scale)[:, None]
    below, centre, above = edges[:-2], edges[1:-1], edges[2:]
    hz = np.linspace(0, sample_rate // 2, n_fft // 2 + 1)
    bank = np.minimum((hz - below) / (centre - below), (above - hz) / (above - centre)).clip(min=0)
    return bank * 2 / (above - below) if by_area else bank


def mirror_ends(audio: Tensor, before: int, after: int) -> Tensor:
    """Extend [..., samples] by its reflection in its end samples, and past that by zeros."""
    last = audio.shape[-1] - 1
    steps = torch.arange(1, max(before, after) + 1, device=audio.device)
    # The zero that is appended stands for whatever lies beyond the other end.
    padded, beyond = torch.nn.functional.pad(audio, (0, 1)), steps > last
    head = padded.index_select(-1, steps.where(~beyond, last + 1)[:before].flip(0))
    tail = padded.index_select(-1, (last - steps).where(~beyond, last + 1)[:after])
    return torch.cat([head, audio, tail], -1)


def stream_mirrored(blocks: Iterable[Tensor], before: int, after: int) -> Iterator[Tensor]:
    """`mirror_ends` for audio that arrives in blocks."""
    reach, held = max(before, after) + 1, None
    for block in blocks:
        held = block if held is None else torch.cat([held, block], -1)
        if held.shape[-1] > reach:
            yield held[..., 1 : before + 1].flip(-1)
            yield held[..., :-reach]
            before, held = 0, held[..., -reach:]
    if held is not None:
        yield mirror_ends(held, before, after)
