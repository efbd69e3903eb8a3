"""The one pitch whose harmonics best match a spectrum."""

import torch
from torch import Tensor

from tfnmf.ops.harmonics import log_sieve

_STEPS = 216  # pitches tried in an octave
_OCTAVES = 6
_HARMONICS = 10
_SOFTENING = 0.9
_DECAY = 0.15  # Of the teeth. Without it, a nearly pure tone also matches the octave below.
_RUMBLE_HZ = 110.0  # Below it the spectrum is faded out.


def harmonic_pitch(magnitudes: Tensor, f_min: float, bins_per_octave: int) -> tuple[Tensor, Tensor]:
    """Each frame's fundamental in Hz and its contrast, [..., T] each, from bands [..., F, T].

    The fundamental itself may be missing. The contrast, from 0 to 1, is the difference of what
    lies on its harmonics and between them, over their sum.
    """
    bins, dtype, device = magnitudes.shape[-2], magnitudes.dtype, magnitudes.device
    octaves = torch.arange(_OCTAVES * _STEPS, dtype=dtype, device=device) / _STEPS
    sieves = log_sieve(bins, bins_per_octave, octaves * bins_per_octave, _HARMONICS, _DECAY)
    hertz = f_min * (torch.arange(bins, dtype=dtype, device=device) / bins_per_octave).exp2()
    spectra = (magnitudes / (1 + (_RUMBLE_HZ / hertz[:, None]) ** 2)) ** _SOFTENING
    score, best = (sieves @ spectra).max(-2)
    total = (sieves[best].abs() * spectra.mT).sum(-1)
    return f_min * octaves[best].exp2(), (score / total.where(total > 0, 1)).clamp_min(0)
