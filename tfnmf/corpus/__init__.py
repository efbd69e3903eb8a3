"""Whole corpora: batched, resumable, on every GPU of a machine or on a Ray cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tfnmf.corpus.api import decompose, learn, separate
    from tfnmf.corpus.cluster import RayRunner
    from tfnmf.corpus.results import Row, Summary
    from tfnmf.corpus.runners import LocalRunner

__all__ = ["LocalRunner", "RayRunner", "Row", "Summary", "decompose", "learn", "separate"]

_HOMES = {"LocalRunner": "runners", "RayRunner": "cluster", "Row": "results", "Summary": "results"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line can check its words before torch loads.
    if name in __all__:
        return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
