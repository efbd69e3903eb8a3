"""A model's defaults for the commands and for `tfnmf.separate`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Preset:
    """What suits a model, wherever the user has set nothing."""

    power: float = 1.0  # the exponent of the magnitudes in V
    window_ms: float | None = None
    sample_rate: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)  # when it is chosen by name
    options: Mapping[str, Any] = field(default_factory=dict)  # of the fit of a whole recording
    # A route's default rank is divided by this. None keeps the model's own rank.
    rank_divisor: int | None = None
    auto_sizes: tuple[str, ...] = ()  # the settings that may be "auto"
    rank_probe: str | None = None  # the model that chooses rank="auto", if not this one
    # The kinds of device on which its steps may be compiled. They may not read `rule.iteration`.
    compiled_on: tuple[str, ...] = ()
