"""First filters by linear prediction. From flat ones, poles take very long to reach the energy."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.engine.rule import TINY
from tfnmf.engine.tiles import Tiles
from tfnmf.ops.spectra import Fourier
from tfnmf.ops.toeplitz import toeplitz_solve

_RADIUS = 0.9  # Poles are drawn in by this, because on the unit circle they are slow to move on.
_WEAK = 0.03  # of a template's peak: its weaker bins say too little about the filter


def _predictor(lags: Tensor) -> Tensor:
    """Toe(lags)⁻¹·(1, 0, …, 0) with its first tap at 1, all [..., taps, n]. Flat for silence."""
    first = pad(torch.ones_like(lags[..., :1, :]), (0, 0, 0, lags.shape[-2] - 1))
    ar = toeplitz_solve(lags + TINY * first, first)
    return ar / ar[..., :1, :] * _RADIUS ** torch.arange(ar.shape[-2], device=ar.device)[:, None]


def split_off_predictor(templates: Tensor, table: Fourier, order: int) -> tuple[Tensor, Tensor]:
    """Each template [B, F, R] as a residual [B, F, R] through a filter [B, taps, R]."""
    ar = _predictor(table.lags(templates + TINY, order + 1))
    residuals = templates * table.response(ar)
    scale = (templates.sum(1, keepdim=True) + TINY) / (residuals.sum(1, keepdim=True) + TINY)
    return (residuals * scale).to(templates.dtype), ar * scale.sqrt()


def predict_frames(
    data: Tiles, templates: Tensor, table: Fourier, order: int
) -> tuple[Tensor, Tensor]:
    """The filters [B, R, T, taps] and gains [B, R, T] with which each template alone fits V.

    A learnt template is a residual, and far from any sound until a filter shapes it. So each
    frame gets the predictor of V/w.
    """
    w = data.spread(templates.mT).double()
    w = w + _WEAK * w.amax(-1, keepdim=True) + TINY
    probes = table.cos[: order + 1] / w[:, :, None]
    filters, gains = [], []
    for V in data.values:
        ar = _predictor(probes @ V.double()[:, None])
        roots = (w[..., None] / table.response(ar)).sqrt()
        filters.append(ar)
        gains.append(((V[:, None] / roots).sum(2) / roots.sum(2)).to(V.dtype))  # best at β = ½
    return data.join(filters).mT, data.join(gains) * data.valid
