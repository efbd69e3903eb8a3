"""Decoded frames at the times that their container gives them."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from tfnmf.audio.containers.decoder import BLOCK, Pieces

LONGEST_SILENCE_SECONDS = 3600
# Timestamps are rounded, and jitter. A gap is a jump that holds for this many frames either side.
STEADY_FRAMES = 8
_LEAST_GAP_SECONDS = 0.005


class Frame(NamedTuple):
    """Audio [n, channels] and its timestamp, in samples. Damage has neither."""

    audio: np.ndarray | None
    time: int | None = None


def with_gaps(frames: Iterable[Frame], rate: int, notes: dict[str, str]) -> Pieces:
    """The frames' audio, with silence wherever the timestamps jump ahead."""
    drifting = _drifts(frames)
    ahead = deque(islice(drifting, STEADY_FRAMES))
    behind: deque[int] = deque(maxlen=STEADY_FRAMES)
    least, gaps, silence = _LEAST_GAP_SECONDS * rate, 0, 0
    while ahead:
        audio, drift = ahead[0]
        if audio is not None:
            gap = drift - behind[-1] if behind else 0
            if gap > least and min(later for _, later in ahead) - max(behind) > least:
                if silence + gap > LONGEST_SILENCE_SECONDS * rate:
                    notes["jump"] = (
                        f"has timestamps that jump by {gap / rate:,.0f} s: closing up that gap, "
                        f"as at most {LONGEST_SILENCE_SECONDS:,} s of silence are put in"
                    )
                else:
                    gaps, silence = gaps + 1, silence + gap
                    notes["gaps"] = (
                        f"has {f'{gaps} gaps' if gaps > 1 else 'a gap'} in its timestamps: "
                        f"keeping {silence / rate:.2f} s as silence"
                    )
                    for done in range(0, gap, BLOCK):
                        yield np.zeros((min(BLOCK, gap - done), audio.shape[1]), np.float32)
            behind.append(drift)
        yield audio
        ahead.popleft()
        ahead.extend(islice(drifting, 1))


def _drifts(frames: Iterable[Frame]) -> Iterator[tuple[np.ndarray | None, int]]:
    """Each frame, and how far its timestamp is ahead of the samples before it."""
    count = drift = 0
    for audio, time in frames:
        drift = drift if time is None else time - count
        yield audio, drift
        count += 0 if audio is None else len(audio)


def _has_gap(frames: list[Frame], rate: int) -> bool:
    notes: dict[str, str] = {}
    return any(notes for _ in with_gaps(frames, rate, notes))


def sample_after_seek(
    opening: list[Frame], later: list[Frame], tick: float, rate: int
) -> int | None:
    """The sample at which the frames after a seek begin, if timestamps of `tick` samples tell it.

    Matroska counts milliseconds. But frames are whole multiples of one size, which fixes the rest.
    """
    if len(opening) < 2 or not later or any(time is None for _, time in opening[1:] + later):
        return None
    if _has_gap(opening, rate) or _has_gap(later, rate):
        return None
    # The very first frame has lost the codec's padding, and so is of another size.
    sizes = [len(audio) for audio, _ in opening + later[:-1] if audio is not None]
    before = np.median([drift for _, drift in _drifts(opening)][1:])
    found = round(np.median([drift for _, drift in _drifts(later)]) - before)
    if tick <= 1:
        return found
    grid = int(np.gcd.reduce(sizes[1:]))
    nearest = sizes[0] + round((found - sizes[0]) / grid) * grid
    return nearest if grid > tick + 2 and abs(nearest - found) <= tick else None
