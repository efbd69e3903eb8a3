"""NMF's default start: most of the fit, done on pooled copies of the data.

A step on bands of bins and on pooled frames costs about a twentieth of one on the data itself.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from tfnmf.engine import compiling
from tfnmf.engine.bands import Bands
from tfnmf.engine.loop import Stop, further
from tfnmf.engine.rule import TINY, Factors, Rule, per_item
from tfnmf.engine.start import Start, length_class
from tfnmf.engine.tiles import Tiles, pooled_frames, tile_budget, uploaded

if TYPE_CHECKING:
    from tfnmf.engine.model import Model

_FRAMES_A_COMPONENT = 8  # that pooling leaves at least
_MOST_STRIDE = 4
_MOMENTUM = 0.95
_FLOOR = 1e-15  # of factors whose product has mean 1


@dataclass(frozen=True)
class _Schedule:
    steps: tuple[int, int, int]  # on bands of pooled frames, of all frames, and on all bins
    age: int  # where in Nesterov's sequence each stage begins
    fill: float  # of NNDSVD's zeros
    blur: float  # the share of their mean in factors that go on to finer data


_LEAST_SQUARES = _Schedule((40, 6, 1), 3, 0.02, 0.01)  # Exact steps get further, and leave zeros.
_MULTIPLICATIVE = _Schedule((70, 15, 4), 8, 0.3, 0.1)
_EVEN_BANDS = replace(_MULTIPLICATIVE, steps=(40, 12, 4))  # They are many, so a step is dearer.

STOP = Stop(0.05, first_check=3)
"""For tol="auto" after a sketch."""


@dataclass(frozen=True)
class _FreeRule(Rule):
    """With nothing given there are no zeros to keep, which spares a third of the operations."""

    def floor(self, name: str, old: Tensor) -> Tensor:
        return self.floors[name]

    def update(self, name: str, factor: Tensor, negative: Tensor, positive: Tensor) -> Tensor:
        return negative.div_(positive.add_(TINY)).mul_(factor).clamp_min_(self.floors[name])


def bands_for(start: Start, rank: int) -> Bands | None:
    """The bands for a sketch of `rank` components, if one is due."""
    data = start.data
    # Markov and ARMA found poorer minima on single notes when their NMF had been sketched.
    if not start.may_preview or start.unrolled or start.preparing:
        return None
    if data.masked or not 0 <= data.beta <= 2:
        return None
    return Bands.of(data.bins, rank, data.beta)


def sketch(model: "Model", start: Start, bands: Bands) -> Factors:
    """Fit bands of pooled frames; then bands of all frames; then the templates on all bins."""
    data, rank = start.data, model.n_components
    plan = _LEAST_SQUARES if data.quadratic else _EVEN_BANDS if bands.even else _MULTIPLICATIVE
    spare = length_class(data.longest) // (_FRAMES_A_COMPONENT * rank)
    stride = min(1 << max(spare.bit_length() - 1, 0), _MOST_STRIDE)

    banded = _merged(bands.pooled(data))
    small = banded.coarse(stride, model.depth, taken=stride)
    factors = _first_guess(model, replace(start, data=small), plan.fill)
    factors = _steps(model, small, factors, plan.steps[0], plan.age)

    gains = factors["activations"]
    mean = gains.sum(-1, keepdim=True) / per_item(small.lengths, gains)
    gains = gains.lerp(mean, plan.blur) * per_item(small.scale.to(gains.dtype) / stride, gains)
    gains = gains.repeat_interleave(stride, -1)[..., : data.frames] * data.valid
    factors = _steps(model, banded, factors | {"activations": gains}, plan.steps[1], plan.age)
    del banded, small

    # A little of the mean spectrum lets a template take up a bin that its band did not.
    atoms, gains = factors["templates"].mT, factors["activations"]
    mass = atoms.sum(-1, keepdim=True)
    atoms = bands.widened(atoms.lerp(mass * (atoms / mass).mean(1, keepdim=True), plan.blur / 3))
    stride = 1 if data.quadratic else stride  # Least squares on sums would blur the templates.
    pooled = {"templates": atoms.mT, "activations": pooled_frames(gains, stride, stride)}
    learned = _steps(
        model, _shortened(data, stride), pooled, plan.steps[2], plan.age, "activations"
    )
    return {"templates": learned["templates"], "activations": gains}


def _merged(data: Tiles) -> Tiles:
    """Unmasked data in one tile, if one can hold it."""
    if sum(tile.numel() for tile in data.values) > tile_budget(data.valid.device):
        return data
    single = replace(data, values=data.values[:1], _buffers={})
    return replace(single, values=single.split(data.join(data.values)))


def _shortened(data: Tiles, stride: int) -> Tiles:
    """Unmasked data with each `stride` frames summed, in as many tiles and the same units."""
    return replace(
        data,
        values=[pooled_frames(tile, stride, stride) for tile in data.values],
        lengths=(data.lengths + stride - 1) // stride,
        valid=data.valid[..., ::stride],
        longest=math.ceil(data.longest / stride),
        _buffers={},
    )


def _first_guess(model: "Model", start: Start, fill: float) -> Factors:
    """NNDSVD, which finds lower minima. Further restarts are random, so that they differ."""
    templates, activations = start.nndsvd(model.n_components, fill, rotations=6)
    factors = {"templates": templates, "activations": activations}
    if not any(start.restarts):
        return factors
    first = uploaded(torch.tensor(start.restarts) == 0, templates)
    others = model.start(replace(start, method="random"))
    return {name: x.where(per_item(first, x), others[name]) for name, x in factors.items()}


def _steps(
    model: "Model", data: Tiles, factors: Factors, count: int, age: int, *frozen: str
) -> Factors:
    """Extrapolated steps without checks: the fit that follows mends any overshoot."""
    floors = {"templates": data.valid.new_full((), _FLOOR), "activations": _FLOOR * data.valid}
    rule = _FreeRule(data.beta, True, frozen=frozenset(frozen), floors=floors)
    before, factors = factors, model.step(factors, data, rule)
    weights = [min((n - 1) / (n + 2), _MOMENTUM) for n in range(age + 1, age + count)]
    for weight in uploaded(torch.tensor(weights, dtype=data.valid.dtype), data.valid):
        before, factors = (
            factors,
            compiling.fused(_step, model, data, factors, before, weight, rule),
        )
    return factors


def _step(
    model: "Model", data: Tiles, factors: Factors, before: Factors, weight: Tensor, rule: Rule
) -> Factors:
    ahead = {
        name: further(x, before[name], weight, data.quadratic) if rule.learns(name) else x
        for name, x in factors.items()
    }
    return model.step(ahead, data, rule)
