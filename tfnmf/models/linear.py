"""What all models of the form L = atomsᵀ·gains share."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from tfnmf.engine.model import Model
from tfnmf.engine.rule import TINY, Factors, Rule, is_bulky, overlay, per_item
from tfnmf.engine.schedule import Schedule, Stop
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles

Sums = tuple[Tensor, Tensor]
"""The negative and the positive part of a gradient."""


@dataclass(frozen=True)
class LinearModel(Model):
    """A subclass says how its factors make atoms and gains, and folds their sums back."""

    @abstractmethod
    def atoms(self, factors: Factors) -> Tensor:
        """[B, K, F]."""

    def gains(self, factors: Factors) -> Tensor:
        """[B, K, T]."""
        return factors["activations"].flatten(1, -2)

    def terms(self, factors: Factors, data: Tiles) -> tuple[Tensor, Tensor]:
        """The atoms and the gains for a pass over the data."""
        return self.atoms(factors), self.gains(factors)

    def fold(self, sums: Tensor, factors: Factors, data: Tiles) -> Tensor:
        """The transpose of `gains`: a value for each gain [B, K, T or 1] → for each activation."""
        shape = factors["activations"].shape[1:-1]
        return sums.unflatten(1, shape) if len(shape) > 1 else sums

    def owned(self, rows: Tensor, index: int) -> Tensor:
        """The rows of atoms or gains that make up one component."""
        return rows.unflatten(1, (self.n_components, -1))[:, index]

    def schedule(self, start: Start) -> Schedule:
        # On music, this stop ends about 0.3% above the cost of 200 iterations.
        return Schedule(stop=Stop(1e-3))

    def divergence(self, factors: Factors, data: Tiles) -> Tensor:
        return data.divergence(*self.terms(factors, data))

    def spectrogram(self, factors: Factors) -> Tensor:
        return self.atoms(factors).mT @ self.gains(factors)

    def component(self, factors: Factors, index: int) -> Tensor:
        return self.owned(self.atoms(factors), index).mT @ self.owned(self.gains(factors), index)

    def finish(self, factors: Factors, rule: Rule) -> Factors:
        return unit_norm(factors, "templates", rule)

    def levelled(self, factors: Factors, start: Start) -> Factors:
        """Put the given activations in place, and scale a free factor so that L has mean 1."""
        factors = factors | {"activations": start.impose("activations", factors["activations"])}
        free = [name for name in ("activations", next(iter(self.axes))) if name not in start.given]
        if not free:
            return factors
        atoms, gains = self.terms(factors, start.data)
        mean = (atoms.mean(-1) * gains.sum(-1)).sum(-1) / start.data.lengths
        factor = factors[free[0]]
        return factors | {free[0]: factor / per_item(mean.where(mean > TINY, 1), factor)}

    def updated_activations(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """The one rule, for the activations."""
        if not rule.learns("activations"):
            return factors
        old = factors["activations"]
        if is_bulky(old, data) and type(self).fold is LinearModel.fold:
            return factors | {"activations": self._updated_by_tile(factors, data, rule)}
        sums = (self.fold(x, factors, data) for x in data.gain_sums(*self.terms(factors, data)))
        return factors | {"activations": rule.update("activations", old, *sums)}

    def _updated_by_tile(self, factors: Factors, data: Tiles, rule: Rule) -> Tensor:
        """A frame's update needs no other frame, so the sums never exist as a whole."""
        old, own = factors["activations"], rule.by_lane(data)
        sums = data.gain_sums_by_tile(*self.terms(factors, data))
        pieces = (
            own.update("activations", piece, *(x.unflatten(1, old.shape[1:-1]) for x in pair))
            for piece, pair in zip(data.split(old), sums, strict=True)
        )
        return rule.hold("activations", data.join(pieces, old if rule.in_place else None))

    def updated_templates(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """The one rule, for templates that are the atoms themselves."""
        if not rule.learns("templates"):
            return factors
        return _with_templates(factors, data.atom_sums(*self.terms(factors, data)), rule)

    def takes_joint_steps(self, data: Tiles, rule: Rule) -> bool:
        return rule.fast and self.beta == 1 and not (rule.frozen or data.masked)

    def joint_update(self, factors: Factors, data: Tiles, rule: Rule) -> tuple[Factors, Sums]:
        """β = 1: new activations, and the atoms' sums, from one N = V/L.

            H' = H·(Wᵀ·N)/(Wᵀ·1)        W' = W·(N·Hᵀ)/(1·H'ᵀ)

        That is an expectation-maximisation step, so the cost cannot rise (Marmin, Goulart and
        Févotte, 2023). It takes three matrix products in place of four.
        """
        atoms, gains = self.terms(factors, data)
        for_gains, for_atoms = data.joint_sums(atoms, gains)
        sums = (self.fold(x, factors, data) for x in (for_gains, atoms.sum(-1, True)))
        factors = factors | {
            "activations": rule.update("activations", factors["activations"], *sums)
        }
        return factors, (for_atoms, self.terms(factors, data)[1].sum(-1, True))

    def updated_both(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """The activations, and then the templates that are the atoms themselves."""
        if self.takes_joint_steps(data, rule):
            return _with_templates(*self.joint_update(factors, data, rule), rule)
        return self.updated_templates(self.updated_activations(factors, data, rule), data, rule)


def _with_templates(factors: Factors, sums: Sums, rule: Rule) -> Factors:
    old = factors["templates"]
    folded = (x.mT.unflatten(2, old.shape[2:]) if old.ndim > 3 else x.mT for x in sums)
    return factors | {"templates": rule.update("templates", old, *folded)}


def unit_norm(factors: Factors, name: str, rule: Rule, axis: int = 1) -> Factors:
    """Give each learned spectrum of `name` [B, F, R, ...] a Euclidean norm of 1.

    The activations take up the scale along their `axis`. A component with several spectra gets
    that norm for its strongest.
    """
    if "activations" in rule.fixed:
        return factors
    spectra, activations = factors[name], factors["activations"]
    norms = torch.linalg.vector_norm(spectra.double(), dim=1).to(spectra.dtype)
    norms = norms.flatten(2).amax(2) if norms.ndim > 2 else norms
    norms = norms.where(norms > TINY, 1)
    norms = overlay(norms, torch.ones_like(norms[:, : rule.held(name, 2)]))

    def along(position: int, like: Tensor) -> Tensor:
        return norms.view(len(norms), *[-1 if i == position else 1 for i in range(1, like.ndim)])

    scaled = activations * along(axis, activations)
    return factors | {name: spectra / along(2, spectra), "activations": scaled}
