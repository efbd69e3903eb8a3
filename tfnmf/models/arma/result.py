"""What an ARMA fit gives beside its factors: its filters' shapes, poles and zeros."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tfnmf.engine.result import ALL, Fit
from tfnmf.engine.rule import TINY, Factors
from tfnmf.engine.tracks import Tracks
from tfnmf.errors import InputError
from tfnmf.ops.lattice import from_log_areas, to_log_areas
from tfnmf.ops.polynomials import minimum_phase, roots


class ARMAFit(Fit):
    """The result of `ARMANMF`."""

    def time_frequency_activations(self, frames: slice = ALL) -> Tensor:
        """σ²·B/A for each component, [..., R, F, T]."""
        ones = torch.ones_like(self.factors["templates"])
        return replace(self, factors=self.factors | {"templates": ones}).components(frames)

    def poles(self) -> Tensor:
        """Complex [..., R, T, ar_order], the largest radius first."""
        return _by_radius(roots(self.factors["ar"]))

    def zeros(self) -> Tensor:
        """Complex [..., R, T, ma_order], the largest radius first."""
        return _by_radius(roots(self.factors["ma"]))

    def resonances(self, sample_rate: float | None = None) -> Tensor:
        """The frequencies in Hz of conjugate pole pairs, [..., R, T, ar_order // 2].

        The sharpest comes first. Where poles are real there are fewer pairs, and NaN fills in.
        """
        rate = sample_rate or (self.stft and self.stft.sample_rate)
        if not rate:
            raise InputError("frequencies in Hz need the sample rate: pass sample_rate=")
        poles = self.poles()
        upper = _by_radius(poles * (poles.imag > 0))[..., : self.model.ar_order // 2]
        hertz = (upper.angle() * rate / (2 * math.pi)).where(upper.imag > 0, math.nan)
        return hertz.to(self.factors["ar"].dtype)

    def _scale_motion(self, amount: float) -> Factors:
        """Filters move in log area ratios, where all are stable. Each frame keeps its level."""
        levels, changed = self._levels().double(), {}
        weights = (levels.sqrt() + TINY)[..., None]
        for name in ("ar", "ma"):
            areas = to_log_areas(minimum_phase(self.factors[name], torch.float64)[0])
            mean = (areas * weights).sum(-2, keepdim=True) / weights.sum(-2, keepdim=True)
            moved = from_log_areas(mean.lerp(areas, amount))
            changed[name] = minimum_phase(moved, self.factors[name].dtype)[0]
        after = replace(self, factors=self.factors | changed)._levels()
        return changed | {
            "activations": self.factors["activations"] * levels / after.where(after > 0, 1)
        }

    def _tracks(self) -> Tracks:
        own: Tracks = {"resonances": lambda: {"resonance": self.resonances()}}
        return super()._tracks() | (own if self.model.ar_order > 1 else {})


def _by_radius(zs: Tensor) -> Tensor:
    return zs.gather(-1, zs.abs().argsort(dim=-1, descending=True, stable=True))
