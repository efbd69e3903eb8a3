"""What a fit of several channels gives beside its factors: each source's image and place."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from tfnmf.engine.precision import full_precision
from tfnmf.engine.result import ALL, Fit
from tfnmf.engine.rule import TINY
from tfnmf.errors import InputError
from tfnmf.ops.directions import peak
from tfnmf.ops.hermitian import exact_matmul, inverse, squared


class Places(NamedTuple):
    """Both are [..., sources, channels]."""

    shares: Tensor  # of the source's power in each channel
    delays: Tensor  # in seconds after its arrival at the first channel


@dataclass(frozen=True, eq=False, repr=False)
class SpatialFit(Fit):
    """A component is a whole source, and its spectrogram is its mean power over the channels."""

    def images(self, spectra: Tensor, frames: slice | Tensor = ALL) -> Tensor:
        """Each source as each channel hears it, [..., sources, channels, F, t]. They sum to x.

            image_n = A·diag(g_n·λ_n / Σ g·λ)·A⁻¹·x

        spectra: x, complex [..., channels, F, t], at the given `frames` of the fit.
        """
        W, g = self.factors["templates"], self.factors["weights"]
        H = self.factors["activations"][..., frames]
        wanted = (*self.cost.shape, g.shape[-1], self.bins, H.shape[-1])
        if not spectra.is_complex() or spectra.shape != wanted:
            got = f"{spectra.dtype} {list(spectra.shape)}"
            raise InputError(f"expected complex spectra {list(wanted)}, got {got}")
        A, Q = (matrix.to(spectra) for matrix in (self._mixing, self._demixing))
        x = spectra.transpose(-3, -2)
        with full_precision(W.device):
            variances = (W.transpose(-3, -2) @ H).transpose(-3, -2)
            # Relative to the bin's total, so that no level of audio underflows.
            variances = variances / variances.sum(-2, True).clamp_min(1e-37) + 1e-12
            parts = (g + 1e-18)[..., None] * variances[..., None, :]
            masks = (parts / parts.sum(-3, True)).to(x.real).movedim(-3, 0)
            images = exact_matmul(A, masks * exact_matmul(Q, x))
        images = images + (x - images.sum(0)) / len(images)  # what rounding lost
        return images.transpose(-3, -2).movedim(0, -4)

    def places(self) -> Places:
        """Where each source lies among the channels: its shares of power and its delays."""
        if not (self.stft and self.stft.sample_rate):
            raise InputError("delays in seconds need the sample rate: pass stft= to the fit")
        A, g = self._mixing, self.factors["weights"].double()
        cross = g.to(torch.cdouble) @ (A * A[..., :1, :].conj()).mT
        powers = self._spectra()[..., None] * (g @ squared(A).mT)
        # As in the search for directions, each bin counts by the root of its magnitude.
        phases = cross / (g @ squared(A).mT).sum(-1, True).clamp_min(TINY)
        delays, _ = peak((phases * powers.sum(-1, True) ** 0.25).movedim(-3, -1))
        totals = powers.sum(-3) + 1e-300
        seconds = (delays - delays[..., :1]) / self.stft.sample_rate
        return Places((totals / totals.sum(-1, True)).float(), seconds.float())

    def energies(self) -> Tensor:
        """Each source's power, summed over bins and frames, [..., sources]."""
        gains = self.factors["weights"].double() @ squared(self._mixing).mean(-2)[..., None]
        return (self._spectra() * gains[..., 0]).sum(-2)

    def _spectra(self) -> Tensor:
        """Σ_t λ, [..., F, sources]."""
        totals = self.factors["activations"].double().sum(-1)
        return (self.factors["templates"] * totals[..., None, :, :]).sum(-1)

    @cached_property
    def _mixing(self) -> Tensor:
        return torch.view_as_complex(self.factors["mixing"].double().contiguous())

    @cached_property
    def _demixing(self) -> Tensor:
        return inverse(self._mixing)
