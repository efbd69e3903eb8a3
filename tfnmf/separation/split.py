"""How a fit's components are shared out among stems."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from tfnmf.engine import Fit

ALL = slice(None)

_CELLS_AT_ONCE = 2**18


def frame_blocks(fit: Fit) -> list[slice]:
    """The fit's frames, in pieces whose spectrograms stay in a CPU's cache."""
    step = max(1, _CELLS_AT_ONCE // fit.bins)
    return [slice(first, first + step) for first in range(0, fit.frames, step)]


@dataclass(frozen=True, eq=False)
class Split:
    """Named parts of one item's fit, which sum to `fit.reconstruct()`.

    shares: [stems, components, F or 1, T or 1], the fraction of each component that a stem
        gets. They sum to 1 over the stems.
    groups: for each stem, the components of which it has the most.
    labels: what each component is, such as "bassoon G2", if the route knows.
    remarks, warnings: sentences for the user, on what was done and on what may be wrong.
    files: name → text, to be written beside the stems.
    """

    fit: Fit
    names: list[str]
    shares: Tensor
    groups: list[list[int]]
    labels: Sequence[str] = ()
    remarks: Sequence[str] = ()
    warnings: Sequence[str] = ()
    files: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of_groups(cls, fit: Fit, groups: Mapping[str, Sequence[int]]) -> "Split":
        shares = torch.zeros(len(groups), fit.n_components, 1, 1)
        for row, members in zip(shares, groups.values(), strict=True):
            row[list(members)] = 1
        return cls(fit, list(groups), shares, [list(members) for members in groups.values()])

    @classmethod
    def of_shares(cls, fit: Fit, names: list[str], shares: Tensor, levels: Tensor) -> "Split":
        """shares: [stems, components, T or 1]. levels: [components, T], how much each counts."""
        owners = (shares * levels).sum(-1).argmax(0)
        groups = [(owners == stem).nonzero()[:, 0].tolist() for stem in range(len(names))]
        return cls(fit, names, shares[:, :, None], groups)

    def parts(self, frames: slice = ALL) -> Tensor:
        """The stems' spectrograms [stems, F, t]."""
        shares = self.shares if self.shares.shape[-1] == 1 else self.shares[..., frames]
        count = len(range(*frames.indices(self.fit.frames)))
        total = self.fit.factors["activations"].new_zeros(len(self.names), self.fit.bins, count)
        for index in range(self.fit.n_components):
            component = self.fit.component(index, frames)
            for stem in shares[:, index].flatten(1).any(1).nonzero()[:, 0].tolist():
                total[stem].addcmul_(component, shares[stem, index].to(component))
        return total
