"""The ways from a recording to stems, one a file."""

from tfnmf.separation.routes.base import Recording, Route
from tfnmf.separation.routes.blind import Blind
from tfnmf.separation.routes.components import Components
from tfnmf.separation.routes.dictionaries import Dictionaries
from tfnmf.separation.routes.lead import Lead
from tfnmf.separation.routes.percussion import Percussion
from tfnmf.separation.routes.score import Score
from tfnmf.separation.routes.spatial import Spatial

__all__ = ["ROUTES", "Recording", "Route"]

ROUTES: tuple[type[Route], ...] = (
    Score,
    Dictionaries,
    Lead,
    Percussion,
    Spatial,
    Blind,
    Components,
)
"""The first that is asked for is taken."""
