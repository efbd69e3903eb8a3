"""Whether a passage has a singer, or drums, at all. Each answer is a weight from 0 to 1, [T]."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.ops.smoothing import moving_mean

_PASSAGE = 10.0  # seconds on each side
_USUAL_HOP = 0.016  # seconds; glides are in cents for so long a frame
_LARGEST_GLIDE = 80.0  # Anything faster is a change of note.
_GLIDE_WEIGHT, _LEVEL_WEIGHT, _BIAS = 2.5, 1.25, 4.0  # in the log-odds of a voice
_FAINTEST_DB = -12.0  # A sparse voice is not doubted further for its level.
_DRUMS_DB = -18.0  # of the mixture. The attacks of other instruments come to about this.
_TINY = 1e-30


def voice_presence(melody: Tensor, lead: Tensor, whole: Tensor, hop_seconds: float) -> Tensor:
    """From the lead's pitch in Hz or NaN, its power and the mixture's, [T] each.

    A voice's pitch goes on in one direction from frame to frame, where a guitar's stands or
    flickers with the noise. A singer who holds notes glides little, but is loud.
    """
    reach = round(_PASSAGE / hop_seconds)
    cents = 1200 * pad(melody, (1, 1), value=torch.nan).log2()
    moves = cents.diff() * (_USUAL_HOP / hop_seconds)
    moves = moves.where(moves.abs() < _LARGEST_GLIDE, torch.nan)
    onward = moves[:-1] * moves[1:]
    weights, onward = lead.sqrt() * onward.isfinite(), onward.nan_to_num()
    glides = onward.sign() * onward.abs().sqrt()
    total, weight = moving_mean(torch.stack([glides * weights, weights]), reach)
    level = _level(lead, whole, reach).clamp_min(_FAINTEST_DB)
    return (_GLIDE_WEIGHT * total / (weight + _TINY) + _LEVEL_WEIGHT * level + _BIAS).sigmoid()


def drum_presence(drums: Tensor, whole: Tensor, hop_seconds: float) -> Tensor:
    """From the power that the drums would get, and the mixture's, [T] each."""
    return (_level(drums, whole, round(_PASSAGE / hop_seconds)) - _DRUMS_DB).sigmoid()


def _level(part: Tensor, whole: Tensor, reach: int) -> Tensor:
    part, whole = moving_mean(torch.stack([part, whole]), reach)
    return 10 * (part / (whole + _TINY) + _TINY).log10()
