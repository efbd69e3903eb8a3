"""Power responses of filters, and their adjoint, through one table of cosines and sines."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

RIDGE = 1e-9
"""ε: keeps a response above zero when a root reaches the unit circle."""


@dataclass(frozen=True)
class Fourier:
    """cos(ω_f·k) and sin(ω_f·k) for the bins f and the lags k of a filter."""

    cos: Tensor  # [F, taps]
    sin: Tensor
    exact_cos: Tensor  # float64 [taps, F]

    @classmethod
    def of(cls, bins: int, n_fft: int, taps: int, like: Tensor) -> "Fourier":
        omega = torch.arange(bins, dtype=torch.float64, device=like.device) * (2 * math.pi / n_fft)
        angles = omega[:, None] * torch.arange(taps, device=like.device)
        cos = angles.cos()
        return cls(cos.to(like.dtype), angles.sin().to(like.dtype), cos.T.contiguous())

    def response(
        self, c: Tensor, out: tuple[Tensor | None, Tensor | None] = (None, None)
    ) -> Tensor:
        """(c·cos)² + (c·sin)² + ε·‖c‖², for filters c [n, taps, T] → [n, F, T].

        Summing the two squares, not cosines of the autocorrelation, keeps float32 accurate in
        a sharp resonance. `out` lends the result's buffer and a spare one.
        """
        real = torch.bmm(self.cos.expand(len(c), -1, -1), c, out=out[0])
        imaginary = torch.bmm(self.sin.expand(len(c), -1, -1), c, out=out[1])
        power = torch.addcmul(RIDGE * c.square().sum(1, keepdim=True), real, real, out=out[0])
        return torch.addcmul(power, imaginary, imaginary, out=out[0])

    def lags(self, x: Tensor) -> Tensor:
        """Σ_f x[f]·cos(ω_f·k), for float64 x [n, F, T] → [n, T, taps].

        With ε added at lag 0, cᵀ·Toe(lags)·c = Σ_f x[f]·response(c)[f].
        """
        lags = torch.bmm(self.exact_cos.expand(len(x), -1, -1), x).mT
        return torch.cat([lags[..., :1] * (1 + RIDGE), lags[..., 1:]], -1)
