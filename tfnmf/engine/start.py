"""Starting values, which depend on the seed and on the item alone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from tfnmf.engine.loop import descend
from tfnmf.engine.rule import TINY, Factors, Rule, overlay, per_item
from tfnmf.engine.tiles import Tiles, uploaded

if TYPE_CHECKING:
    from tfnmf.engine.model import Model

STARTS = ("auto", "random", "nndsvd")

_PREVIEW_FROM = 512  # frames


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
    preparing: bool = False  # for a simpler model, from which the real one will start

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

    def with_given(self, **given: Tensor | None) -> "Start":
        """For a simpler model that prepares this one, with its own given factors."""
        known = {name: value for name, value in given.items() if value is not None}
        return replace(self, given=known, preparing=True)

    def rule(self, model: "Model") -> Rule:
        """Updates that leave everything given as it is."""
        return Rule(model.beta, self.fast, self.given, model.whole(self.given))

    def settle(self, model: "Model", factors: Factors, n_iter: int) -> Factors:
        """Improve a start by a short fit, in which everything given stays."""
        rule = self.rule(model)
        if rule.frozen >= factors.keys():
            return factors
        return descend(model, self.data, factors, rule, n_iter).factors

    @property
    def may_preview(self) -> bool:
        return self.method == "auto" and self.fast and not self.given

    @property
    def is_long(self) -> bool:
        return self.data.longest >= _PREVIEW_FROM

    def previewed(
        self, model: "Model", plain: Callable[[], Factors], stride: int, n_iter: int
    ) -> Factors:
        """For each long item, a fit of one frame in `stride`. For the others, `plain()`."""
        data = self.data
        if not (self.may_preview and self.is_long):
            return plain()
        sparse = replace(self, data=data.coarse(stride, model.depth))
        learned = sparse.settle(model, model.start(sparse), n_iter)
        # The frames between those seen take their neighbour's values, and some average gain.
        seen = learned["activations"]
        average = seen.sum(-1, keepdim=True) / per_item(sparse.data.lengths, seen)
        learned["activations"] = seen.lerp(average, 0.3)
        nearest = torch.arange(data.frames, device=data.valid.device) // stride
        for name, value in learned.items():
            axes = model.axes.get(name, ("time",))  # Working state has its frames last.
            if "time" in axes:
                learned[name] = value.index_select(axes.index("time") - len(axes), nearest)
        learned["activations"] = learned["activations"] * data.valid
        if not (data.ragged and self.unrolled):  # Only then do long and short items share tiles.
            return learned
        long = data.lengths >= _PREVIEW_FROM
        return {name: learned[name].where(per_item(long, x), x) for name, x in plain().items()}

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
        return templates.mT, right + fill * self.even_gains(templates)


def _orthonormal(rows: Tensor) -> Tensor:
    """Gram-Schmidt on float64 rows [B, K, n]. Rows that depend on earlier ones shrink.

    By Cholesky: on CUDA, `qr` loops over the items and `eigh` waits for the host.
    """
    rows = torch.nn.functional.normalize(rows, dim=-1, eps=1e-150)
    ridge = 1e-11 * torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
    lower = torch.linalg.cholesky_ex(torch.baddbmm(ridge, rows, rows.mT)).L
    return torch.linalg.solve_triangular(lower, rows, upper=False)
