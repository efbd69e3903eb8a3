"""Which names that start with a dot are hidden files, and which are titles."""

import re
import warnings
from collections.abc import Sequence

from tfnmf.audio.formats import named_like_audio

# "...And Then", ". . . And Then" and ".38 Special", and the two names that only lead elsewhere.
_NOT_HIDDEN = re.compile(r"\.\.\.|\.+\d*:?\s|\.\.?$")


def is_hidden(name: str) -> bool:
    return (name.startswith(".") and not _NOT_HIDDEN.match(name)) or name == "__MACOSX"


def may_be_wanted(name: str, *, is_folder: bool = True) -> bool:
    """Whether a hidden name could be a recording's or an album's, and not a program's."""
    return not name.startswith("._") and (named_like_audio(name) or (is_folder and " " in name))


def warn_of_hidden(where: str, hidden: Sequence[str], way_out: str = "name them as inputs") -> None:
    if hidden:
        more = f" and {len(hidden) - 1:,} more" * (len(hidden) > 1)
        warnings.warn(
            f"{where} holds hidden files, which are left out: {hidden[0]}{more}. "
            f"To read them, {way_out}",
            stacklevel=2,
        )
