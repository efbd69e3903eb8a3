"""A stem for each component."""

from tfnmf.engine import Fit
from tfnmf.separation.routes.base import Route
from tfnmf.separation.separator import Separator
from tfnmf.separation.split import Split
from tfnmf.task import Analysis, Recording


class Components(Route):
    name = "components"

    @classmethod
    def is_asked(cls, asked: Separator) -> bool:
        return asked.sources is None

    def split(self, fit: Fit, recording: Recording, analysis: Analysis | None = None) -> Split:
        width = max(2, len(str(fit.n_components - 1)))
        each = {f"component_{index:0{width}}": [index] for index in range(fit.n_components)}
        return Split.of_groups(fit, each)
