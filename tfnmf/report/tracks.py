"""A fit's tracks as a CSV file, with a row for each frame."""

import csv
import math
import os
import re
from contextlib import suppress

import numpy as np

from tfnmf.files import atomic_path


def write_tracks(path: str | os.PathLike[str], table: dict[str, np.ndarray]) -> None:
    """As CSV, with an empty cell where a track has no value."""
    columns = (table | {"time": table["time"].round(6)}).values()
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
        return bool(re.match(rb'time,"?(melody|pitch|resonance|[a-z]+_0)', file.read(40)))
    return False
