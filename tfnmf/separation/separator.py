"""Which stems to make of a recording. Each option of a separation is declared here, once.

The command line takes its keys and its help from this file, so importing it must not load torch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

from tfnmf.errors import InputError

if TYPE_CHECKING:
    from tfnmf.engine import Fit
    from tfnmf.music import Note

MAX_SOURCES = 32
MAX_MISI_ITERATIONS = 200
FREE_WORDS = ("auto", "if_needed")
_SEPARATING = ("separate", "evaluate", "demo")
_RENDERING = (*_SEPARATING, "render")


@dataclass(frozen=True)
class Option:
    """help: an example and its meaning. commands: those that take it.

    misplaced: the error for a route that does not list it in `takes`. Without one, all take it.
    inherited: where it is unset, an output folder's stored value is used.
    usual: its value where it is unset and nothing is inherited.
    implied: what a folder that does not store it stands for. This value is never stored.
    """

    help: tuple[str, str]
    commands: tuple[str, ...] = _SEPARATING
    misplaced: str = ""
    inherited: bool = True
    usual: Any = None
    implied: Any = None


def _option(example: str, meaning: str, **rules: Any) -> dict[str, Option]:
    return {"option": Option((example, meaning), **rules)}


@dataclass(frozen=True)
class Separator:
    """Which stems to make, and how. With no arguments, there is one for each component.

    sources: a number of sources to find blindly, or stems by name, such as "lead".
    dictionaries: a stem for each, by name. They are held fixed.
    score: notes; a stem for each of their sources, or else for each pitch.

    The other arguments are the options of `tfnmf separate` that have the same names.
    """

    sources: Any = field(
        default=None,
        metadata=_option(
            "sources=N",
            "find N sources; or band, lead, [vocals,drums], harmonic_percussive",
            inherited=False,
        ),
    )
    dictionaries: Mapping[str, "Fit"] = field(default_factory=dict)
    score: Sequence["Note"] | None = None
    free: Any = field(
        default=None,
        metadata=_option(
            "free=N",
            "learn N more components beside a dictionary or a score; or auto, for a score",
            commands=("decompose", "separate", "evaluate"),
            misplaced="free adds components to a dictionary or a score; else set model.rank",
        ),
    )
    misi: int = field(
        default=0,
        metadata=_option(
            "misi=0",
            "iterations that re-estimate the stems' phase",
            commands=_RENDERING,
        ),
    )
    exponent: float = field(
        default=1.0,
        metadata=_option("exponent=1", "of the masks; higher is harder", commands=_RENDERING),
    )
    resynthesis: str = field(
        default="mask",
        metadata=_option(
            "resynthesis=mask",
            "or magnitude: the model's own, with the mixture's phase",
            commands=_RENDERING,
        ),
    )
    _: KW_ONLY
    # A later option defaults to None, or it would override what a folder stores or implies.
    align: bool | str | None = field(
        default=None,
        metadata=_option(
            "align=auto",
            "or true, false: move the score's notes to where they are played",
            commands=("separate", "evaluate"),
            misplaced="align moves the notes of a score; give one with score=",
            usual="auto",
            implied=False,
        ),
    )
    spatial: bool = field(
        default=False,
        metadata=_option(
            "spatial=true",
            "with sources=N, tell them apart by the microphones",
            misplaced="spatial goes with a number of sources, as in sources=2, and nothing else",
            inherited=False,
            implied=False,
        ),
    )
    transpose: int | None = field(
        default=None,
        metadata=_option(
            "transpose=N",
            "the most semitones by which a dictionary (7) or a score's part (12) may move",
            commands=("separate", "evaluate"),
            misplaced="transpose moves a dictionary or a score; give dictionary= or score=",
            implied=0,
        ),
    )
    parts: Mapping[str, Sequence[str]] | None = field(
        default=None,
        metadata=_option(
            "parts.NAME=[A,B]",
            "merge these parts of the score into one stem",
            commands=("separate", "evaluate"),
            misplaced="parts merges the parts of a score; give one with score=",
        ),
    )
    monophonic: bool | None = field(
        default=None,
        metadata=_option(
            "monophonic=true",
            "keep a dictionary to one note at a time, where its example was so",
            commands=("separate", "evaluate"),
            misplaced="monophonic keeps a dictionary to one note; give one with dictionary=",
            implied=False,
        ),
    )

    def __post_init__(self) -> None:
        """Checks the options that routes share. A route checks its own in `validate`."""
        from tfnmf.engine.settings import one_of, real_number, whole_number
        from tfnmf.music import as_notes

        keep = partial(object.__setattr__, self)
        if isinstance(self.sources, list | tuple):
            keep("sources", tuple(self.sources))
        elif isinstance(self.sources, bool) or not isinstance(self.sources, str | Real | None):
            raise InputError(
                "sources is a number, a word such as lead or band, or a list such as "
                f"[vocals,drums], not {self.sources!r}"
            )
        elif isinstance(self.sources, Real):
            keep("sources", whole_number("sources", self.sources, 1, MAX_SOURCES))
        keep("misi", whole_number("misi", self.misi, 0, MAX_MISI_ITERATIONS))
        if isinstance(self.free, str) and self.free in FREE_WORDS:
            if self.dictionaries:
                raise InputError(f"free={self.free} is for a score; give a number, such as free=8")
        elif self.free is not None:
            keep("free", whole_number("free", self.free, 0))
        keep("exponent", real_number("exponent", self.exponent, 0))
        keep("score", None if self.score is None else as_notes(self.score))
        one_of("spatial", self.spatial, (True, False))
        if self.align is not None:
            one_of("align", self.align, ("auto", True, False))
        if self.score and self.dictionaries:
            raise InputError("give dictionaries or a score, not both")
        if self.misi and self.resynthesis != "mask":
            raise InputError("misi keeps the stems' sum, so it needs resynthesis=mask")

    def options(self) -> dict[str, Any]:
        """All but the dictionaries and the score, as plain values."""
        return {name: getattr(self, name) for name in OPTIONS}


OPTIONS: dict[str, Option] = {x.name: x.metadata["option"] for x in fields(Separator) if x.metadata}
