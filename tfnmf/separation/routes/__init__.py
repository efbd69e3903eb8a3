"""The ways from a recording to stems, one a file."""

from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.separation.routes.band import Band
from tfnmf.separation.routes.base import Route
from tfnmf.separation.routes.blind import Blind
from tfnmf.separation.routes.components import Components
from tfnmf.separation.routes.dictionaries import Dictionaries
from tfnmf.separation.routes.lead import Lead
from tfnmf.separation.routes.percussion import Percussion
from tfnmf.separation.routes.score import Score
from tfnmf.separation.routes.spatial import Spatial
from tfnmf.separation.separator import OPTIONS, Separator

__all__ = ["ROUTES", "Route", "route_class", "route_for", "route_of"]

ROUTES: tuple[type[Route], ...] = (
    Score,
    Dictionaries,
    Lead,
    Band,
    Percussion,
    Spatial,
    Blind,
    Components,
)
"""The first that is asked for is taken."""


def route_class(asked: Separator) -> type[Route]:
    for kind in ROUTES:
        if kind.is_asked(asked):
            return kind
    words = ", ".join(word for kind in ROUTES for word in kind.words)
    raise InputError(
        f"sources is a number or {words}, or a list such as [vocals,drums], not {asked.sources!r}"
    )


def route_for(asked: Separator, command: str | None = None) -> Route:
    """The route to these stems. Options that it has no use for are refused."""
    kind = route_class(asked)
    for name, value in asked.options().items():
        option = OPTIONS[name]
        if not kind.accepts(name) and value not in (None, 0, option.usual, option.implied):
            raise InputError(option.misplaced)
    route = kind(kind.normalize(asked, command), route_for, command)
    route.validate()
    return route


def route_of(fit: Fit) -> Route:
    """The route that makes this fit's stems, from its `stem_settings` alone."""
    stored = fit.stem_settings or {"route": Components.name, "options": {}}
    kind = next((kind for kind in ROUTES if kind.name == stored["route"]), None)
    if kind is None or stored["options"].keys() - OPTIONS.keys():
        raise InputError("a newer tfnmf made these factors; upgrade it to make their stems")
    implied = {name: x.implied for name, x in OPTIONS.items() if x.implied is not None}
    return kind(Separator(**implied | stored["options"]), route_for)
