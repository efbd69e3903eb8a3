"""Output folders that earlier versions wrote in another form.

Version 1 of `evaluate` wrote only its tables, with a digest of the settings in each row. To resume
such a folder, the request is filled with that version's defaults and the digests are compared.
"""

import csv
import math
from collections.abc import Collection, Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

from tfnmf.corpus.index import Record
from tfnmf.engine import Model
from tfnmf.errors import InputError
from tfnmf.evaluation import tables
from tfnmf.evaluation.measures import LIMIT_DB
from tfnmf.evaluation.sums import USUAL_SUMS
from tfnmf.files import digest
from tfnmf.separation.plan import resolve
from tfnmf.separation.request import Request, Settings
from tfnmf.tables import as_written, long_cells

_TEXT_COLUMNS = ("track", "source", "grouping", "stem", "status", "error", "warning", "settings")

# The defaults of version 1. They never change.
_SOURCE_FILTER = {"harmonic": True, "filter_bands": 24, "split": "filter"}
_SHIFTS = {"shifts": 144, "bins_per_octave": 36}
_MODELS: dict[str, dict[str, Any]] = {
    "nmf": {"beta": 1.0, "rank": 8, "continuity": 0.0, "sparseness": 0.0},
    "arma": {"beta": 0.5, "rank": 4, "ar_order": 3, "ma_order": 0, "n_fft": None},
    "convolutive": {"beta": 1.0, "rank": 8, "frames": 8},
    "markov": {"beta": 1.0, "rank": 3, "states": 5}
    | {"topology": "ergodic", "switch_penalty": 0.0, "anneal": 0},
    "shifted": {"beta": 1.0, "rank": 1, "harmonic": True, **_SHIFTS},
    "source_filter": {"beta": 1.0, "excitations": 8, "filters": 2, **_SOURCE_FILTER},
    "shifted_source_filter": {"beta": 1.0, "excitations": 1, "filters": 3, "monophonic": False}
    | (_SOURCE_FILTER | _SHIFTS),
}
_STFT: dict[str, Any] = {
    **{"n_fft": 2048, "window": "hann", "power": 1.0, "attenuation": 80.0, "f_min": 65.41},
    **dict.fromkeys(("hop", "hop_ms", "window_ms", "sample_rate", "bins_per_octave", "f_max")),
}
_FIT = {"n_iter": 200, "tol": 1e-4, "seed": 0, "restarts": 1, "start": "auto", "updates": "fast"}
_STEMS = {"misi": 0, "exponent": 1.0, "resynthesis": "mask"}
_RANK_FOR_EACH_SOURCE, _MOST_SOURCES = {"nmf": 16, "arma": 8, "convolutive": 8, "markov": 8}, 8
_LOG_WINDOW_MS, _SOURCES_WINDOW_MS = 92.88, 128.0
# The digest also told which of these were typed, and not read from a file.
_TYPED = ("model.rank", "stft.n_fft", "stft.window_ms")


def settings_of_version_1(
    folder: Path, request: Request, asked: Settings, datasets: list[str]
) -> Settings | None:
    """The settings that this request had in version 1, if they made the folder's tables."""
    labels = {row.get("settings") for row in _rows(folder / "tracks.csv")}
    sources = request.stems.get("sources")
    if not labels or (stored := _defaults(request, has_sources=bool(sources))) is None:
        return None
    try:
        plan = resolve(request, stored)
    except InputError:
        return None
    stems = plan.stems
    if stems.spatial or stems.score:
        return None
    settings = plan.settings() | {name: getattr(stems, name) for name in ("sources", *_STEMS)}
    settings |= {"score": None, "names": list(stems.dictionaries), "datasets": datasets, **asked}
    for count in range(len(_TYPED) + 1):
        for typed in combinations(sorted(set(_TYPED) & set(request.chosen())), count):
            if (label := "x" + digest(settings | {"typed": typed})) in labels:
                # Without `sources`, each track's stems gave their number, and so the rank.
                stored = _defaults(request, has_sources=True) or {}
                if not sources:
                    stored["model"].pop("rank", None)
                return stored | {"label": label}
    return None


def _defaults(request: Request, *, has_sources: bool) -> dict[str, Any] | None:
    """Version 1's defaults for this request, as a folder stores settings. None for a new model."""
    fits = list(request.stems.get("dictionaries", {}).values())
    given = fits[0].model if fits else request.model
    name = given.name if isinstance(given, Model) else given.get("name", "nmf")
    if name not in _MODELS:
        return None
    model, stft, fit = {"name": name, **_MODELS[name]}, dict(_STFT), dict(_FIT)
    if isinstance(given, Model):
        model |= {key: value for key, value in given.settings().items() if key in model}
    elif (sources := request.stems.get("sources")) and name in _RANK_FOR_EACH_SOURCE:
        count = sources if isinstance(sources, int) else 2  # harmonic_percussive
        model["rank"] = _RANK_FOR_EACH_SOURCE[name] * min(count, _MOST_SOURCES)
    if name == "arma":
        stft["power"], fit["n_iter"] = 2.0, 100
    stft["bins_per_octave"] = model.get("bins_per_octave")
    asked = request.stft if isinstance(request.stft, dict) else {}
    if asked.get("bins_per_octave", stft["bins_per_octave"]):
        stft["window_ms"] = _LOG_WINDOW_MS
    elif has_sources:
        stft["window_ms"] = _SOURCES_WINDOW_MS
    return {"model": model, "stft": stft, "fit": fit, **_STEMS}


def records_in_tables(folder: Path, labels: Collection[str | None]) -> dict[str, Record] | None:
    """Each finished track's record, or None if the tables are not of these settings."""
    if not (listing := folder / "tracks.csv").is_file():
        return None if any((folder / name).exists() for name in tables.FILES) else {}
    tracks = [row for row in _rows(listing) if row.get("status") != "failed"]
    if any(not row.get("settings") or row["settings"] not in labels for row in tracks):
        return None
    try:
        scores = [_with_numbers(row) for row in _rows(folder / "scores.csv")]
        records: dict[str, Record] = {
            row["track"]: _with_numbers(row) | {"scores": []} for row in tracks
        }
        for row in scores:
            records[row.pop("track")]["scores"].append(row)
    except (KeyError, TypeError, ValueError):
        return None
    # A track that has changed since is done again, and so is one with an empty stem's −100 dB,
    # or in which a mix may have been scored as a source.
    return {
        name: record | {"since": listing.stat().st_mtime_ns}
        for name, record in records.items()
        if record["scores"] and not any(-LIMIT_DB in row.values() for row in record["scores"])
        if len(names := {row["source"] for row in record["scores"]}) < 3
        or not any(map(USUAL_SUMS.fullmatch, names))
    }


def _rows(path: Path) -> Iterator[dict[str, str]]:
    if path.is_file():
        with long_cells(), open(path, newline="", encoding="utf-8-sig", errors="replace") as file:
            for row in csv.DictReader(file):
                yield {k: as_written(x) if isinstance(x, str) else x for k, x in row.items()}


def _with_numbers(row: dict[str, str]) -> Record:
    def number(text: str) -> float:
        return int(text) if text.isdigit() else float(text or math.nan)

    return {name: text if name in _TEXT_COLUMNS else number(text) for name, text in row.items()}
