"""Separate each track of a dataset, and measure the stems against the true ones.

A track is finished once its record is in the folder. The tables are views of the records.
"""

import os
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, Self

import torch

from tfnmf.audio import STFT
from tfnmf.audio.resynthesis import check_resynthesis
from tfnmf.corpus.batching import Batch, Item
from tfnmf.corpus.folder import STATE, read_state, write_state
from tfnmf.corpus.jobs.base import Job, Record
from tfnmf.corpus.migrations import records_in_tables, settings_of_version_1
from tfnmf.corpus.results import Row, warning_lines
from tfnmf.errors import InputError, chosen
from tfnmf.evaluation import tables
from tfnmf.evaluation.datasets import named_tracks, track_files
from tfnmf.evaluation.measures import museval_metrics
from tfnmf.evaluation.scoring import MEASURES, USUAL_MEASURES, Scorer, pooled, without_mixture_sar
from tfnmf.evaluation.tracks import Track, find_score, scorable_files
from tfnmf.files import digest
from tfnmf.inputs import PathLike, Source
from tfnmf.inputs.hidden import is_hidden
from tfnmf.music import read_score
from tfnmf.runners.base import Heartbeat, Stages
from tfnmf.separation.plan import Plan, resolve
from tfnmf.separation.routes import route_of
from tfnmf.task import Recording

# The true stems, their estimates, and copies of both in float64.
_BYTES_PER_SAMPLE = 40
# museval holds every source's whole Fourier transform, padded to a power of two.
_MUSEVAL_BYTES_PER_SAMPLE = 80


