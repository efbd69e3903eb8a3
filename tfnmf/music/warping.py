"""Dynamic time warping that gives each frame of a recording a position in a score, or none."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tfnmf.music.features import Array, Features

NOWHERE = -1

_MOVES = np.array([1, 0, 2, 3])  # positions a frame; ties go to the first
_RUBATO = 0.08  # The cost in each frame of each position that a move differs from 1.
_CHANCE = 0.08  # What notes must gain in a frame to be better than none.
_JUMP = 1.5  # The cost of leaving the score and coming back, in seconds of a perfect match.
_EDGE = 0.15  # The reward for starting at its start, or ending at its end, in the same unit.
_ROWS = 64  # frames whose gains are computed at once


@dataclass(frozen=True)
class Path:
    positions: Array  # [T], a frame of the score or NOWHERE
    entries: Array  # [T], true where a passage begins
    gain: float  # in seconds of a perfect match

    def passages(self) -> list[Array]:
        """The frames of each stretch in which the recording follows the score."""
        pieces = np.split(np.arange(len(self.positions)), self.entries.nonzero()[0])[1:]
        return [frames[self.positions[frames] != NOWHERE] for frames in pieces]


def gains_along(heard: Features, written: Features, positions: Array) -> Array:
    """What each frame gains at its position [T]: nothing outside the score."""
    inside = (positions >= 0) & (positions < len(written.values))
    positions, mean = positions * inside, _mean(written)
    alike = np.einsum("td,td->t", heard.values, written.values[positions])
    expected = (heard.values @ mean + _CHANCE) * written.sounding[positions]
    return inside * (alike - expected - 0.5 * written.onsets[positions])


def best_path(
    heard: Features, written: Features, step: float, lowest: Array | None = None, width: int = 0
) -> Path:
    """The path with the greatest gain (Viterbi's algorithm), for frames of `step` seconds.

    With `lowest` [T], frame t has only the `width` positions from lowest[t], so memory is linear.
    """
    frames, length = len(heard.values), len(written.values)
    width = min(width or length, length)
    lowest = np.zeros(frames, int) if lowest is None else lowest.clip(0, length - width)
    moves, exits = np.empty((frames, width), np.int8), np.full(frames + 1, NOWHERE)
    first_entry, later_entry = len(_MOVES), len(_MOVES) + 1
    ends = np.zeros((2, length))
    sounding = (written.sounding > 0.5).nonzero()[0] if written.sounding.max() > 0.5 else [0]
    ends[0, : sounding[0] + 1] = ends[1, max(0, sounding[-1] - round(0.3 / step)) :] = _EDGE / step
    # Waiting costs nothing while the recording is silent.
    costs = np.tile(_RUBATO * np.abs(_MOVES - 1.0), (frames, 1))
    costs[:, 1] -= (_RUBATO + _CHANCE) * (1 - heard.sounding)

    totals, outside = np.full(width, -np.inf), -np.inf  # `outside` is after at least one passage
    reach, options = _MOVES.max(), np.empty((len(_MOVES) + 1, width))
    for frame, gains in enumerate(_gains(heard, written, lowest, width)):
        low = lowest[frame]
        shift, earlier = low - lowest[max(0, frame - 1)], np.full(width + reach, -np.inf)
        kept = totals[max(0, shift - reach) : max(0, width + shift)]
        earlier[max(0, reach - shift) :][: len(kept)] = kept
        for row, move, cost in zip(options, _MOVES, costs[frame], strict=False):
            np.subtract(earlier[reach - move :][:width], cost, out=row)
        again = outside - _JUMP / step
        options[-1] = again if again > _EDGE / step else ends[0, low : low + width]
        moves[frame] = options.argmax(0)
        if again > _EDGE / step:
            moves[frame, moves[frame] == first_entry] = later_entry
        totals = options.max(0) + gains
        leaving = totals + ends[1, low : low + width]
        if leaving[best := leaving.argmax()] > outside:
            outside, exits[frame] = leaving[best], low + best

    positions, entries, position = np.full(frames, NOWHERE), np.zeros(frames, bool), NOWHERE
    for frame in reversed(range(frames)):
        positions[frame] = position = exits[frame] if position == NOWHERE else position
        if position != NOWHERE:
            move = moves[frame, position - lowest[frame]]
            entries[frame] = move >= first_entry
            if move == first_entry:
                break
            position = NOWHERE if move == later_entry else position - _MOVES[move]
    return Path(positions, entries, float(outside * step))


def _mean(written: Features) -> Array:
    """The score's usual frame. Being like it says little of where the recording is."""
    return written.values.sum(0) / (written.sounding.sum() + len(written.values) ** 0.5 + 20)


def _gains(heard: Features, written: Features, lowest: Array, width: int) -> Iterator[Array]:
    """`gains_along`, for each frame's positions."""
    expected = heard.values @ _mean(written) + _CHANCE
    cuts = np.union1d(
        np.arange(0, len(lowest), _ROWS), 1 + (abs(np.diff(lowest)) > width).nonzero()[0]
    )
    for rows in np.split(np.arange(len(lowest)), cuts[1:]):
        span = slice(lowest[rows].min(), lowest[rows].max() + width)
        block = heard.values[rows] @ written.values[span].T - 0.5 * written.onsets[span]
        block -= expected[rows, None] * written.sounding[span]
        for row, low in zip(block, lowest[rows] - span.start, strict=True):
            yield row[low : low + width]
