"""The cheapest path through a chain of states, in log depth."""

from functools import reduce

import torch
from torch import Tensor


def _row(legs: Tensor, state: Tensor) -> Tensor:
    """legs[..., state[t], :, t] for each t."""
    return legs.gather(-3, state[..., None, None, :].expand_as(legs[..., :1, :, :])).squeeze(-3)


def viterbi(costs: Tensor, moves: Tensor, entry: Tensor, valid: Tensor) -> Tensor:
    """Minimise entry[s₀] + Σ_t costs[s_t, t] + Σ_t moves[s_(t−1), s_t] over paths s.

    costs: [..., S, T]; moves: [S, S], or [..., S, S, T − 1] if they change with time, and
    entry: [S], both infinite where forbidden;
    valid: broadcasts to [..., T], true on the frames that count. They come first, and the path
    rests in its last state on the others. Returns the path, int64 [..., T].
    """
    states, frames = costs.shape[-2:]
    rest = torch.eye(states, dtype=costs.dtype, device=costs.device).log().neg()[..., None]
    # legs[..., i, j, t]: the cost of being in state j at frame t after state i.
    first = (entry[:, None] + costs[..., :1])[..., None, :, :]
    later = (moves[..., None] if moves.ndim == 2 else moves) + costs[..., None, :, 1:]
    legs = torch.cat([first.expand(*later.shape[:-1], 1), later], -1)
    legs = torch.where(valid[..., None, None, :], legs, rest)

    # Upwards: join neighbouring legs by min-plus products until one spans all frames.
    levels = []
    while legs.shape[-1] > 1:
        if legs.shape[-1] % 2:
            legs = torch.cat([legs, rest.expand(*legs.shape[:-1], 1)], -1)
        early, late = legs[..., 0::2].contiguous(), legs[..., 1::2].contiguous()
        levels.append((early, late))
        pairs = zip(early.split(1, -2), late.split(1, -3), strict=True)
        legs = reduce(torch.minimum, (into + onward for into, onward in pairs))

    # Downwards: given the states at a leg's two ends, choose the one in its middle.
    ends = legs[..., 0, :, :].argmin(-2)
    for early, late in reversed(levels):
        ends = ends[..., : early.shape[-1]]
        starts = torch.cat([torch.zeros_like(ends[..., :1]), ends[..., :-1]], -1)
        into, onward = _row(early, starts), _row(late.transpose(-3, -2), ends)
        ends = torch.stack([(into + onward).min(-2).indices, ends], -1).flatten(-2)
    return ends[..., :frames]
