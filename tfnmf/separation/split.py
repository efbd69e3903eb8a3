"""How a fit's components are shared out among stems."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tfnmf.engine import Fit

ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Split:
    """Named parts of one item's fit, which sum to `fit.reconstruct()`.

    shares: [stems, components, T or 1], the fraction of each component that a stem gets in each
        frame. They sum to 1 over the stems.
    """

    fit: Fit
    names: list[str]
    shares: Tensor

    @classmethod
    def of_groups(cls, fit: Fit, groups: dict[str, Sequence[int]]) -> "Split":
        shares = torch.zeros(len(groups), fit.n_components, 1)
        for row, members in zip(shares, groups.values(), strict=True):
            row[list(members)] = 1
        return cls(fit, list(groups), shares)

    @property
    def groups(self) -> list[list[int]]:
        """For each stem, the components of which it has the largest share."""
        shares = self.shares.cpu()
        if shares.shape[-1] > 1:
            shares = shares * loudness(self.fit).cpu()
        owners = shares.sum(-1).argmax(0)
        return [(owners == stem).nonzero()[:, 0].tolist() for stem in range(len(self.names))]

    def parts(self, frames: slice = ALL) -> Tensor:
        """The stems' spectrograms [stems, F, t]."""
        shares = self.shares if self.shares.shape[-1] == 1 else self.shares[..., frames]
        total = self.fit.component(0, frames).new_zeros(len(self.names), 1, 1)
        for index in range(self.fit.n_components):
            component = self.fit.component(index, frames)
            if index == 0:
                total = total.expand(-1, *component.shape).clone()
            for stem in shares[:, index].any(-1).nonzero()[:, 0].tolist():
                total[stem].addcmul_(component, shares[stem, index].to(component))
        return total


def loudness(fit: Fit) -> Tensor:
    """Each component's sum over the bins, [components, T]."""
    return torch.stack([fit.component(i).sum(0) for i in range(fit.n_components)])
