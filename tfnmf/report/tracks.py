"""A fit's tracks, or another of its tables, as a CSV file."""

import csv
import math
import os
import re
from contextlib import suppress

import numpy as np

from tfnmf.files import atomic_path

_FIRST_TITLES = re.compile(
    rb'time,"?(melody|pitch|confidence|resonance|[a-z]+_0)|frequency,filter_0|excitation,fundamental'
)


def write_tracks(path: str | os.PathLike[str], table: dict[str, np.ndarray]) -> None:
    """As CSV, with an empty cell where a track has no value."""
    columns = [x.round(6) if name == "time" else x for name, x in table.items()]
    with (
        atomic_path(path) as partial,
        open(partial, "w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(table)
        for row in zip(*columns, strict=True):
            writer.writerow("" if math.isnan(value) else value for value in row)


def holds_tracks(path: str | os.PathLike[str]) -> bool:
    """Whether a file begins as `write_tracks` writes one."""
    with suppress(OSError), open(path, "rb") as file:
        return bool(_FIRST_TITLES.match(file.read(40)))
    return False
