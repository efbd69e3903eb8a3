"""Fitting dictionaries to one frame at a time, with free components that learn as they go."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.engine import DictionaryLearner, Model
from tfnmf.engine.bands import Bands
from tfnmf.engine.loop import iterate
from tfnmf.engine.rule import TINY, Factors, Rule
from tfnmf.engine.tiles import FLOOR, Tiles
from tfnmf.models import NMF
from tfnmf.models.transposed import OVERRELAXATION, TransposedNMF, quarter_tone_bands
from tfnmf.ops.divergence import gradient_parts
from tfnmf.separation.routes.dictionaries import shares_of_free

_STEPS, _LONG_STEPS = 20, 14  # for a frame: ordinary ones, or over-relaxed ones
# Free components that resemble a noise share it with its dictionary only slowly. So beside them a
# frame starts mostly from the last one's gains, and takes fewer steps.
_CARRIED, _CARRIED_STEPS = 0.8, 10
_CATCH_UP_STEPS = 2  # More take a noise's own peaks for new sounds.
_BATCH_FRAMES = 16  # between updates of the free templates
_MEMORY_BATCHES = 60
_BLUR = 0.01  # of their mean, so that a bin which they have given up can come back


class FrameFitter:
    """For any model whose frames are independent: an ordinary fit of each.

    Args:
        fixed: the dictionaries, as the model's factors.
        counts: the components of each known source. Any others are free.
    """

    def __init__(self, model: Model, fixed: Factors, counts: list[int], seed: int) -> None:
        free = model.n_components - sum(counts)
        self._model, self._dictionary = model, fixed
        self._counts = counts + [free] * bool(free)
        self._learner = _learner(model, fixed, seed) if free else None
        self._frames: list[Tensor] = []

    def parts(self, frame: Tensor) -> Tensor:
        """Each stem's part [stems, F] of a frame [F] that is not silent."""
        fit = self._model.fit(frame[:, None], fixed=self._dictionary, n_iter=_STEPS, compile=False)
        if self._learner:
            self._frames.append(frame)
            if len(self._frames) == _BATCH_FRAMES:
                self._learner.update(torch.stack(self._frames, 1))
                self._frames, self._dictionary = [], self._learner.result().dictionary
        return torch.stack([x.sum(0) for x in fit.components()[..., 0].split(self._counts)])


def _learner(model: Model, fixed: Factors, seed: int) -> DictionaryLearner:
    return DictionaryLearner(model, seed=seed, fixed=fixed, memory=_MEMORY_BATCHES)


@dataclass(frozen=True)
class _OneFrame:
    """The warm-up step of `TransposedNMF` for atoms [K, F] and one frame, with no padding."""

    atoms: Tensor
    price: Tensor

    extrapolated: ClassVar[tuple[str, ...]] = ()

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        V, gains = data.values[0].flatten(), factors["activations"]
        negative, positive = _gain_sums(self.atoms, V, (gains @ self.atoms).add_(FLOOR), rule.beta)
        growth = negative.mul_(self.price).div_(positive.add_(TINY)).pow_(OVERRELAXATION)
        return {"activations": growth.mul_(gains).clamp_min_(FLOOR)}


@dataclass(frozen=True)
class _CatchUp:
    """Fits the known atoms [K, F] beside "rest", a spectrum that is free in this one frame.

    The free templates lag behind a new sound, which the known ones would otherwise take.
    """

    atoms: Tensor

    extrapolated: ClassVar[tuple[str, ...]] = ()

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        V, gains = data.values[0].flatten(), factors["activations"]
        known = (gains @ self.atoms).add_(FLOOR)
        rest = factors["rest"] * V / (known + factors["rest"])
        growth = rule.growth(*_gain_sums(self.atoms, V, known + rest, rule.beta))
        return {"activations": gains * growth, "rest": rest}


def _gain_sums(atoms: Tensor, V: Tensor, L: Tensor, beta: float) -> tuple[Tensor, ...]:
    N, D = gradient_parts(V, L, beta)
    return atoms @ N, atoms @ (torch.ones_like(N) if D is None else D)


