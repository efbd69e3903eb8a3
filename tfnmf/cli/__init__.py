"""The command line, and the only layer that knows Hydra."""

from tfnmf.cli.entry import main

__all__ = ["main"]
