"""A model's warm-up and its rule for stopping, as data."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field

from tfnmf.engine.bands import Bands
from tfnmf.engine.rule import Factors
from tfnmf.engine.settings import one_of, whole_number

CHECK_EVERY = 10


@dataclass(frozen=True)
class Stop:
    """An item stops once its objective falls by less than `fraction` of itself in ten steps."""

    fraction: float
    first_check: int = CHECK_EVERY  # A warm start can be judged sooner.


@dataclass(frozen=True)
class Stage:
    """Some of the model's own steps, often on a smaller copy of the data.

    Args:
        bands: pools the bins. The step finds them in `data.bands`.
        stride: pools this many frames into their mean.
        starts: the first stage is run from so many starts at once, and each item keeps its best.
        frozen: factors that this stage leaves as they are.
        blur: factor → the share of its mean that is mixed in afterwards, so that a value which
            the pooled data drove to zero can grow again on finer data.
        blur_axis: spectra are mixed with those along this axis, and not with all the others.
        checked: whether steps that raised the objective are undone. Steps that are not finite
            always are.
        momentum, age: an unchecked stage's largest weight of extrapolation, and where in
            Nesterov's sequence it begins. The checked steps that follow mend any overshoot.
        extrapolated: factors that gain from momentum here, beside the model's own.
        keeps_zeros: if false, an unchecked stage lifts zeros to a tiny floor, which is cheaper.
        reshape: runs after each step. It may raise the objective, so such a stage is neither
            checked nor extrapolated.
        name: the step finds it in `rule.stage`.
    """

    steps: int
    _: KW_ONLY
    bands: Bands | None = None
    stride: int = 1
    starts: int = 1
    frozen: tuple[str, ...] = ()
    blur: Mapping[str, float] = field(default_factory=dict)
    blur_axis: str | None = None
    checked: bool = True
    momentum: float = 0.95
    age: int = 0
    extrapolated: tuple[str, ...] = ()
    keeps_zeros: bool = True
    reshape: Callable[[Factors], Factors] | None = None
    name: str = "warm-up"

    def __post_init__(self) -> None:
        whole_number("steps", self.steps, 0)
        whole_number("starts", self.starts, 1)
        one_of("stride", self.stride, (1, 2, 4, 8, 16))

    @property
    def pools(self) -> bool:
        return self.bands is not None or self.stride > 1


@dataclass(frozen=True)
class Schedule:
    """The stages that come before the `n_iter` iterations, and what tol="auto" stands for."""

    stages: tuple[Stage, ...] = ()
    stop: Stop = Stop(1e-4)
