"""Making a model known by its name."""

from contextlib import suppress
from typing import TypeVar

from tfnmf.engine import Model
from tfnmf.engine.names import MODELS, check_class, check_registered, origin
from tfnmf.engine.result import load
from tfnmf.errors import InputError

__all__ = ["MODELS", "check_registered", "load", "register"]

Kind = TypeVar("Kind", bound=type[Model])


def register(kind: Kind) -> Kind:
    """Let a model be saved, loaded and chosen under its `name`. Also a class decorator.

    Registering a class twice does nothing. Defining it again, as a notebook's cell does, replaces
    it. A name that stands for another class is refused.
    """
    check_class(kind)
    owner = None
    with suppress(InputError):  # An entry point cannot be loaded while its own module runs.
        owner = MODELS.get(kind.name)
    if owner and origin(owner) != origin(kind):
        raise InputError(
            f"the name {kind.name!r} stands for {origin(owner)}: "
            f'give {kind.__name__} its own, as in name = "my_model"'
        )
    MODELS.registered[kind.name] = kind
    return kind
