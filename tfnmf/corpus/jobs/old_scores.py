"""Resuming from tables of scores alone, which is all that version 1 of `evaluate` wrote."""

import csv
import math
from collections.abc import Collection, Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

from tfnmf.corpus.jobs.base import Record
from tfnmf.errors import InputError
from tfnmf.evaluation import tables
from tfnmf.evaluation.measures import LIMIT_DB
from tfnmf.evaluation.sums import USUAL_SUMS
from tfnmf.files import digest
from tfnmf.separation.plan import resolve
from tfnmf.separation.request import Request, Settings

_TEXT = ("track", "source", "grouping", "stem", "status", "error", "warning", "settings")
_TYPED = ("model.rank", "stft.n_fft", "stft.window_ms")
# The defaults of that version, which must never follow today's.
_FIT = {"n_iter": 200, "tol": 1e-4, "seed": 0, "restarts": 1, "start": "auto", "updates": "fast"}
_LOG_MS, _STEMS_MS = 92.88, 128.0


def settings_of_version_1(
    folder: Path, request: Request, asked: Settings, datasets: list[str]
) -> Settings | None:
    """The settings that this request had in version 1, if they made the folder's tables."""
    labels = {row.get("settings") for row in _rows(folder / "tracks.csv")}
    try:
        stored = _defaults(request, _STEMS_MS if request.stems.get("sources") else None)
        plan = resolve(request, stored)
    except InputError:
        return None
    stems, settings = plan.stems, plan.settings()
    if stems.spatial or stems.score:
        return None
    settings |= {name: getattr(stems, name) for name in ("sources", "misi", "exponent")}
    settings |= {"resynthesis": stems.resynthesis, "score": None, "names": list(stems.dictionaries)}
    for count in range(len(_TYPED) + 1):
        for typed in combinations(sorted(set(_TYPED) & set(request.chosen())), count):
            label = "x" + digest({**settings, **asked, "typed": typed, "datasets": datasets})
            if label in labels:
                stored = _defaults(request, _STEMS_MS)
                if not stems.sources:  # The rank followed each track.
                    stored["model"].pop("rank", None)
                return stored | {"label": label}
    return None


def _defaults(request: Request, window_ms: float | None) -> dict[str, Any]:
    """As a folder would have stored them. No model's own defaults have changed since."""
    sources = request.stems.get("sources")
    plain = {key: value for key, value in request.stems.items() if key != "sources"}
    if isinstance(sources, str):  # harmonic_percussive had the rank and the window of two sources.
        sources = 2
    plan = resolve(Request(request.model, request.stft, stems=plain | {"sources": sources}))
    stored = plan.settings()
    stored["fit"] = _FIT | ({"n_iter": 100} if plan.model.name == "arma" else {})
    stored["stft"].pop("rounded", None)
    asked = request.stft
    is_set = not isinstance(asked, dict) or {"n_fft", "window_ms"} & set(asked)
    window_ms = _LOG_MS if stored["stft"]["bins_per_octave"] else window_ms
    if window_ms and not (is_set or plain.get("dictionaries")):
        stored["stft"] |= {"window_ms": window_ms, "hop_ms": window_ms / 4}
    return stored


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
        with open(path, newline="", encoding="utf-8-sig", errors="replace") as file:
            for row in csv.DictReader(file):
                yield {
                    k: v[1:] if str(v)[:2] in ("'=", "'+", "'-", "'@") else v
                    for k, v in row.items()
                }


def _with_numbers(row: dict[str, str]) -> Record:
    def number(text: str) -> float:
        return int(text) if text.isdigit() else float(text or math.nan)

    return {name: text if name in _TEXT else number(text) for name, text in row.items()}
