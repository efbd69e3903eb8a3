"""Stretching spectra along a linear frequency axis, which changes their pitch."""

import torch
from torch import Tensor


def stretch(spectra: Tensor, ratios: Tensor) -> Tensor:
    """out[..., k, f] = spectra[..., f / ratios[k]]: [..., F] and [K] → [..., K, F].

    A ratio above 1 raises the pitch. Values between bins are interpolated linearly, and the top
    bin repeats past the end. Heights are kept, so sums grow with the ratio.
    """
    below, above, weight = _neighbours(ratios, spectra)
    # Along the last axis, `gather` is twenty times as fast as `index_select`.
    low, high = (spectra.gather(-1, x.expand(*spectra.shape[:-1], -1)) for x in (below, above))
    return low.lerp(high, weight).unflatten(-1, (len(ratios), -1))


def stretch_transpose(rows: Tensor, ratios: Tensor) -> Tensor:
    """Σ_k M_kᵀ·rows[..., k, :], where M_k is the matrix of stretch k: [..., K, F] → [..., F].

    It carries a gradient's parts from the stretched spectra back to the spectrum itself.
    """
    below, above, weight = _neighbours(ratios, rows)
    flat, total = rows.flatten(-2), torch.zeros_like(rows[..., 0, :])
    return total.index_add(-1, below, flat * (1 - weight)).index_add(-1, above, flat * weight)


def _neighbours(ratios: Tensor, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The two bins that each stretched bin lies between, and the upper one's weight: [K·F] each."""
    bins = like.shape[-1]
    places = torch.arange(bins, dtype=ratios.dtype, device=like.device) / ratios[:, None]
    places = places.flatten().clamp_max(bins - 1)
    below = places.long()
    return below, (below + 1).clamp_max(bins - 1), (places - below).to(like.dtype)
