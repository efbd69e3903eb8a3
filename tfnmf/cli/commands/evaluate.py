"""tfnmf evaluate DATASET output=DIR"""

import csv
import math
import os
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path
from statistics import fmean
from typing import Any

from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.entry import describe
from tfnmf.cli.hints import one_of
from tfnmf.corpus.folder import digest, make_folder
from tfnmf.corpus.job import Job
from tfnmf.errors import InputError
from tfnmf.evaluation.scoring import MEASURES, Scorer, adapt
from tfnmf.separation import Separator, Track, find_tracks
from tfnmf.tables import write_table
from tfnmf.terminal import printable

Row = dict[str, Any]

_ALL = "(all)"
_TRACK_COLUMNS = (
    "track",
    "status",
    "error",
    "warning",
    "cost",
    "components",
    "parameters",
    "seconds",
    "settings",
)
# Left alone, these follow each track's stems; so typing their usual value changes the scores.
_SUITED = {"model.rank", "stft.n_fft", "stft.window_ms"}
_MOST_SOURCES_SHOWN = 12
_LEGEND = {
    "blind": "grouped without the true stems",
    "dictionary": "grouped by dictionaries learned beforehand",
    "oracle": "grouped by looking at the true stems, which no real use can do",
}


def run(call: Call) -> Outcome:
    options = call.config.evaluate
    one_of("evaluate.grouping", options.grouping, ("both", "own", "oracle"))
    asked = [one_of("measure", name, MEASURES) for name in options.measures]
    if not (columns := [column for name in MEASURES if name in asked for column in MEASURES[name]]):
        raise InputError(f"evaluate.measures is empty; choose from {', '.join(MEASURES)}")
    separator, folders = call.stems(), _folders(call)
    # What would fail every track is a wrong call, as it is for `separate`.
    Job(call.recipe(separator), call.output, stems=separator).check([])
    call.device()
    settings = _settings(call, separator)
    make_folder(call.output)

    tracks: list[Row] = []
    scores: list[Row] = []
    try:
        for number, (name, folder) in enumerate(folders.items(), 1):
            row, found = _try_track(call, separator, name, folder)
            tracks.append(row | {"settings": settings})
            scores += [{"track": name} | score for score in found]
            if sys.stdout.isatty():
                call.say(f"{number}/{len(folders)} {name}")
    finally:
        summary = _summary(scores, columns)
        # A run that is cut short keeps what it has, but not in place of an earlier run's tables.
        if len(tracks) == len(folders) or not (call.output / "tracks.csv").exists():
            write_table(call.output / "tracks.csv", tracks, _TRACK_COLUMNS)
            for file, rows, heads in (
                ("scores.csv", scores, ["track", "source", "grouping", "stem"]),
                ("summary.csv", summary, ["grouping", "source", "count"]),
            ):
                write_table(call.output / file, map(_rounded, rows), heads + columns)

    done = [row for row in tracks if row["status"] == "ok"]
    if done and not call.sweep_folder:
        call.say(_table(summary, columns))
    call.say(f"{len(done)} of {len(tracks)} tracks scored; see {call.output / 'scores.csv'}")
    return _outcome(summary, columns, done, len(tracks) - len(done))


def _folders(call: Call) -> dict[str, Path]:
    """Each track's folder, by its path under the datasets' common parent."""
    roots = [Path(os.path.abspath(os.path.expanduser(item))) for item in call.inputs]
    found = [path for root in roots for path in find_tracks(root, call.sweep_folder or call.output)]
    base = Path(os.path.commonpath(roots))
    return {
        path.relative_to(base).as_posix() if path != base else path.name: path for path in found
    }


def _settings(call: Call, separator: Separator) -> str:
    """A digest of all that decides the scores. Those of other settings are not replaced."""
    inputs = [os.path.abspath(item) for item in call.inputs]
    parts = call.recipe(separator).settings() | separator.settings() | asdict(call.config.evaluate)
    parts |= {"names": list(separator.dictionaries), "typed": sorted(call.typed_keys & _SUITED)}
    # The letter keeps it text in a spreadsheet.
    settings = "x" + digest(parts | {"datasets": inputs})
    foreign = any((call.output / name).exists() for name in ("scores.csv", "summary.csv"))
    if (earlier := call.output / "tracks.csv").is_file():
        with open(earlier, newline="", encoding="utf-8", errors="replace") as file:
            kept = (row for row in csv.DictReader(file) if row.get("status") != "failed")
            foreign = any(row.get("settings") != settings for row in kept)
    if foreign and not call.config.overwrite:
        raise InputError(
            f"{call.output} holds tables from another dataset or other settings; "
            "choose another output, or add overwrite=true"
        )
    return settings


