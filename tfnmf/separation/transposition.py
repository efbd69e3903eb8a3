"""What a dictionary stores of its source so that it can be transposed, and how that is used."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from tfnmf.audio import STFT
from tfnmf.engine import Fit, Model
from tfnmf.engine.precision import full_precision
from tfnmf.engine.rule import TINY, Factors
from tfnmf.models import NMF
from tfnmf.models.transposed import Source, likeness, quarter_tone_bands
from tfnmf.ops.harmonics import bumps

EXAMPLE = "example"
"""In the `info` of a dictionary that stands for a recording: that recording's fingerprint."""

_FILTER_BANDS = 14
_RESAMPLER_FADE = 0.09  # of the range of frequencies
_TONALITY_FRAMES = 128  # as many as are looked at
_PEAK_REACH_HZ, _PEAK_HEIGHT = 120, 3
# Of its magnitudes, a sound with a pitch has this share in peaks. A steady one needs more, since
# hum under hiss is a noise, while a held note is not.
_LEAST_TONALITY, _LEAST_STEADY_TONALITY = 0.05, 0.5
_STEADY_BELOW = 0.16  # Gaussian noise has 0.14.
_MAINS_HZ, _HUM_SHARE = 125, 0.1  # A steady sound with so much of its peaks so low is a hum.


def is_example(fit: Fit) -> bool:
    return EXAMPLE in fit.info


def has_traits(fit: Fit) -> bool:
    return "mean_spectrum" in fit.extras


def suits(model: Model, stft: STFT | None = None) -> bool:
    """Whether such a dictionary can be transposed."""
    return type(model) is NMF and not model.penalised and (stft is None or stft.is_linear)


def traits(V: Tensor, fit: Fit) -> Factors:
    """The `extras` of a dictionary, from frames V [F, T] of its source and their fit.

    monophony: Σ_t (h_tᵀ·S·h_t / Σh_t) / Σ_t Σh_t, where h are the templates' levels and S their
    likeness. It is 1 if all the templates that sound together are alike.
    """
    if not (fit.stft and fit.stft.sample_rate and suits(fit.model, fit.stft)):
        return {}
    with full_precision(V.device):
        templates = fit.factors["templates"].double().T
        levels = fit.factors["activations"].double() * templates.sum(1, keepdim=True)
        alike = likeness(quarter_tone_bands(fit.bins, 1).pool(templates, 1))
        together = (levels * (alike @ levels)).sum(0) / (levels.sum(0) + TINY)
    mean = V.mean(1).double()
    return {
        "mean_spectrum": (mean / mean.sum()).float(),
        "monophony": (together.sum() / levels.sum()).clamp(0, 1).float(),
        "pitched": mean.new_tensor(is_pitched(V, fit.stft)).float(),
    }


def is_pitched(V: Tensor, stft: STFT) -> bool:
    """Whether frames V [F, T], not all silent, have a pitch that could change."""
    assert stft.sample_rate
    sounding = V.T[V.sum(0) > 0]
    frames = sounding[:: max(1, len(sounding) // _TONALITY_FRAMES)].double() ** (1 / stft.power)
    frames = frames / frames.mean() + 1e-6
    variation = (frames * (frames / frames.mean(0)).log()).mean()  # KL from its own mean
    # A peak stands above the bins on both its sides, so that a steep slope is none.
    bin_hz = stft.sample_rate / stft.n_fft
    reach = max(2, round(_PEAK_REACH_HZ / bin_hz))
    sides = avg_pool1d(pad(frames.log(), (reach, reach), "replicate"), reach, 1)
    around = torch.maximum(sides[:, : -reach - 1], sides[:, reach + 1 :]).exp()
    peaks = (frames - _PEAK_HEIGHT * around).relu().mean(0)
    if variation > _STEADY_BELOW:
        return bool(peaks.mean() > _LEAST_TONALITY)
    hums = peaks[: 1 + int(_MAINS_HZ / bin_hz)].sum() > _HUM_SHARE * peaks.sum()
    return bool(peaks.mean() > _LEAST_STEADY_TONALITY and not hums)


def source_of(fit: Fit, semitones: int, monophonic: bool) -> Source:
    """A dictionary without a pitch, or without traits, stays as it is."""
    if not (has_traits(fit) and fit.extras["pitched"]):
        return Source(fit.n_components)
    return Source(
        fit.n_components, semitones, round(float(fit.extras["monophony"]), 3) * monophonic
    )


def fixed_factors(fits: Sequence[Fit], stft: STFT, sample_rate: int | None) -> Factors:
    """The dictionaries as factors of `TransposedNMF`, for audio resampled from this rate."""
    filters = torch.stack([_filter(fit) for fit in fits], 1)
    templates = (fit.factors["templates"].cpu().float() for fit in fits)
    excitations = torch.cat([w / h[:, None] for w, h in zip(templates, filters.T, strict=True)], 1)
    if sample_rate and stft.sample_rate and sample_rate < stft.sample_rate:
        # Resampled audio fades out below its own limit. That must not count against a source.
        left = (1 - 2 * stft.frequencies() / sample_rate) / _RESAMPLER_FADE
        filters = filters * (torch.pi / 2 * left.clamp(0, 1)).sin()[:, None] ** 2
    return {"excitations": excitations, "filters": filters}


def _filter(fit: Fit) -> Tensor:
    """The root of the source's smoothed mean spectrum: the half of its colour that stays put."""
    if not has_traits(fit):
        return torch.ones(fit.bins, device="cpu")
    mean = fit.extras["mean_spectrum"].cpu().double()
    shapes = bumps(fit.bins, _FILTER_BANDS, None, mean)
    levels = shapes @ mean / (shapes.sum(1) + TINY)
    return ((levels / levels.max() + 1e-6).log() @ shapes / 2).exp().float()
