"""The bass, as a second lead with a low range."""

import math

import torch
from torch import Tensor

from tfnmf.audio import STFT
from tfnmf.engine import Fit
from tfnmf.models.lead import LeadNMF, whole_cents
from tfnmf.ops.harmonics import linear_sieve
from tfnmf.ops.melody import solo_path

_LOWEST_HZ, _OCTAVES, _PER_OCTAVE = 30.0, 3, 36
_TOP_HZ = 1000.0  # Nothing above it is the bass's.
_SEARCH_HZ = 120.0  # Partials above it count less and less towards a pitch.
_EVEN_HZ = 250.0  # where a bin that the model splits evenly stays evenly split
_STEPS = 15
_TINY = 1e-30


def fit_bass(V: Tensor, stft: STFT, seed: int) -> Fit:
    """The lead model on the low bins of magnitudes V [F, T] that hold no drums and no voice."""
    assert stft.sample_rate
    bin_hz, hop_ms = stft.sample_rate / stft.n_fft, 1000 * stft.hop / stft.sample_rate
    V = V[: math.ceil(_TOP_HZ / bin_hz)]
    steps = torch.arange(_OCTAVES * _PER_OCTAVE, dtype=V.dtype, device=V.device)
    sieve = linear_sieve(_LOWEST_HZ / bin_hz * (steps / _PER_OCTAVE).exp2(), len(V))
    hz = bin_hz * torch.arange(len(V), dtype=V.dtype, device=V.device)[:, None]
    salience = (sieve @ (V / (1 + (hz / _SEARCH_HZ).square())).pow_(0.6)).relu_()
    salience /= salience.amax() + _TINY
    path = solo_path(salience[None], _PER_OCTAVE, V.new_ones(1, 1, V.shape[1]))[0]
    pitches = whole_cents(_LOWEST_HZ * (path / _PER_OCTAVE).exp2())
    model = LeadNMF(8, 1, filter_bands=10, bin_hz=bin_hz, hop_ms=hop_ms)
    return model.fit(V, n_iter=_STEPS, seed=seed, init={"pitches": pitches})


def bass_mask(fit: Fit, frames: slice) -> Tensor:
    """Of the low bins. Chords share the bass's harmonics, so its odds fall with frequency."""
    bass, rest = fit.components(frames) / (fit.reconstruct(frames) + _TINY)
    hz = fit.model.bin_hz * torch.arange(len(bass), dtype=bass.dtype, device=bass.device)[:, None]
    bass, rest = bass**1.5, rest**1.5 * (hz / _EVEN_HZ) ** 4
    return bass / (bass + rest + _TINY)
