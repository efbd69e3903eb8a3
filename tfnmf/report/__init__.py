"""Seeing and hearing a fit: matplotlib figures, and a page that opens offline."""

from tfnmf.report.figures import plot
from tfnmf.report.page import write_index, write_report

__all__ = ["plot", "write_index", "write_report"]
