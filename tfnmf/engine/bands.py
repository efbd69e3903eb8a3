"""Neighbouring bins pooled into bands, on which a step is several times cheaper."""

from dataclasses import dataclass

import torch
from torch import Tensor

LEAST_BINS = 128
_MOST_OCTAVES = 4
_EVEN_BELOW, _EVEN_WIDTH = 0.5, 4  # of β, and in bins


@dataclass(frozen=True)
class Bands:
    """Runs of bands of equal width, from the lowest bin up.

    A band holds the mean of its n bins times n^(1/β), so that its cost stands for theirs.
    """

    runs: tuple[tuple[int, int], ...]  # (bands, bins in each)
    beta: float

    @classmethod
    def of(cls, bins: int, least: int, beta: float) -> "Bands | None":
        """At least `least` bands. None if there are too few bins to spare.

        The cost lies where the energy does, so low bins stay apart, and the width doubles with
        each of the top few octaves. Near β = 0 all bins count alike, and so do the widths.
        """
        if bins < LEAST_BINS:
            return None
        for octaves in range(min(bins.bit_length() - 6, _MOST_OCTAVES), 0, -1):
            if beta < _EVEN_BELOW:
                width = min(2**octaves, _EVEN_WIDTH)
                runs = [(bins // width, width)]
            else:
                runs = [(bins >> (octaves + 1), 2**n) for n in range(1, octaves + 1)]
            runs.insert(0, (bins - sum(count * width for count, width in runs), 1))
            if sum(count for count, _ in runs) >= least:
                return cls(tuple(run for run in runs if run[0]), beta)
        return None

    @property
    def bins(self) -> int:
        return sum(count * width for count, width in self.runs)

    @property
    def even(self) -> bool:
        return self.beta < _EVEN_BELOW

    def _weight(self, width: int, weighted: bool) -> float:
        return width ** (1 / self.beta) if weighted and not self.even else 1.0

    def pool(self, x: Tensor, axis: int, weighted: bool = True) -> Tensor:
        """Bins → bands along `axis`, counted from 0. Not `weighted`, they are plain means."""
        parts = x.split([count * width for count, width in self.runs], axis)
        sums = (
            part.unflatten(axis, (-1, width)).sum(axis + 1)
            * (self._weight(width, weighted) / width)
            for part, (_, width) in zip(parts, self.runs, strict=True)
        )
        return torch.cat(list(sums), axis)

    def widen(self, x: Tensor, axis: int, weighted: bool = True) -> Tensor:
        """Bands → bins, level within each band."""
        parts = x.split([count for count, _ in self.runs], axis)
        levels = (
            (part / self._weight(width, weighted)).repeat_interleave(width, axis)
            for part, (_, width) in zip(parts, self.runs, strict=True)
        )
        return torch.cat(list(levels), axis)
