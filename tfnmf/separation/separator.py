"""Which stems to make of a recording."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial

from tfnmf.engine import Fit
from tfnmf.engine.settings import one_of, real_number, whole_number
from tfnmf.errors import InputError
from tfnmf.music import Note, as_notes
from tfnmf.separation.phase import MAX_ITERATIONS
from tfnmf.separation.routes import ROUTES, Route

MAX_SOURCES = 32

# What to say of a choice that the route has no use for.
_MISPLACED = {
    "dictionaries": "give dictionaries or a score, not both",
    "free": "free adds components to a dictionary or a score; without one, set the model's rank",
    "spatial": "spatial goes with a number of sources, as in sources=2, and with nothing else",
}


@dataclass(frozen=True)
class Separator:
    """Which stems to make, and how. With no arguments, there is one for each component.

    sources: a number of sources to find blindly, or a pair by name: "lead" (or "vocals") or
        "harmonic_percussive".
    dictionaries: a stem for each, by name. They are held fixed.
    score: notes; a stem for each of their sources, or else for each pitch.
    free: components learned beside the dictionaries or the score. Their stem is "rest".
    misi: iterations of phase estimation. 0 keeps the mixture's phase.
    exponent: of the masks, C^exponent / Σ C^exponent.
    resynthesis: "mask", or "magnitude" for each part's own magnitude with the mixture's phase.
    align: True, False or "auto": whether to move the score's notes to where they are played.
    spatial: tell the sources apart by how they reach the channels.
    """

    sources: int | str | None = None
    dictionaries: Mapping[str, Fit] = field(default_factory=dict)
    score: Sequence[Note] | None = None
    free: int = 0
    misi: int = 0
    exponent: float = 1.0
    resynthesis: str = "mask"
    _: KW_ONLY
    align: bool | str | None = None
    spatial: bool = False

    def __post_init__(self) -> None:
        keep = partial(object.__setattr__, self)
        if isinstance(self.sources, str):
            words = [word for route in ROUTES for word in route.words]
            if self.sources not in words:
                raise InputError(f"sources is a number or {', '.join(words)}, not {self.sources!r}")
            keep("sources", next(r.words[0] for r in ROUTES if self.sources in r.words))
        elif self.sources is not None:
            keep("sources", whole_number("sources", self.sources, 1, MAX_SOURCES))
        keep("misi", whole_number("misi", self.misi, 0, MAX_ITERATIONS))
        keep("free", whole_number("free", self.free, 0))
        keep("exponent", real_number("exponent", self.exponent, 0))
        keep("score", None if self.score is None else as_notes(self.score))
        one_of("spatial", self.spatial, (True, False))
        if self.align is not None:
            one_of("align", self.align, ("auto", True, False))
        if self.align is True and not self.score:
            raise InputError("align moves the notes of a score; give one with score=")
        takes = self.route.takes
        for name, advice in _MISPLACED.items():
            if getattr(self, name) and name not in takes:
                raise InputError(advice)
        if self.misi and self.resynthesis != "mask":
            raise InputError("misi keeps the stems' sum, so it needs resynthesis=mask")

    @property
    def route(self) -> Route:
        return next(route for route in ROUTES if route.is_asked(self))(self)
