"""Whole corpora: batched, resumable, on every GPU of a machine or on a Ray cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tfnmf.corpus.api import decompose, evaluate, learn, separate, transcribe
    from tfnmf.corpus.results import Row, Summary
    from tfnmf.runners.cluster import RayRunner
    from tfnmf.runners.local import LocalRunner

__all__ = [
    "LocalRunner",
    "RayRunner",
    "Row",
    "Summary",
    "decompose",
    "evaluate",
    "learn",
    "separate",
    "transcribe",
]

_HOMES = {
    "LocalRunner": "runners.local",
    "RayRunner": "runners.cluster",
    "Row": "corpus.results",
    "Summary": "corpus.results",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line can check its words before torch loads.
    if name in __all__:
        return getattr(import_module(f"tfnmf.{_HOMES.get(name, 'corpus.api')}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
