"""Second looks at a pair of stems: at what repeats, and through another window."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tfnmf.audio import STFT
from tfnmf.audio.resynthesis import stream_filtered
from tfnmf.ops.smoothing import median_of
from tfnmf.separation.split import ALL

_NEIGHBOURS = 9
_NEAREST, _FARTHEST = 0.5, 15.0  # seconds between a frame and its repeats
_FRAMES_AT_ONCE = 256
_TINY = 1e-30


def repeat_reach(hop_seconds: float) -> int:
    """How many frames on each side `repeating_part` looks at."""
    return round(_FARTHEST / hop_seconds)


def repeating_part(V: Tensor, guide: Tensor, hop_seconds: float, frames: slice = ALL) -> Tensor:
    """What comes back of these frames of V [F, T] (after Rafii and Pardo's REPET-SIM).

    It is the median over the frames in which `guide` [F', T] is most like this one's.
    """
    rows, shapes = V.T.contiguous(), normalize(guide.T**0.7, dim=1, eps=_TINY)
    times = torch.arange(len(rows), device=V.device) * hop_seconds
    reach, medians = repeat_reach(hop_seconds), torch.empty_like(rows)
    start, stop, _ = frames.indices(len(rows))
    for first in range(start, stop, _FRAMES_AT_ONCE):
        own = slice(first, min(first + _FRAMES_AT_ONCE, stop))
        others = slice(max(0, first - reach), own.stop + reach)
        likeness = shapes[own] @ shapes[others].T
        likeness.masked_fill_((times[own, None] - times[others]).abs() < _NEAREST, -1)
        nearest = likeness.topk(min(_NEIGHBOURS, likeness.shape[1])).indices
        medians[own] = median_of([rows[others].index_select(0, one) for one in nearest.T])
    return medians[frames].T


def sharpen(stems: Iterable[Tensor], sample_rate: int, seconds: float) -> Iterator[Tensor]:
    """Share out the sum of blocks [2, channels, n] again, by their power in a window this long.

    A long window resolves the partials of chords, which share their bins in a short one.
    """
    n_fft = 2 ** max(2, round(math.log2(seconds * sample_rate)))

    def shared(spectra: Tensor, _: Tensor) -> Iterator[Tensor]:
        first, second = spectra.unflatten(0, (2, -1))
        own, other = (x.real.square() + x.imag.square() for x in (first, second))
        total = first + second
        yield (first := total * own.div_(other.add_(own).add_(_TINY)))
        yield total - first

    channels = (block.flatten(0, 1) for block in stems)
    return stream_filtered(channels, shared, 1, STFT(n_fft, n_fft // 4), None)
