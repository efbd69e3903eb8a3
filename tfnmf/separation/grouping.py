"""Blind grouping."""

from collections.abc import Callable

import torch
from torch import Tensor

from tfnmf.audio.blocks import Audio
from tfnmf.engine import Fit


def blind_shares(fit: Fit, sources: int, audio: Callable[[], Audio] | None, rate: int) -> Tensor:
    """Groups of components by their spectral centroids."""
    spectra = torch.stack([fit.component(i).sum(1) for i in range(fit.n_components)]).cpu()
    centroid = spectra @ torch.arange(fit.bins).to(spectra) / spectra.sum(1).clamp_min(1e-30)
    owner = centroid.argsort().argsort() * sources // fit.n_components
    return torch.nn.functional.one_hot(owner, sources).T[..., None].float()
