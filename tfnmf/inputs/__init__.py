"""Which recordings there are: scans, globs, lists and archives."""

from tfnmf.inputs.finding import Inputs, PathLike, find_inputs
from tfnmf.inputs.joining import channel_list
from tfnmf.inputs.listing import absolute
from tfnmf.inputs.source import FACTORS_SUFFIX, Source, neighbours, shuffle

__all__ = [
    "FACTORS_SUFFIX",
    "Inputs",
    "PathLike",
    "Source",
    "absolute",
    "channel_list",
    "find_inputs",
    "neighbours",
    "shuffle",
]
