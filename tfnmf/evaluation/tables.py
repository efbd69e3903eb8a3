"""The tables of scores: for each source, on average, and for each track."""

import math
from pathlib import Path
from statistics import fmean, median
from typing import Any

from tfnmf.evaluation.scoring import MEASURES
from tfnmf.tables import write_table

Row = dict[str, Any]

ALL = "(all)"
FILES = ("tracks.csv", "scores.csv", "summary.csv")
TRACK_COLUMNS = (
    *("track", "status", "error", "warning"),
    *("cost", "components", "parameters", "seconds", "settings"),
)
_MOST_SOURCES_SHOWN = 12
# Published figures are medians over the tracks.
MEDIANS = MEASURES["museval"]
GROUPINGS = {
    "blind": "grouped without the true stems",
    "dictionary": "grouped by dictionaries learned beforehand",
    "score": "grouped by the notes of a score",
    "oracle": "grouped by looking at the true stems, which no real use can do",
}


def write_tables(folder: Path, tracks: list[Row], scores: list[Row], columns: list[str]) -> None:
    write_table(folder / "tracks.csv", tracks, TRACK_COLUMNS)
    for file, rows, heads in (
        ("scores.csv", scores, ["track", "source", "grouping", "stem"]),
        ("summary.csv", means(scores, columns), ["grouping", "source", "count"]),
    ):
        write_table(folder / file, map(_round_cells, rows), heads + columns)


def means(scores: list[Row], columns: list[str]) -> list[Row]:
    """For each grouping, the means of each source name and of all sources."""
    summary = []
    for grouping in dict.fromkeys(row["grouping"] for row in scores):
        rows = [row for row in scores if row["grouping"] == grouping]
        names = sorted({row["source"] for row in rows})
        sets = [(name, [row for row in rows if row["source"] == name]) for name in names]
        for source, chosen in (*sets, (ALL, rows)):
            means = {column: _average(chosen, column) for column in columns}
            summary.append({"grouping": grouping, "source": source, "count": len(chosen)} | means)
    return summary


def _average(rows: list[Row], column: str) -> float:
    if not (known := [row for row in rows if not math.isnan(row[column])]):
        return math.nan
    if column not in MEDIANS:
        return fmean(row[column] for row in known)
    names = {row["source"] for row in known}
    return fmean(median(row[column] for row in known if row["source"] == name) for name in names)


def _round_cells(row: Row) -> Row:
    """A score that could not be taken leaves its cell empty."""
    numbers = {key: value for key, value in row.items() if isinstance(value, float)}
    return row | {key: None if math.isnan(x) else round(x, 3) for key, x in numbers.items()}


def as_text(summary: list[Row], columns: list[str]) -> str:
    if len({row["source"] for row in summary}) > _MOST_SOURCES_SHOWN + 1:
        summary = [row for row in summary if row["source"] == ALL]
    titles = [column.upper().replace("_IMPROVEMENT", "i").replace("_", "-") for column in columns]
    titles = [title.replace("MUSEVAL-", "v4 ") for title in titles]
    width = max(6, *(len(row["source"]) for row in summary))
    lines = [f"{'grouping':<11}{'source':<{width}}" + "".join(f"{x:>9}" for x in titles)]
    for row in summary:
        cells = ("-" if math.isnan(row[name]) else f"{row[name]:.2f}" for name in columns)
        head = f"{row['grouping']:<11}{row['source']:<{width}}"
        lines.append(head + "".join(f"{cell:>9}" for cell in cells))
    groupings = dict.fromkeys(row["grouping"] for row in summary)
    medians = " v4 is museval's: each source's median, and their mean." * (MEDIANS[0] in columns)
    return "\n".join(
        [*lines, f"Means in dB.{medians}", *(f"{name}: {GROUPINGS[name]}" for name in groupings)]
    )
