"""Power responses of filters, and their adjoint, through one table of cosines.

Both products are taken in float64, for two reasons. Their terms cancel to a billionth in a sharp
resonance. And a host program may lower the precision of float32 products (TF32), but not of these.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

RIDGE = 1e-9
"""ε: keeps a response above zero when a root reaches the unit circle."""


@dataclass(frozen=True)
class Fourier:
    """cos(ω_f·k) for the lags k of a filter and the bins f, with ε added at lag 0."""

    cos: Tensor  # float64 [most taps, F]

    @classmethod
    def of(cls, bins: int, n_fft: int, taps: int, like: Tensor) -> "Fourier":
        omega = torch.arange(bins, dtype=torch.float64, device=like.device) * (2 * math.pi / n_fft)
        lag = torch.arange(taps, dtype=torch.float64, device=like.device)[:, None]
        return cls((omega * lag).cos() + RIDGE * (lag == 0).double())

    def response(self, c: Tensor, out: Tensor | None = None) -> Tensor:
        """|Σ_k c_k·e^(−iω_f·k)|² + ε·‖c‖², for filters c [..., taps, T] → float64 [..., F, T]."""
        c, taps = c.double(), c.shape[-2]
        later = pad(c, (0, 0, 0, taps - 1)).unfold(-2, taps, 1).mT
        correlation = (later * c[..., None, :, :]).sum(-2)
        both_sides = torch.cat([correlation[..., :1, :], 2 * correlation[..., 1:, :]], -2)
        return torch.matmul(self.cos[:taps].T.expand(*c.shape[:-2], -1, -1), both_sides, out=out)

    def lags(self, x: Tensor, taps: int) -> Tensor:
        """Σ_f x[f]·cos(ω_f·k), for x [..., F, T] → float64 [..., taps, T].

        With ε at lag 0, cᵀ·Toe(lags)·c = Σ_f x[f]·response(c)[f].
        """
        return self.cos[:taps].expand(*x.shape[:-2], -1, -1) @ x.double()
