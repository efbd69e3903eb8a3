"""Stable filter polynomials as log area ratios, in which any value is a stable filter again."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_LARGEST = 1 - 1e-9  # of a reflection coefficient


def to_log_areas(coefficients: Tensor) -> Tensor:
    """Minimum-phase polynomials [..., n + 1] → atanh of their reflection coefficients, [..., n]."""
    c, reflections = coefficients, coefficients[..., :0]
    while c.shape[-1] > 1:
        reflection = (c[..., -1:] / c[..., :1]).clamp(-_LARGEST, _LARGEST)
        reflections = torch.cat([reflection, reflections], -1)
        c = (c - reflection * c.flip(-1))[..., :-1]
    return reflections.atanh()


def from_log_areas(areas: Tensor) -> Tensor:
    """The inverse, with c₀ = 1 (Levinson's recursion)."""
    c = areas.new_ones((*areas.shape[:-1], 1))
    for reflection in areas.tanh().clamp(-_LARGEST, _LARGEST).unbind(-1):
        c = pad(c, (0, 1))
        c = c + reflection[..., None] * c.flip(-1)
    return c