def _try_track(call: Call, separator: Separator, name: str, folder: Path) -> tuple[Row, list[Row]]:
    try:
        row, scores = _score_track(call, separator, Track.load(folder))
    except Exception as error:
        if os.environ.get("TFNMF_TRACEBACK") and not isinstance(error, InputError):
            raise
        print(printable(f"failed: {name}: {describe(error)}"), file=sys.stderr)
        return {"track": name, "status": "failed", "error": describe(error)}, []
    if row["warning"]:
        print(printable(f"warning: {name}: {row['warning']}"), file=sys.stderr)
    return {"track": name, "status": "ok"} | row, scores


def _score_track(call: Call, separator: Separator, track: Track) -> tuple[Row, list[Row]]:
    options = call.config.evaluate
    separator, track = adapt(separator, track)
    recipe = call.recipe(separator)
    if options.grouping == "oracle":  # which needs no component for each source
        separator = replace(separator, sources=None)
    stft, began = recipe.stft_at(track.sample_rate), time.perf_counter()
    mixture = track.mixture.to(call.device())
    fit = separator.fit(mixture, track.sample_rate, recipe.model, stft, **recipe.fit_options)
    row = {"cost": float(fit.cost), "components": fit.n_components, "parameters": fit.n_parameters}
    row["seconds"] = round(time.perf_counter() - began, 4)
    scorer = Scorer(fit, separator, track, options.measures)
    scores = scorer.own() if options.grouping != "oracle" else []
    scores += scorer.oracle() if options.grouping != "own" else []
    return row | {"warning": "; ".join(track.warnings)}, scores


def _summary(scores: list[Row], columns: list[str]) -> list[Row]:
    """For each grouping, the means of each source name and of all sources."""
    summary = []
    for grouping in dict.fromkeys(row["grouping"] for row in scores):
        rows = [row for row in scores if row["grouping"] == grouping]
        names = sorted({row["source"] for row in rows})
        sets = [(name, [row for row in rows if row["source"] == name]) for name in names]
        for source, chosen in (*sets, (_ALL, rows)):
            means = {column: _mean([row[column] for row in chosen]) for column in columns}
            summary.append({"grouping": grouping, "source": source, "count": len(chosen)} | means)
    return summary


def _mean(values: list[float]) -> float:
    known = [value for value in values if not math.isnan(value)]
    return fmean(known) if known else math.nan


def _rounded(row: Row) -> Row:
    """A score that could not be taken leaves its cell empty."""
    numbers = {key: value for key, value in row.items() if isinstance(value, float)}
    return row | {key: None if math.isnan(x) else round(x, 3) for key, x in numbers.items()}


def _table(summary: list[Row], columns: list[str]) -> str:
    if len({row["source"] for row in summary}) > _MOST_SOURCES_SHOWN + 1:
        summary = [row for row in summary if row["source"] == _ALL]
    titles = [column.upper().replace("_IMPROVEMENT", "i").replace("_", "-") for column in columns]
    width = max(6, *(len(row["source"]) for row in summary))
    lines = [f"{'grouping':<11}{'source':<{width}}" + "".join(f"{x:>9}" for x in titles)]
    for row in summary:
        cells = ("-" if math.isnan(row[name]) else f"{row[name]:.2f}" for name in columns)
        head = f"{row['grouping']:<11}{row['source']:<{width}}"
        lines.append(head + "".join(f"{cell:>9}" for cell in cells))
    groupings = dict.fromkeys(row["grouping"] for row in summary)
    return "\n".join([*lines, "Means in dB.", *(f"{name}: {_LEGEND[name]}" for name in groupings)])


def _outcome(summary: list[Row], columns: list[str], done: list[Row], failed: int) -> Outcome:
    if not done:
        return Outcome(failed)
    overall = [row for row in summary if row["source"] == _ALL]
    scores = {f"{row['grouping']}_{name}": row[name] for row in overall for name in columns}
    scores |= {name: fmean(row[name] for row in done) for name in ("cost", "parameters", "seconds")}
    best = "si_sdr_improvement" if "si_sdr" in columns else columns[0]
    return Outcome(failed, scores, f"{overall[0]['grouping']}_{best}")
