"""The one fitting loop, its result and the factor file."""

from tfnmf.engine.fitting import Progress
from tfnmf.engine.model import Model
from tfnmf.engine.online import DictionaryLearner
from tfnmf.engine.result import Fit
from tfnmf.engine.schedule import Schedule, Stage, Stop
from tfnmf.engine.storage import read_info

__all__ = [
    "DictionaryLearner",
    "Fit",
    "Model",
    "Progress",
    "Schedule",
    "Stage",
    "Stop",
    "read_info",
]
