"""How a factor moves: the multiplicative rule, its floor, and what is held fixed."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from tfnmf.engine.tiles import Tiles, tile_budget
from tfnmf.ops.divergence import safe_exponent

Factors = dict[str, Tensor]
"""Name → tensor, with items on the first axis. Names that start with _ are working state."""

TINY = 1e-30
"""Keeps a denominator from zero."""

_RELATIVE_FLOOR = 1e-16  # The product of two floors stays clear of float32's denormals.
_CPU = torch.device("cpu")


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """[B] → [B, 1, …, 1], to broadcast against `like`."""
    return values.view(-1, *[1] * (like.ndim - 1))


def on_own_frames(gains: Tensor, data: Tiles) -> Tensor:
    """[B, ..., T], with zeros on the padding."""
    return gains * data.valid.view(len(gains), *[1] * (gains.ndim - 2), -1)


def corner(block: Tensor) -> tuple[slice, ...]:
    """Where a factor's first few components, shaped like `block`, lie within the whole."""
    return (slice(None), *(slice(size) for size in block.shape[1:]))


def overlay(whole: Tensor, block: Tensor) -> Tensor:
    """A copy of `whole` whose leading corner is `block`."""
    merged = whole.clone()
    merged[corner(block)] = block
    return merged


def is_bulky(activations: Tensor, data: Tiles) -> bool:
    """Whether they rival a long spectrogram in size, so that their memory is worth reusing."""
    if len(data.values) == 1:
        return False
    return 4 * activations.shape[1:-1].numel() > data.bins and activations.is_contiguous()


def blockwise(change: Callable[..., Tensor], *inputs: Tensor, reuse: bool = False) -> Tensor:
    """An element-wise `change(*inputs)`, whose temporaries stay small however large the first.

    With `reuse`, the result may take the first input's memory.
    """
    if torch.is_grad_enabled() or torch.compiler.is_compiling():
        return change(*inputs)
    first = inputs[0]
    count = 4 * first.numel() // tile_budget(_CPU) if first.is_cpu else 1
    if count < 2:
        return change(*inputs)
    result = first if reuse else torch.empty_like(first)
    for place, *parts in zip(
        *(x.expand_as(first).chunk(count, -1) for x in (result, *inputs)), strict=True
    ):
        place.copy_(change(*parts))
    return result


@dataclass(frozen=True)
class Rule:
    """The update that a model's step applies to each of its non-negative factors."""

    beta: float
    fast: bool  # whether to take shortcuts that the papers do not: `updates="fast"`
    fixed: Mapping[str, Tensor] = field(default_factory=dict)  # leading corners that stay
    frozen: frozenset[str] = frozenset()  # factors that stay as a whole
    floors: Mapping[str, Tensor] = field(default_factory=dict)
    extrapolated: tuple[str, ...] = ()  # beside the model's own
    keeps_zeros: bool = True  # Otherwise floors lift values, which spares a third of the work.
    stage: str = ""  # the name of the schedule's stage; empty once the warm-up is over
    iteration: int = 0  # within the stage
    in_place: bool = False  # whether this step may overwrite the activations that it gets

    @property
    def exponent(self) -> float:
        """γ. For 0 ≤ β ≤ 2, 1 also never raises the cost (Févotte and Idier, 2011)."""
        return 1 if self.fast and 0 <= self.beta <= 2 else safe_exponent(self.beta)

    def learns(self, name: str) -> bool:
        return name not in self.frozen

    def floored_for(self, factors: Factors, signed: Collection[str] = ()) -> "Rule":
        """With floors relative to each item's starting values, for all factors but the `signed`."""
        floors = {
            name: _RELATIVE_FLOOR * factor.detach().amax(tuple(range(1, factor.ndim)), keepdim=True)
            for name, factor in factors.items()
            if factor.is_floating_point() and name not in signed
        }
        return replace(self, floors=floors)

    def for_step(self, iteration: int, in_place: bool) -> "Rule":
        """As `replace`, which would take a twentieth of a pooled step."""
        rule = object.__new__(type(self))
        vars(rule).update(vars(self), iteration=iteration, in_place=in_place)
        return rule

    def select(self, items: Tensor) -> "Rule":
        return replace(
            self,
            fixed={name: block[items] for name, block in self.fixed.items()},
            floors={name: floor[items] for name, floor in self.floors.items()},
        )

    def by_lane(self, data: Tiles) -> "Rule":
        """For updates inside a tile, which hold nothing fixed by themselves."""
        floors = {name: data.spread(floor.amax(-1, True)) for name, floor in self.floors.items()}
        return Rule(self.beta, self.fast, floors=floors, stage=self.stage)

    def held(self, name: str, axis: int = 1) -> int:
        """How many of a factor's components, which lie along `axis`, are fixed."""
        return self.fixed[name].shape[axis] if name in self.fixed else 0

    def hold(self, name: str, new: Tensor) -> Tensor:
        """`new`, with its fixed components put back."""
        return overlay(new, self.fixed[name]) if name in self.fixed else new

    def floor(self, name: str, old: Tensor) -> Tensor:
        """The least that `old` may become.

        It never lifts a value, so zeros stay zero and the floor cannot raise the cost.
        """
        floor = self.floors[name]
        return torch.minimum(old.detach(), floor) if self.keeps_zeros else floor

    def move(self, name: str, old: Tensor, new: Tensor) -> Tensor:
        return self.hold(name, new.clamp(min=self.floor(name, old)))

    def growth(self, negative: Tensor, positive: Tensor) -> Tensor:
        """(negative/positive)^γ."""
        ratio = negative / (positive + TINY)
        return ratio if self.exponent == 1 else ratio.clamp_min(TINY) ** self.exponent

    def update(self, name: str, factor: Tensor, negative: Tensor, positive: Tensor) -> Tensor:
        """θ ← θ·(⟨∂L/∂θ, N⟩ / ⟨∂L/∂θ, D⟩)^γ. It may overwrite `negative`, which has θ's shape."""
        if not (self.keeps_zeros or torch.is_grad_enabled()) and self.exponent == 1:
            return negative.div_(positive.add_(TINY)).mul_(factor).clamp_min_(self.floors[name])

        def grown(negative: Tensor, positive: Tensor, old: Tensor) -> Tensor:
            return (old * self.growth(negative, positive)).clamp(min=self.floor(name, old))

        return self.hold(name, blockwise(grown, negative, positive, factor, reuse=True))