@dataclass(frozen=True, kw_only=True)
class Evaluate(Job):
    """`score` names each track's own file of notes, or is True for `score.*`."""

    score: bool | str = False
    grouping: str = "both"
    measures: Sequence[str] = USUAL_MEASURES

    command: ClassVar = "evaluate"
    noun: ClassVar = "track"

    def __post_init__(self) -> None:
        chosen("evaluate.grouping", self.grouping, ("both", "own", "oracle"))
        if not [chosen("measure", name, MEASURES) for name in self.measures]:
            raise InputError(f"evaluate.measures is empty; choose from {', '.join(MEASURES)}")
        if "museval" in self.measures:
            museval_metrics()

    @property
    def columns(self) -> list[str]:
        return [column for name in MEASURES if name in self.measures for column in MEASURES[name]]

    @property
    def score_names(self) -> list[str]:
        """The means that a sweep can rank by."""
        route = self.plan.route
        groupings = [route.grouping] * (self.grouping != "oracle")
        groupings += ["oracle"] * (self.grouping != "own" and route.has_oracle)
        return [f"{grouping}_{column}" for grouping in groupings for column in self.columns]

    @property
    def datasets(self) -> list[str]:
        listed = [self.inputs] if isinstance(self.inputs, str | os.PathLike) else self.inputs
        return [os.path.abspath(os.path.expanduser(item)) for item in listed]

    @property
    def _sources_follow_track(self) -> bool:
        """Whether nothing names the sources, so that a track's stems decide how many there are."""
        stems = self.request.stems
        named = self.score or len(stems.get("dictionaries", ())) > 1
        return not (named or any(stems.get(name) for name in ("sources", "score", "free")))

    def _plan_with(self, stored: Any, **stems: Any) -> Plan:
        return resolve(replace(self.request, stems={**self.request.stems, **stems}), stored)

    @cached_property
    def plan(self) -> Plan:
        """The plan for a stand-in track, with two stems and one note."""
        if self.score:
            return self._plan_with(self.stored, score=[(69, 0, 1)])
        return self._plan_with(self.stored, **{"sources": 2} if self._sources_follow_track else {})

    @cached_property
    def settings(self) -> dict[str, Any]:
        settings, asked = dict(super().settings), self.request.model
        if self._sources_follow_track:
            settings["sources"] = None
            rank_is_set = not isinstance(asked, dict) or "rank" in asked
            if not (
                rank_is_set or "rank" in self.stored.get("model", ())
            ):  # It follows each track.
                settings["model"] = {k: v for k, v in settings["model"].items() if k != "rank"}
        return settings

    def own_settings(self) -> dict[str, Any]:
        own = {"datasets": self.datasets, "grouping": self.grouping, "measures": self.columns}
        return self.plan.stem_settings() | own | ({"score": self.score} if self.score else {})

    def shown_settings(self) -> dict[str, Any]:
        own = {"grouping": self.grouping, "measures": list(self.measures)}
        return (
            super().shown_settings()
            | {"evaluate": own}
            | ({"sources": None} if self._sources_follow_track else {})
        )

    def with_folder_settings(self, overwrite: bool) -> Self:
        """Tables with no records beside them, as version 1 wrote, give their settings too."""
        if not (self.output / STATE / "settings.json").exists():
            asked = {"grouping": self.grouping, "measures": list(self.measures)}
            stored = settings_of_version_1(self.output, self.request, asked, self.datasets)
            if stored and not (self.score or any(self.span.values())):
                return replace(self, stored=stored)
        return super().with_folder_settings(overwrite)

    def checked_stft(self, plan: Plan, sample_rate: int) -> STFT:
        stft = plan.stft_at(sample_rate)
        if self.grouping == "oracle":  # which needs no component for each source
            if not plan.route.has_oracle:
                raise InputError(f"{plan.route.name} has no oracle; use evaluate.grouping=own")
            check_resynthesis(stft, plan.stems.resynthesis, plan.stems.exponent)
        else:
            plan.route.check(plan.model, stft)
        return super().checked_stft(plan, sample_rate)

    @property
    def batched(self) -> bool:
        return False

    def found(self, exclude: Sequence[PathLike]) -> tuple[Self, list[Source]]:
        """Each track, named by its path under the datasets' common parent."""
        roots = [Path(dataset) for dataset in self.datasets]
        if not roots:
            raise InputError("no dataset was given: name a folder of tracks")
        found = (named_tracks(root, Path(exclude[-1])) for root in roots)
        tracks = {track: name for named in found for track, name in named.items()}
        base, counts = Path(os.path.commonpath(roots)), Counter(tracks.values())
        called = (name if counts[name] == 1 else track for track, name in tracks.items())
        names = [x.relative_to(base).as_posix() if x != base else x.name for x in called]
        return self, list(map(Source, map(str, tracks), names))

    def has_results(self) -> bool:
        records = (self.output / STATE / "tracks").glob("*.json")
        return any("scores" in read_state(self.output, f"tracks/{x.name}") for x in records)

    @cached_property
    def _in_tables(self) -> dict[str, Record] | None:
        return records_in_tables(self.output, {self._label, self.stored.get("label")})

    @property
    def _label(self) -> str:
        return "x" + self.digest  # The letter keeps it text in a spreadsheet.

    def check_folder(self) -> None:
        ours = read_state(self.output, "settings.json").get("settings", {}).get("command")
        if ours != self.command and self._in_tables is None:
            raise InputError(
                f"{self.output} holds tables from another dataset or other settings; "
                "choose another output, or add overwrite=true"
            )

    def claim(self, overwrite: bool, shared: bool) -> None:
        if not (self.output / STATE / "settings.json").exists():
            for name, record in (self._in_tables or {}).items():
                self._store(name, record)
        super().claim(overwrite, shared)

    def look_up(self, source: Source) -> tuple[Source, Row | None]:
        record = self._record(source)
        return source, _row(source, record) if "scores" in record else None

    def measure(self, source: Source) -> Item:
        parts = scorable_files(Path(source.path)).parts
        first = parts[0].open(**self.span)
        seconds, stft = first.samples / first.sample_rate, self.plan.stft_at(first.sample_rate)
        each = _BYTES_PER_SAMPLE + _MUSEVAL_BYTES_PER_SAMPLE * ("museval" in self.measures)
        held = each * len(parts) * first.channels * first.samples
        return Item.of(source, self.plan, stft, seconds, first.channels, held)

    def own_stages(self, device: torch.device, heartbeat: Heartbeat, threads: int) -> Stages:
        return {"scoring": partial(self._evaluate_batch, device, heartbeat)}

    def _evaluate_batch(
        self, device: torch.device, heartbeat: Heartbeat, batch: Batch
    ) -> list[Row]:
        rows = []
        for item in batch:
            try:
                record = {
                    "stamp": _stamp(item.source),
                    **self._evaluate_track(item, device, heartbeat),
                }
                self._store(item.source.name, record)
                rows.append(_row(item.source, record))
            except Exception as error:
                rows.append(self.failure(item, error))
        return rows

    def _evaluate_track(self, item: Item, device: torch.device, heartbeat: Heartbeat) -> Record:
        track = Track.load(Path(item.source.path), **self.span)
        stems: dict[str, Any] = {"sources": len(track.stems)} if self._sources_follow_track else {}
        if self.score:
            stems["score"] = read_score(find_score(Path(item.source.path), self.score))
        stems["align"] = self.plan.stems.align
        changes, pools = self._plan_with(self.settings, **stems).route.references(list(track.stems))
        plan = self._plan_with(self.settings, **stems | changes)
        self.checked_stft(plan, track.sample_rate)
        began = time.perf_counter()
        fit, _ = plan.fit_alone(
            Recording.of(track.mixture, track.sample_rate, device),
            progress=lambda now: heartbeat(now.fraction * item.seconds),
        )
        found = {"cost": float(fit.cost), "components": fit.n_components}
        found |= {"parameters": fit.n_parameters, "seconds": round(time.perf_counter() - began, 4)}
        route = route_of(fit)
        scorer = Scorer(fit, route, pooled(track, pools), self.measures)
        scores = scorer.own() if self.grouping != "oracle" else []
        scores += scorer.oracle() if self.grouping != "own" and route.has_oracle else []
        warning = "\n".join([*track.warnings, *scorer.warnings])
        return {
            "status": "ok",
            "warning": warning,
            "scores": scores,
            "audio": item.seconds,
            **found,
        }

    def records(self, sources: Sequence[Source]) -> tuple[list[Record], list[Record]]:
        """The rows of tracks.csv and of scores.csv."""
        found = [(source.name, self._record(source)) for source in sources]
        tracks: list[Record] = [
            x | {"track": name, "settings": self._label} for name, x in found if x
        ]
        scores = ((x["track"], without_mixture_sar(x.get("scores", []))) for x in tracks)
        return tracks, [{"track": name} | row for name, rows in scores for row in rows]

    def keep(self, run: str, rows: list[Row], sources: Mapping[str, Source]) -> None:
        for row in rows:  # A worker has stored the others.
            if row.status == "failed":
                self._store(sources[row.key].name, {"status": "failed", "error": row.error})

    def write_tables(self, sources: Mapping[str, Source], *, alone: bool) -> Sequence[Record]:
        tables.write_tables(self.output, *self.records(list(sources.values())), self.columns)
        return []

    def clear_tables(self) -> None:
        for name in tables.FILES:
            with suppress(FileNotFoundError, PermissionError):  # as when a spreadsheet has it open
                (self.output / name).unlink()

    def _store(self, name: str, record: Record) -> None:
        write_state(self.output, _record_file(name), **record | {"digest": self.digest})

    def _record(self, source: Source) -> Record:
        """Empty unless it holds for these settings, and for the track's files as they are."""
        record, stamp = read_state(self.output, _record_file(source.name)), _stamp(source)
        newest = max((mark[-1] for mark in stamp), default=0)
        current = record.get("stamp", stamp) == stamp and newest <= record.get("since", newest)
        return record if current and record.get("digest") == self.digest else {}


def _record_file(name: str) -> str:
    return f"tracks/{digest({'track': name})}.json"


def _stamp(source: Source) -> list[list[Any]]:
    """Of the files in a track's folder, such as its score, and of its audio wherever that lies."""
    track = Path(source.path)
    files = sorted(
        x for x in track.glob("*") if not is_hidden(x.name) and x.name not in tables.FILES
    )
    with suppress(InputError, OSError):
        files += sorted({part.path for part in track_files(track).parts} - set(files))
    return [[x.name, *Source(str(x), "").stamp()] for x in files if x.is_file()]


def _row(source: Source, record: Record) -> Row:
    warning = warning_lines(source.name, [record["warning"]])
    found = {"cost": record["cost"], "parameters": record["parameters"], "warning": warning}
    return Row.of(source, "ok", seconds=record.get("audio"), fit_seconds=record["seconds"], **found)
