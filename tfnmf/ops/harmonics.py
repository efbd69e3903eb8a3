"""Harmonic combs and smooth bumps along a frequency axis."""

import torch
from torch import Tensor

_VALLEY = 0.01  # Between the teeth, so that learning can still fill in what is there.


def linear_teeth(
    fundamentals: Tensor, bins: int, spread: Tensor | float = 0.006
) -> tuple[Tensor, Tensor]:
    """Peaks of height 1 at the multiples of each fundamental [...], given in bins.

    A peak is a window's main lobe, widened by the fraction `spread` of its frequency to cover
    mistuning. Returns them and the number of the nearest harmonic, [..., bins] each.
    """
    k = torch.arange(bins, dtype=fundamentals.dtype, device=fundamentals.device)
    spacing = fundamentals[..., None]
    harmonic = (k / spacing).round().clamp_min(1)
    width = 0.9 + spread * k
    return torch.exp(-0.5 * ((k - harmonic * spacing) / width).square().clamp_max(60)), harmonic


def linear_combs(fundamentals: Tensor, bins: int) -> Tensor:
    """Teeth of height 1/n at the harmonics n of each fundamental [...] → [..., bins]."""
    teeth, harmonic = linear_teeth(fundamentals, bins)
    return (teeth + _VALLEY) / harmonic


def linear_sieve(fundamentals: Tensor, bins: int) -> Tensor:
    """Positive at the first 12 harmonics of each fundamental [...], negative between."""
    k = torch.arange(bins, dtype=fundamentals.dtype, device=fundamentals.device)
    harmonic = (k / fundamentals[..., None]).clamp(0.25, 12.75)
    sieve = torch.cos(2 * torch.pi * harmonic) / harmonic.clamp_min(1).sqrt()
    return sieve / sieve.relu().norm(dim=-1, keepdim=True).clamp_min(1)


def log_comb(bins: int, bins_per_octave: int, origin: int, like: Tensor) -> Tensor:
    """Teeth of height 1/n at the harmonics n of a fundamental in bin `origin` → [bins]."""
    k = torch.arange(bins, dtype=like.dtype, device=like.device) - origin
    harmonic = (k / bins_per_octave).exp2().round().clamp_min(1)
    width = max(0.7, bins_per_octave / 36)
    distance = (k - bins_per_octave * harmonic.log2()) / width
    return (torch.exp(-0.5 * distance.square().clamp_max(60)) + _VALLEY) / harmonic


def log_sieve(
    bins: int, bins_per_octave: int, fundamentals: Tensor, teeth: int = 8, decay: float = 0
) -> Tensor:
    """Positive at the first harmonics of each fundamental [...], negative between → [..., bins].

    A spectrum scores low against a pitch an octave up or down (Camacho and Harris, 2008).
    The tooth of harmonic n has the height n^(−decay).
    """
    k = torch.arange(bins, dtype=fundamentals.dtype, device=fundamentals.device)
    harmonic = ((k - fundamentals[..., None]) / bins_per_octave).exp2().clamp(0.25, teeth + 0.75)
    sieve = torch.cos(2 * torch.pi * harmonic)  # zero at both ends of that range
    sieve = sieve / harmonic.clamp_min(1) ** decay
    return sieve / sieve.relu().norm(dim=-1, keepdim=True).clamp_min(1)


def bumps(bins: int, count: int, bins_per_octave: int | None, like: Tensor) -> Tensor:
    """`count` overlapping raised cosines that sum to 1 in every bin → [count, bins].

    They are spaced like mel bands, on a linear axis or one with `bins_per_octave`: evenly in
    the lowest 32nd of the range, where narrower ones could pick out single harmonics.
    """
    k = torch.arange(bins, dtype=like.dtype, device=like.device)
    frequency = (
        k / max(bins - 1, 1) if bins_per_octave is None else ((k - bins) / bins_per_octave).exp2()
    )
    mel = torch.log1p(31 * frequency)
    place = (mel - mel[0]) / (mel[-1] - mel[0]).clamp_min(1e-9)
    centres = torch.arange(count, dtype=like.dtype, device=like.device)
    distance = (place * (count - 1) - centres[:, None]).abs().clamp_max(1)
    return 0.5 + 0.5 * torch.cos(torch.pi * distance)
