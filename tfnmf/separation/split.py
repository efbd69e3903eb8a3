"""How a fit's components are shared out among stems."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import torch
from torch import Tensor

from tfnmf.audio.blocks import FrameBuffer, cells_at_once
from tfnmf.audio.constants import uploaded
from tfnmf.engine import Fit
from tfnmf.engine.precision import full_precision
from tfnmf.models.linear import LinearModel

ALL = slice(None)


def frame_blocks(fit: Fit, step: int | None = None) -> list[slice]:
    """The fit's frames in pieces of `step`, or else whose spectrograms suit its device."""
    step = step or max(1, cells_at_once(fit.cost.device) // fit.bins)
    return [slice(first, min(first + step, fit.frames)) for first in range(0, fit.frames, step)]


def with_margin(frames: slice, margin: int) -> tuple[slice, slice]:
    """The frames with up to `margin` more on each side, and their place among those."""
    early = min(frames.start, margin)
    wider = slice(frames.start - early, frames.stop + margin)
    return wider, slice(early, early + frames.stop - frames.start)


def join_blocks(fit: Fit, make: Callable[[slice], Tensor], step: int | None = None) -> Tensor:
    """[F, T], from what `make` gives for each block of the fit's frames."""
    buffer = FrameBuffer(fit.frames)
    for frames in frame_blocks(fit, step):
        buffer.append(make(frames))
    return buffer.joined()


def outer_factors(fit: Fit) -> tuple[Tensor, Tensor] | None:
    """Spectra [R, F] and gains [R, T], if each component is the outer product of its two rows.

    Sums over such components need no spectrogram for each.
    """
    model = fit.model
    if not isinstance(model, LinearModel) or type(model).component is not LinearModel.component:
        return None
    factors = {name: value[None] for name, value in fit.factors.items()}
    atoms = model.atoms(factors)
    if atoms.shape[1] != fit.n_components:
        return None
    spectra, gains = (
        torch.cat([model.owned(rows, index)[0] for index in range(fit.n_components)])
        for rows in (atoms, model.gains(factors))
    )
    return spectra, gains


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
        shares = torch.zeros(len(groups), fit.n_components, 1, 1, device="cpu")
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
        """The stems' spectrograms [stems, F, t], on the fit's device."""
        if self._terms:
            with full_precision(self.fit.cost.device):
                return torch.stack([gains[:, frames].T @ atoms for atoms, gains in self._terms]).mT
        shares = self._shares if self.shares.shape[-1] == 1 else self._shares[..., frames]
        count = len(range(*frames.indices(self.fit.frames)))
        total = shares.new_zeros(len(self.names), self.fit.bins, count)
        for index, stems in enumerate(zip(*self._has_share, strict=True)):
            component = self.fit.component(index, frames)
            for stem in compress(range(len(stems)), stems):
                total[stem].addcmul_(component, shares[stem, index])
        return total

    @cached_property
    def _shares(self) -> Tensor:
        like = self.fit.factors["activations"]
        return uploaded(self.shares.to(like.dtype), like.device)

    @cached_property
    def _has_share(self) -> list[list[bool]]:
        return self.shares.flatten(2).any(2).tolist()

    @cached_property
    def _terms(self) -> list[tuple[Tensor, Tensor]]:
        """Each stem's spectra [K, F] and gains [K, T], if its part is their product."""
        outer = outer_factors(self.fit)
        if outer is None or min(self.shares.shape[2:]) > 1:
            return []
        terms = []
        for shares, has_share in zip(self._shares, self._has_share, strict=True):
            own = uploaded(torch.tensor(has_share, device="cpu").nonzero()[:, 0], shares.device)
            spectra, gains, weights = (x.index_select(0, own) for x in (*outer, shares.flatten(1)))
            over_bins = shares.shape[1] > 1
            terms.append((spectra * weights, gains) if over_bins else (spectra, gains * weights))
        return terms
