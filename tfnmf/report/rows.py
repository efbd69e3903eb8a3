from tfnmf.report.components import Grouping as Layout
from tfnmf.report.components import info_entry as stored
from tfnmf.report.components import named_groups

__all__ = ["Layout", "named_groups", "stored"]
