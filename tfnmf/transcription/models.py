"""The NMF models whose templates adapt to a recording, and fitting them to several sections."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from tfnmf.engine import Model
from tfnmf.engine.rule import TINY, Factors, Rule
from tfnmf.engine.schedule import Schedule, Stage
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles
from tfnmf.models.linear import LinearModel
from tfnmf.transcription.templates import KEYS, NOISES

_PRIOR_FRAMES = 2.0
_NOTE_STEPS, _DRUM_STEPS = 6, 15


@dataclass(frozen=True)
class _FromGiven(LinearModel):
    """L = templates·activations, from given values. All its steps are those of its schedule."""

    rank: int

    axes: ClassVar = {"templates": ("bins", "rank"), "activations": ("rank", "time")}
    extrapolated: ClassVar = ()

    def atoms(self, factors: Factors) -> Tensor:
        return factors["templates"].mT

    def start(self, start: Start) -> Factors:
        missing = start.data.frames - start.given["activations"].shape[-1]
        activations = torch.nn.functional.pad(start.given["activations"], (0, missing))
        return {"templates": start.given["templates"], "activations": activations}

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        return self.updated_templates(self.updated_activations(factors, data, rule), data, rule)


@dataclass(frozen=True)
class FixedTemplates(_FromGiven):
    """Only the activations move. They are stopped early, which keeps weak notes alive."""

    steps: int

    name: ClassVar = "fixed templates"

    def schedule(self, start: Start) -> Schedule:
        return Schedule((Stage(self.steps, frozen=("templates",), checked=False, momentum=0),))


@dataclass(frozen=True)
class AdaptingNotes(_FromGiven):
    """After each step, w ← w·Σ_t h + κ·w_start, scaled to sum to 1.

    κ is the activation of two loud frames. So a key that is played often learns its own spectrum,
    tuning and stiffness, and a rare one keeps its comb. The noise templates stay as they are.
    """

    rank: int = KEYS + NOISES

    name: ClassVar = "adapting notes"

    def schedule(self, start: Start) -> Schedule:
        first, loudest = start.given["templates"], start.given["activations"][:, :KEYS].amax(1)
        loud = loudest.square().sum(-1) / (loudest.sum(-1) + TINY)
        prior = (_PRIOR_FRAMES * loud[:, None, None] + 1e-6) * first[..., :KEYS]

        def blend(factors: Factors) -> Factors:
            heard = factors["activations"][:, None, :KEYS].sum(-1)
            keys = factors["templates"][..., :KEYS] * heard + prior
            keys = keys / keys.sum(1, keepdim=True)
            return factors | {"templates": torch.cat([keys, first[..., KEYS:]], -1)}

        return Schedule((Stage(_NOTE_STEPS, reshape=blend),))


@dataclass(frozen=True)
class AdaptingDrums(_FromGiven):
    """After step i of n, w ← (1 − α)·w_start + α·w/Σw with α = (i/n)²."""

    rank: int = 3

    name: ClassVar = "adapting drums"

    def schedule(self, start: Start) -> Schedule:
        def blend(share: float, factors: Factors) -> Factors:
            learnt = factors["templates"] / (factors["templates"].sum(1, keepdim=True) + TINY)
            return factors | {"templates": start.given["templates"].lerp(learnt, share)}

        shares = ((step / _DRUM_STEPS) ** 2 for step in range(1, _DRUM_STEPS + 1))
        return Schedule(tuple(Stage(1, reshape=partial(blend, share)) for share in shares))


def fit_together(
    model: Model,
    spectrograms: Sequence[np.ndarray],
    templates: Sequence[np.ndarray],
    activations: Sequence[np.ndarray] | None,
    device: torch.device,
) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """Each item's templates, activations and cost, from one batched fit on the device.

    Without activations, all components start with equal shares of each frame.
    """
    lengths, rank = [V.shape[1] for V in spectrograms], model.n_components
    activations = activations or [np.tile(V.sum(0) / rank, (rank, 1)) for V in spectrograms]

    def batch(items: Sequence[np.ndarray]) -> Tensor:
        width = max(item.shape[1] for item in items)
        padded = [np.pad(item, ((0, 0), (0, width - item.shape[1]))) for item in items]
        return torch.from_numpy(np.stack(padded, dtype=np.float32)).to(device)

    fit = model.fit(
        batch(spectrograms),
        lengths=lengths if len(set(lengths)) > 1 else None,
        init={"templates": batch(templates), "activations": batch(activations)},
        n_iter=0,
        compile=False,
    ).to("cpu")
    W, H = (fit.factors[name].numpy() for name in ("templates", "activations"))
    return [(W[i], H[i, :, :n], float(fit.cost[i])) for i, n in enumerate(lengths)]
