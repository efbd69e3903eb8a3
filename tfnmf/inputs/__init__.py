"""Which recordings there are: scans, globs and manifests."""

from tfnmf.inputs.finding import Inputs, Source, find_inputs

__all__ = ["Inputs", "Source", "find_inputs"]