class AtomFitter:
    """The same for NMF and transposed dictionaries, many times as fast: their atoms are made once.

    heard: [F], 1 on the bins that the audio can have.
    """

    def __init__(
        self,
        model: NMF | TransposedNMF,
        fixed: Factors,
        counts: list[int],
        heard: Tensor,
        seed: int,
    ) -> None:
        self._free = free = model.n_components - sum(counts)
        if isinstance(model, TransposedNMF):
            known = replace(model, free=0)
            shares, price = model.prior(heard)
            atoms = known.atoms({name: value[None] for name, value in fixed.items()})[0] * heard
            counts = [source.atoms for source in model.sources]
            self._bands = quarter_tone_bands(len(heard), model.beta)
        else:
            atoms = fixed["templates"].T.float() * heard
            price = heard.new_ones(model.n_components)
            shares = price / len(price)
            self._bands = Bands(((len(heard), 1),), model.beta)
        self._counts, self._rule = counts, Rule(model.beta, fast=True)
        self._atoms = atoms / (atoms.sum(1, keepdim=True) + TINY)
        pooled = self._bands.pool(self._atoms, 1)
        self._step = _OneFrame(pooled, price)
        self._gains = self._shares = shares
        self._tiles = Tiles.of(pooled[:1, :, None], None, None, beta=model.beta, dtype=pooled.dtype)
        if free:
            learned = NMF(len(atoms) + free, beta=model.beta)
            self._learner = _learner(learned, {"templates": pooled.T}, seed)
            self._batch: list[tuple[Tensor, Tensor]] = []
            self._usage = torch.full_like(atoms[:, 0], TINY)  # of the known atoms, lately
            noise = np.random.default_rng(seed).random((free, pooled.shape[1]), np.float32)
            self._set_free(self._bands.pool(heard[None], 1) * (torch.from_numpy(noise) + 0.2))

    def parts(self, frame: Tensor) -> Tensor:
        level = frame.sum()
        V = self._bands.pool(frame / level, 0)
        data = replace(self._tiles, values=[V.add(FLOOR)[None, :, None]])
        if not self._free:
            return self._by_source(self._fit(data, self._shares, _LONG_STEPS))

        self._gains = gains = self._fit(
            data, self._shares.lerp(self._gains, _CARRIED), _CARRIED_STEPS
        )
        known, free = gains.split([len(self._atoms), self._free])
        atoms, spectra = self._step.atoms.split([len(known), self._free])
        start = {"activations": known, "rest": free @ spectra + FLOOR}
        end = iterate(_CatchUp(atoms), data, start, self._rule, range(_CATCH_UP_STEPS))[0]
        parts = pad(self._by_source(end["activations"]), (0, 0, 0, 1)) + free @ self._free_by_stem
        parts[-1] *= self._bands.widen(end["rest"] / start["rest"], 0, False)
        parts[-1] *= frame / level / (parts.sum(0) + FLOOR)  # the same step, on all bins
        self._batch.append((V * level, gains * level))
        if len(self._batch) == _BATCH_FRAMES:
            self._learn()
        return parts

    def _fit(self, data: Tiles, gains: Tensor, steps: int) -> Tensor:
        start = {"activations": gains}
        return iterate(self._step, data, start, self._rule, range(steps))[0]["activations"]

    def _by_source(self, gains: Tensor) -> Tensor:
        """The known atoms' gains [K] → each source's spectrum [S, F]."""
        own = zip(gains.split(self._counts), self._atoms.split(self._counts), strict=True)
        return torch.stack([weights @ atoms for weights, atoms in own])

    def _learn(self) -> None:
        V, gains = (torch.stack(x, 1) for x in zip(*self._batch, strict=True))
        self._batch = []
        self._learner.update(V, {"templates": self._step.atoms.T, "activations": gains})
        known = len(self._atoms)
        self._usage = self._usage.lerp(gains[:known].sum(1), 1 / _MEMORY_BATCHES)
        self._set_free(self._learner.result().factors["templates"].T[known:])

    def _set_free(self, pooled: Tensor) -> None:
        spectra = self._bands.widen(pooled, 1)
        spectra = spectra / spectra.sum(1, keepdim=True)
        spectra = spectra.lerp(spectra.mean(0), _BLUR)
        atoms = torch.cat([self._step.atoms[: len(self._atoms)], self._bands.pool(spectra, 1)])
        self._step = replace(self._step, atoms=atoms)
        means = self._by_source(self._usage)
        self._free_by_stem = shares_of_free(means, spectra).float() * spectra
