"""The errors whose messages are meant for users."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad data or settings. The message names the cause and the way out."""


class CannotCompile(InputError):
    """Compiled steps were asked for, and this machine cannot make them."""


class RunStopped(RuntimeError):
    """A run cannot go on, through no fault of its input. The message names the cause."""


def chosen(kind: str, word: str, choices: Iterable[str]) -> str:
    """The word, if it is among the choices; otherwise an error that lists them."""
    choices = list(choices)
    if word in choices:
        return word
    # The section that all the choices share would make any two of them look alike.
    leaves = {choice.rpartition(".")[2]: choice for choice in choices}
    close = difflib.get_close_matches(str(word).rpartition(".")[2].lower(), leaves, 1)
    guess = f" (did you mean {leaves[close[0]]}?)" if close else ""
    raise InputError(f"unknown {kind} {word!r}{guess}; choose from {', '.join(choices)}")
