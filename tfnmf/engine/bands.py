"""Neighbouring bins pooled into bands, on which a first fit is several times cheaper."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tfnmf.engine.tiles import Tiles

_LEAST_BINS = 128
_MOST_OCTAVES = 4
_BANDS_A_COMPONENT = 4
_EVEN_BELOW, _EVEN_WIDTH = 0.5, 4  # of β, and in bins


@dataclass(frozen=True)
class Bands:
    """Runs of bands of equal width, from the lowest bin up.

    A band holds the mean of its n bins times n^(1/β), so that its cost stands for theirs.
    """

    runs: tuple[tuple[int, int], ...]  # (bands, bins in each)
    beta: float

    @classmethod
    def of(cls, bins: int, rank: int, beta: float) -> "Bands | None":
        """None if there are too few bins to spare.

        The cost lies where the energy does, so low bins stay apart, and the width doubles with
        each of the top few octaves. Near β = 0 all bins count alike, and so do the widths.
        """
        if bins < _LEAST_BINS:
            return None
        for octaves in range(min(bins.bit_length() - 6, _MOST_OCTAVES), 0, -1):
            if beta < _EVEN_BELOW:
                width = min(2**octaves, _EVEN_WIDTH)
                runs = [(bins // width, width)]
            else:
                runs = [(bins >> (octaves + 1), 2**n) for n in range(1, octaves + 1)]
            runs.insert(0, (bins - sum(count * width for count, width in runs), 1))
            if sum(count for count, _ in runs) >= _BANDS_A_COMPONENT * rank:
                return cls(tuple(run for run in runs if run[0]), beta)
        return None

    @property
    def even(self) -> bool:
        return self.beta < _EVEN_BELOW

    def _weight(self, width: int) -> float:
        return 1.0 if self.even else width ** (1 / self.beta)

    def pool(self, x: Tensor) -> Tensor:
        """[B, F, n] → [B, bands, n]."""
        parts = x.split([count * width for count, width in self.runs], 1)
        sums = (
            part.unflatten(1, (-1, width)).sum(2).mul_(self._weight(width) / width)
            for part, (_, width) in zip(parts, self.runs, strict=True)
        )
        return torch.cat(list(sums), 1)

    def pooled(self, data: Tiles) -> Tiles:
        """Unmasked data with a row for each band."""
        return replace(data, values=[self.pool(tile) for tile in data.values], _buffers={})

    def widened(self, atoms: Tensor) -> Tensor:
        """[B, K, bands] → [B, K, F], level within each band."""
        parts = atoms.split([count for count, _ in self.runs], -1)
        levels = (
            (part / self._weight(width)).repeat_interleave(width, -1)
            for part, (_, width) in zip(parts, self.runs, strict=True)
        )
        return torch.cat(list(levels), -1)
