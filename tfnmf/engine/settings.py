"""Checks of the settings of a model or a fit."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from tfnmf.errors import InputError


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, got {value!r}")
    return int(real_number(name, value, least, most) and value)


def real_number(name: str, value: object, least: float, most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    if not least <= float(value) <= most:
        span = f"at least {least}" if most == math.inf else f"between {least} and {most}"
        raise InputError(f"{name} must be {span}, got {value}")
    return float(value)


def one_of(name: str, value: object, choices: Collection[object]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}; got {value!r}")


def store(frozen: object, name: str, value: object) -> None:
    """Replace a frozen dataclass's setting by its checked, plain Python value."""
    object.__setattr__(frozen, name, value)
