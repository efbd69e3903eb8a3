from tfnmf.report.display_grid import DisplayGrid as Canvas

__all__ = ["Canvas"]
