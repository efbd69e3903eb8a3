from tfnmf.report.summaries import summarize_model as tally_model

__all__ = ["tally_model"]
