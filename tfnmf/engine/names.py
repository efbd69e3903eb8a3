"""Which class each model name stands for, in factor files and on the command line."""

import inspect
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields
from importlib.metadata import entry_points
from typing import Any

from tfnmf.engine.equations import Equations
from tfnmf.errors import InputError

ENTRY_POINTS = "tfnmf.models"


class _Models(Mapping[str, type[Any]]):
    """The registered models, and those of installed packages, each imported when first used."""

    def __init__(self) -> None:
        self.registered: dict[str, type[Any]] = {}

    def __getitem__(self, name: str) -> type[Any]:
        if name not in self.registered:
            self.registered[name] = _installed(name)
        return self.registered[name]

    def __contains__(self, name: object) -> bool:
        return name in self.registered or name in entry_points(group=ENTRY_POINTS).names

    def __iter__(self) -> Iterator[str]:
        installed = entry_points(group=ENTRY_POINTS).names - self.registered.keys()
        return iter([*self.registered, *sorted(installed)])

    def __len__(self) -> int:
        return sum(1 for _ in self)


MODELS = _Models()


def _installed(name: str) -> type[Any]:
    points = {point.value: point for point in entry_points(group=ENTRY_POINTS, name=name)}
    if not points:
        raise KeyError(name)
    where = f"the entry point {name} = {' and '.join(sorted(points))} of {ENTRY_POINTS!r}"
    if len(points) > 1:
        raise InputError(f"{where}: two packages claim one name; uninstall one of them")
    try:
        kind = points.popitem()[1].load()
        check_class(kind)
    except Exception as error:  # Importing someone's package can raise anything.
        raise InputError(f"{where} cannot be used: {error}") from error
    if kind.name != name:
        raise InputError(f"{where} must bear its model's name, which is {kind.name!r}")
    return kind


def check_class(kind: Any) -> None:
    """Refuse what is not a complete model class with a name that files and commands can hold."""
    if not (isinstance(kind, type) and issubclass(kind, Equations)):
        raise InputError(f"a model's class must derive from tfnmf.engine.Model, got {kind!r}")
    missing = [name for name in ("name", "axes", "extrapolated") if not hasattr(kind, name)]
    if missing := missing + sorted(kind.__abstractmethods__):
        raise InputError(f"{kind.__name__} does not define {', '.join(missing)}")
    settings = [setting.name for setting in fields(kind)]
    if "name" in settings:
        raise InputError(f"{kind.__name__}.name must be a ClassVar, not one of its settings")
    if not isinstance(kind.name, str) or not re.fullmatch(r"[A-Za-z][\w-]*", kind.name, re.ASCII):
        raise InputError(
            f"{kind.__name__}.name must be a letter, then letters, digits, _ or -; "
            f"got {kind.name!r}"
        )
    if loose := [name for name in inspect.signature(kind).parameters if name not in settings]:
        raise InputError(
            f"{kind.__name__}'s argument {loose[0]} would not be stored: "
            "make it a field of a frozen dataclass"
        )


def check_registered(model: Equations) -> None:
    """Refuse a model that could not be rebuilt from its name and its settings."""
    kind, name = type(model), getattr(model, "name", "")
    if (owner := MODELS.get(name)) is not kind:
        way_out = f"call tfnmf.register({kind.__name__}) first"
        if owner and origin(owner) == origin(kind):
            way_out = "its class has been defined again since; use the registered one"
        elif owner:
            way_out = f"{name!r} stands for {origin(owner)}. Give it its own name, and {way_out}"
        raise InputError(f"{kind.__name__} is not registered, so it cannot be stored: {way_out}")
    try:
        json.dumps(model.settings())
    except TypeError as error:
        raise InputError(f"{kind.__name__}'s settings must be plain JSON data: {error}") from error


def origin(kind: type) -> str:
    """Where a class was defined. A spawned process knows the main script by another name."""
    return f"{kind.__module__.replace('__mp_main__', '__main__')}.{kind.__qualname__}"
