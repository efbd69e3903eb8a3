"""Starting values, which depend on the seed and on the item alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from tfnmf.engine.bands import Bands
from tfnmf.engine.rule import TINY, overlay
from tfnmf.engine.tiles import Tiles, uploaded

STARTS = ("auto", "random", "nndsvd")

LONG_FROM = 512
"""The frames from which an item is long enough to pool many of them into one."""


def length_class(frames: int) -> int:
    """The least length whose start is like that of `frames`. Only such items share tiles."""
    return 1 << (frames.bit_length() - 1) if frames >= 64 else 1


@dataclass(frozen=True)
class Start:
    """What a model builds its first factors from."""

    data: Tiles
    method: str
    fast: bool
    seed: int
    restarts: Sequence[int]  # which restart each item is
    given: Mapping[str, Tensor] = field(default_factory=dict)  # leading corners of factors
    unrolled: bool = False  # for a few steps inside a network, on items of any lengths
    may_pool: bool = False  # whether the schedule may have stages that pool
    smooth: bool = True  # If neighbouring bins and frames are unrelated, those stages are left out.

    @property
    def frames(self) -> int:
        """A length that is the same for all the items, and for each of them alone."""
        return length_class(self.data.longest)

    def stride(self, least: int, most: int) -> int:
        """How many frames, up to `most`, a stage can pool and still have `least` of them."""
        return min(1 << max((self.frames // least).bit_length() - 1, 0), most)

    def bands(self, least: int) -> Bands | None:
        """At least so many bands for a stage, if this fit can pool its bins."""
        data = self.data
        if not (self.may_pool and self.smooth) or self.unrolled or data.masked or data.bands:
            return None
        return Bands.of(data.bins, least, data.beta) if 0 <= data.beta <= 2 else None

    def noise(self, label: str, *shape: int) -> Tensor:
        """Uniform on [0.01, 1.01), [B, *shape]. Each label has its own stream."""
        # Drawn by NumPy on the host: the same on every device, and torch's state is untouched.
        distinct, which = np.unique(self.restarts, return_inverse=True)
        streams = (np.random.default_rng([self.seed, n, *label.encode()]) for n in distinct)
        draws = torch.from_numpy(np.stack([stream.random(shape) + 0.01 for stream in streams]))
        like = self.data.valid
        return uploaded(draws.to(like.dtype), like)[uploaded(torch.from_numpy(which), like)]

    def spectra(self, count: int) -> Tensor:
        """`count` starting spectra by the chosen method, [B, F, count]."""
        if self.method == "nndsvd":
            return self.nndsvd(count)[0]
        return self.noise("spectra", count, self.data.bins).mT

    def even_gains(self, atoms: Tensor) -> Tensor:
        """Constant gains [B, K, T] that give each atom [B, K, F] the same share of the data."""
        level = atoms.mean(-1, keepdim=True)
        return self.data.valid / (atoms.shape[1] * level.where(level > TINY, 1))

    def impose(self, name: str, factor: Tensor) -> Tensor:
        """`factor`, with what the caller gave of it in place."""
        return overlay(factor, self.given[name]) if name in self.given else factor

    def nndsvd(self, rank: int, fill: float = 0.05, rotations: int = 30) -> tuple[Tensor, Tensor]:
        """Templates [B, F, R] and activations [B, R, T] by NNDSVD (Boutsidis and Gallopoulos).

        Zeros are filled with faint noise, since multiplicative updates could not leave them.
        """
        data = self.data
        # Subspace iteration from the side of the bins, which padding does not change.
        basis = self.noise("subspace", min(rank + 8, data.bins), data.bins) - 0.51
        for _ in range(3):
            sketch = data.accumulate(data.project(basis) * data.valid).double()
            basis = _orthonormal(sketch).to(basis.dtype)
        right = data.project(basis) * data.valid
        # The same iteration within the subspace brings its vectors into order.
        rotation = gram = right.double() @ right.double().mT
        for _ in range(rotations):
            rotation = _orthonormal(rotation) @ gram
        leading = _orthonormal(rotation).to(basis.dtype)
        leading = torch.nn.functional.pad(leading, (0, 0, 0, rank - leading.shape[1]))
        left, right = leading @ basis, leading @ right

        def size(x: Tensor) -> Tensor:
            return x.relu().norm(dim=-1, keepdim=True)

        sign = torch.where(size(left) * size(right) >= size(-left) * size(-right), 1, -1)
        left, right = (sign * left).relu(), (sign * right).relu()
        templates = left + fill * self.noise("fill", rank, data.bins) / data.bins**0.5
        mean = data.accumulate(data.valid).mean(-1, True) / data.lengths[:, None, None]
        return templates.mT, right + fill * mean * self.even_gains(templates)


def _orthonormal(rows: Tensor) -> Tensor:
    """Gram-Schmidt on float64 rows [B, K, n]. Rows that depend on earlier ones shrink.

    By Cholesky: on CUDA, `qr` loops over the items and `eigh` waits for the host.
    """
    rows = torch.nn.functional.normalize(rows, dim=-1, eps=1e-150)
    ridge = 1e-11 * torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
    lower = torch.linalg.cholesky_ex(torch.baddbmm(ridge, rows, rows.mT)).L
    return torch.linalg.solve_triangular(lower, rows, upper=False)
