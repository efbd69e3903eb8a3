"""All that the engine asks of a model: its factors' axes, and its mathematics."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine.batch import Batch
from tfnmf.engine.preset import Preset
from tfnmf.engine.rule import Factors, Rule
from tfnmf.engine.schedule import Schedule
from tfnmf.engine.settings import real_number, store, whole_number
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles
from tfnmf.errors import InputError

MAX_ATOMS = 16384
"""The most spectra that a model may combine in a frame."""


@dataclass(frozen=True)
class Equations(ABC):
    """A model without its `fit`. Its factors have one leading axis of items, B."""

    beta: float = field(default=1.0, kw_only=True)

    name: ClassVar[str]
    input_axes: ClassVar[tuple[str, ...]] = ("bins", "time")  # With more, V is complex spectra.
    axes: ClassVar[Mapping[str, tuple[str, ...]]]  # each factor's axes: bins, time or a size
    state_axes: ClassVar[Mapping[str, tuple[str, ...]]] = {}  # the same, for working state
    # Of the factors and state that are not non-negative reals.
    domains: ClassVar[Mapping[str, Literal["real", "integer"]]] = {}
    extrapolated: ClassVar[tuple[str, ...]]  # the factors that gain from momentum
    traceable: ClassVar[bool] = False  # whether, given a dictionary, it runs on unpadded frames
    preset: ClassVar[Preset] = Preset()
    result_type: ClassVar[Any]

    def __post_init__(self) -> None:
        store(self, "beta", real_number("beta", self.beta, -10, 10))

    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this model."""
        return {setting.name: getattr(self, setting.name) for setting in fields(self)}

    # The input.

    def adapt(self, shape: Sequence[int], stft: STFT | None = None) -> Self:
        """The model for an item of this shape [..., F, T] and transform. Raises to refuse them."""
        if stft is not None and not isinstance(stft, STFT):
            raise InputError(f"stft must be a tfnmf.STFT, got {type(stft).__name__}")
        if stft is not None and stft.bins != shape[-2]:
            raise InputError(f"V has {shape[-2]} bins, but its STFT gives {stft.bins}")
        return self

    def check_given(self, name: str, value: Tensor) -> None:  # noqa: B027
        """Refuse a value for a factor, beyond its shape and sign."""

    def prepare(self, batch: Batch) -> Tiles:
        """The data as the steps will get it."""
        # Outside this range of β, powers of the floor or of a peak overflow float32.
        dtype = batch.dtype if 0 <= self.beta <= 3 else torch.float64
        return Tiles.of(
            batch.V,
            batch.lengths,
            batch.mask,
            beta=self.beta,
            dtype=dtype,
            depth=self.depth,
            compiler=batch.compiler,
        )

    # Shapes.

    def sizes(self) -> dict[str, int]:
        """The length of each axis but bins and time."""
        named = (axis for axes in self.axes.values() for axis in axes)
        return {axis: getattr(self, axis) for axis in named if axis not in ("bins", "time")}

    @property
    def n_components(self) -> int:
        return self.sizes()["rank"]

    @property
    def depth(self) -> int:
        """How many values a step holds for each bin of a tile."""
        return 1

    @property
    def memory(self) -> int:
        """How many earlier frames reach into a frame."""
        return 0

    def n_parameters(self, bins: int, frames: int) -> int:
        sizes = self.sizes() | {"bins": bins, "time": frames}
        counted = (axes for name, axes in self.axes.items() if self.domains.get(name) != "integer")
        return sum(torch.Size([sizes[axis] for axis in axes]).numel() for axes in counted)

    # The mathematics.

    def schedule(self, start: Start) -> Schedule:
        """The warm-up and the stop. They may depend on the frames only by `start.frames`."""
        return Schedule()

    @abstractmethod
    def start(self, start: Start) -> Factors:
        """The first factors, with `start.given` in place and zero activations on padding.

        `start.data` is pooled as the schedule's first stage says.
        """

    @abstractmethod
    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """One update of each factor, with no visit to the host."""

    @abstractmethod
    def divergence(self, factors: Factors, data: Tiles) -> Tensor:
        """Σ d(V|L), float64 [B]."""

    def penalty(self, factors: Factors, data: Tiles) -> Tensor:
        """What the objective adds to the divergence, float64 [B]."""
        return torch.zeros_like(data.scale)

    @abstractmethod
    def finish(self, factors: Factors, rule: Rule) -> Factors:
        """Normalise the learned factors without changing L."""

    @abstractmethod
    def component(self, factors: Factors, index: int) -> Tensor:
        """One component's share of L, [B, F, T]."""

    def spectrogram(self, factors: Factors) -> Tensor:
        """L, [B, F, T]."""
        total = self.component(factors, 0)
        for index in range(1, self.n_components):
            total = total + self.component(factors, index)
        return total


def objective(model: Equations, factors: Factors, data: Tiles) -> Tensor:
    """What a fit lowers, float64 [B]."""
    return model.divergence(factors, data) + model.penalty(factors, data)


def auto_sizes(model: Equations) -> list[str]:
    """The settings that are still "auto"."""
    return [name for name in model.preset.auto_sizes if getattr(model, name) == "auto"]


def check_sizes(model: Equations, *names: str) -> None:
    """For `__post_init__`: each is a whole number or "auto", and their product is in bounds."""
    atoms = 1
    for name in names:
        value = getattr(model, name)
        if not (name in model.preset.auto_sizes and isinstance(value, str) and value == "auto"):
            store(model, name, whole_number(name, value, 1))
            atoms *= int(value)
    if atoms > MAX_ATOMS:
        raise InputError(f"{' × '.join(names)} is {atoms}, and the limit is {MAX_ATOMS}")
