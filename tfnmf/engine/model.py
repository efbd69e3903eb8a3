"""What the engine asks of a model, and the `fit` method that every model shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import torch
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine.fitting import Options, Progress, fit_batch
from tfnmf.engine.inputs import Batch, as_batch, check_values
from tfnmf.engine.loop import Stop
from tfnmf.engine.preset import Preset
from tfnmf.engine.result import Fit
from tfnmf.engine.rule import Factors, Rule
from tfnmf.engine.settings import real_number, whole_number
from tfnmf.engine.sizing import choose_size, resized
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles
from tfnmf.errors import InputError

MAX_ATOMS = 16384
"""The most spectra that a model may combine in a frame."""


@dataclass(frozen=True)
class Model(ABC):
    """Settings only: immutable and reusable.

    Users need `fit` alone. The other methods are the model's side of the engine; their factors
    have one leading axis of items, B.
    """

    beta: float = field(default=1.0, kw_only=True)

    name: ClassVar[str]
    axes: ClassVar[Mapping[str, tuple[str, ...]]]  # each factor's axes: bins, time or a size
    extrapolated: ClassVar[tuple[str, ...]]  # the factors that gain from momentum
    signed: ClassVar[tuple[str, ...]] = ()  # factors that may be negative
    paths: ClassVar[tuple[str, ...]] = ()  # factors that hold whole numbers
    searchable: ClassVar[tuple[str, ...]] = ()  # sizes that may be "auto"
    shared_state: ClassVar[tuple[str, ...]] = ()  # working state that belongs to the dictionary
    traceable: ClassVar[bool] = False  # whether, given a dictionary, it runs on unpadded frames
    bulky: ClassVar[bool] = False  # whether the activations rival V in size: reuse their memory
    # The devices on which compiled steps repay. Such steps may not depend on `rule.iteration`.
    compiled_on: ClassVar[tuple[str, ...]] = ()
    usual_power: ClassVar = 1.0  # of the magnitudes in V, when no STFT says
    usual_window_ms: ClassVar[float | None] = None  # if the model needs its own
    usual_settings: ClassVar[Mapping[str, Any]] = {}  # of the model, when it is chosen by name
    usual_options: ClassVar[Mapping[str, Any]] = {}  # of the fit, for whole recordings
    # How many of NMF's components one of its own stands for; None keeps its size for any stems.
    component_worth: ClassVar[int | None] = None
    preset: ClassVar[Preset] = Preset()
    result_type: ClassVar[type[Fit]] = Fit

    def __post_init__(self) -> None:
        self._keep("beta", real_number("beta", self.beta, -10, 10))

    def _keep(self, name: str, value: object) -> None:
        """Store a checked setting as a plain Python value."""
        object.__setattr__(self, name, value)

    def _check_sizes(self, *names: str) -> None:
        atoms = 1
        for name in names:
            value = getattr(self, name)
            if not (name in self.searchable and isinstance(value, str) and value == "auto"):
                self._keep(name, whole_number(name, value, 1))
                atoms *= int(value)
        if atoms > MAX_ATOMS:
            raise InputError(f"{' × '.join(names)} is {atoms}, and the limit is {MAX_ATOMS}")

    def fit(
        self,
        V: Any,
        *,
        n_iter: int = Options.n_iter,
        tol: float | str = Options.tol,
        seed: int = Options.seed,
        restarts: int = Options.restarts,
        lengths: Any = None,
        mask: Any = None,
        init: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        start: str = Options.start,
        updates: str = Options.updates,
        compile: bool | str = Options.compile,
        stft: STFT | None = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> Fit:
        """Factorize V, on its device.

        Args:
            V: non-negative tensor or array [..., F, T]. Leading axes are independent items.
            n_iter: the most iterations to run.
            tol: an item stops once ten iterations lower its objective by less than this
                fraction. 0 runs all `n_iter`. "auto" suits the fraction to the model and the start.
            seed: with the item itself, decides its start.
            restarts: how many starts to try; each item keeps its best.
            lengths: the frames of each padded item, for V's leading axes or the first of them.
            mask: [..., F, T], true where a bin is observed.
            init: factor name → starting value, for all or the first few components.
            fixed: the same, for values that stay as given.
            start: "random", "nndsvd", or "auto": a quick fit of pooled bins and frames, where the
                model and the item's size allow one, and otherwise random.
            updates: "fast" (extrapolated), or "plain" for the papers' updates.
            compile: True fuses the steps with `torch.compile`, and False never does. "auto"
                does once the work is long enough to repay the compiling.
            stft: the transform that made V. It gives the result its axes in Hz and seconds.
            progress: called with a `Progress` at each check.
        """
        options = Options(n_iter, tol, seed, restarts, start, updates, compile)
        if self.is_auto and (init or fixed):
            raise InputError(
                "a size of 'auto' cannot be combined with given factors: give a number"
            )
        sized = resized(self)
        batch = as_batch(sized, V, lengths, mask, init, fixed)
        check_values(sized, batch)
        shortest = batch.V.shape[-1] if batch.lengths is None else int(batch.lengths.min())
        model = self.check_input(batch.V.shape[-2], shortest, stft)
        if model.is_auto:
            model = choose_size(model, batch, seed, stft)
        return fit_batch(model, batch, options, stft, progress)

    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this model."""
        return {setting.name: getattr(self, setting.name) for setting in fields(self)}

    @property
    def is_auto(self) -> bool:
        return any(getattr(self, name) == "auto" for name in self.searchable)

    def usual_spectrogram(self) -> dict[str, Any]:
        """The settings of an STFT that suit this model, but for its window."""
        return {
            "power": self.usual_power,
            "bins_per_octave": self.settings().get("bins_per_octave"),
        }

    def rank_probe(self) -> "Model":
        """The model whose held-out error chooses this one's rank."""
        return self

    def check_input(self, bins: int, frames: int, stft: STFT | None = None) -> "Model":
        """Refuse a shape or a transform that does not suit; return the model adapted to it."""
        if stft is not None and not isinstance(stft, STFT):
            raise InputError(f"stft must be a tfnmf.STFT, got {type(stft).__name__}")
        if stft is not None and stft.bins != bins:
            raise InputError(f"V has {bins} bins, but its STFT gives {stft.bins}")
        return self

    def check_given(self, name: str, value: Tensor) -> None:  # noqa: B027
        """Refuse a value for a factor, beyond its shape and sign."""

    def observed(self, V: Tensor) -> tuple[Tensor, Tensor | None]:
        """The spectrogram [..., F, T] in what `fit` was given, and any spectra [..., M, F, T]."""
        return V, None

    def tile(self, batch: Batch) -> Tiles:
        """The data as the steps will get it."""
        # Outside this range of β, powers of the floor or of a peak overflow float32.
        dtype = batch.dtype if 0 <= self.beta <= 3 else torch.float64
        return Tiles.of(
            batch.V, batch.lengths, batch.mask, beta=self.beta, dtype=dtype, depth=self.depth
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
        counted = (axes for name, axes in self.axes.items() if name not in self.paths)
        return sum(torch.Size([sizes[axis] for axis in axes]).numel() for axes in counted)

    def whole(self, given: Mapping[str, Tensor]) -> frozenset[str]:
        """The given factors that have all their components."""
        sizes = self.sizes()
        return frozenset(
            name
            for name, value in given.items()
            if all(
                sizes.get(a, n) == n for a, n in zip(self.axes[name], value.shape[1:], strict=True)
            )
        )

    def crop(self, name: str, factor: Tensor, frames: slice) -> Tensor:
        """The given frames of a factor, whatever its leading axes."""
        axes = self.axes[name]
        if "time" not in axes:
            return factor
        axis = axes.index("time") - len(axes)
        return factor.movedim(axis, -1)[..., frames].movedim(-1, axis)

    def extend(self, name: str, factor: Tensor, frames: int) -> Tensor:
        """Pad a factor to `frames` by zero activations, and otherwise by its last frame."""
        axes = self.axes[name]
        if "time" not in axes or factor.shape[axis := 1 + axes.index("time")] == frames:
            return factor
        shape = list(factor.shape)
        shape[axis] = frames - shape[axis]
        edge = self.crop(name, factor, slice(-1, None)).expand(shape)
        return torch.cat([factor, torch.zeros_like(edge) if name == "activations" else edge], axis)

    # The mathematics.

    @abstractmethod
    def start(self, start: Start) -> Factors:
        """The first factors, with `start.given` in place and zero activations on padding."""

    def usual_stop(self, start: Start) -> Stop:
        """What tol="auto" stands for."""
        return Stop(1e-4)

    @abstractmethod
    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """One update of each factor, with no visit to the host."""

    @abstractmethod
    def divergence(self, factors: Factors, data: Tiles) -> Tensor:
        """Σ d(V|L), float64 [B]."""

    def penalty(self, factors: Factors, data: Tiles) -> Tensor:
        """What the objective adds to the divergence, float64 [B]."""
        return torch.zeros_like(data.scale)

    def objective(self, factors: Factors, data: Tiles) -> Tensor:
        return self.divergence(factors, data) + self.penalty(factors, data)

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
