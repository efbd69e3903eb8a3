"""`transcribe`, and each recording's notes measured against the true ones that lie beside it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from tfnmf.corpus.batching import Item
from tfnmf.corpus.jobs.base import Record
from tfnmf.corpus.jobs.transcribe import MIDI, Transcribe
from tfnmf.errors import InputError
from tfnmf.evaluation.transcriptions import (
    COLUMNS,
    Score,
    notes_within,
    read_true_notes,
    score_hits,
    score_notes,
    summarize,
)
from tfnmf.inputs import Source
from tfnmf.music import Note
from tfnmf.tables import write_table
from tfnmf.transcription import Transcription
from tfnmf.transcription.instruments import DRUM_KIT

_SUFFIXES = (".mid", ".midi", ".csv", ".tsv", ".jams", ".json", ".txt")
_TABLES = ("scores.csv", "summary.csv")


def true_notes_file(recording: str) -> Path | None:
    """song.mid, song.csv or the like, for song.flac."""
    stem = os.path.splitext(recording)[0]
    names = (stem + spelt for suffix in _SUFFIXES for spelt in (suffix, suffix.upper()))
    return next((Path(name) for name in names if os.path.isfile(name)), None)


@dataclass(frozen=True, kw_only=True)
class EvaluateNotes(Transcribe):
    command: ClassVar = "evaluate"
    noun: ClassVar = "track"
    usual_report: ClassVar = False

    def own_settings(self) -> dict[str, Any]:
        return super().own_settings() | {"transcribe": True}

    @property
    def front_files(self) -> list[str]:
        return [*super().front_files, *_TABLES]

    @property
    def _is_of_drums(self) -> bool:
        return self.transcriber.instrument == DRUM_KIT

    @property
    def score_names(self) -> Sequence[str]:
        return COLUMNS[:3] if self._is_of_drums else COLUMNS

    def has_companions(self, source: Source, info: Record) -> bool:
        """Scores hold only for the true notes as they were."""
        return super().has_companions(source, info) and info.get("truth") == _stamp(source)

    def measure(self, source: Source) -> Item:
        item = super().measure(source)
        self._true_notes(source)  # so that a track without them fails before it is transcribed
        return item

    def _true_notes(self, source: Source) -> Sequence[Note]:
        if source.member:
            raise InputError("its true notes cannot be found inside an archive; unpack it")
        if (path := true_notes_file(source.path)) is None:
            raise InputError(
                f"it has no true notes: put {Path(source.path).stem}.mid, or a table such as "
                f"{Path(source.path).stem}.csv, beside it"
            )
        notes = read_true_notes(path)
        if self._is_of_drums and not any(note.drum for note in notes):
            raise InputError(f"{path.name} has no drums: name them, or put them on channel 10")
        if not self._is_of_drums and all(note.drum for note in notes):
            raise InputError(f"{path.name} has only drums; add instrument=drums")
        file = source.open()
        return notes_within(notes, source.start, source.start + file.samples / file.sample_rate)

    def describe(self, source: Source, found: Transcription) -> Record:
        stamp, pair = _stamp(source), (self._true_notes(source), found.notes)
        scores = score_hits(*pair) if self._is_of_drums else [score_notes(*pair)]
        return super().describe(source, found) | {"truth": stamp, "scores": scores}

    def scores(self, names: Sequence[str]) -> list[Score]:
        """The rows of scores.csv, for the tracks whose MIDI files have these names."""
        tracks = (name.removesuffix(f"/{MIDI}") for name in names if name)
        infos = ((track, self.stored_info(Source("", track))) for track in tracks)
        current = ((track, info) for track, info in infos if info.get("settings") == self.digest)
        return [{"track": track} | row for track, info in current for row in info["scores"]]

    def write_tables(self, sources: Mapping[str, Source], *, alone: bool) -> Sequence[Record]:
        records = super().write_tables(sources, alone=alone)
        scores = self.scores([record["factors"] for record in records])
        columns = self.score_names
        heads = ("track", "source", "true", "found", "matches"), ("source", "tracks")
        for name, rows, head in zip(_TABLES, (scores, summarize(scores)), heads, strict=True):
            rounded = (row | {x: round(float(row[x]), 6) for x in columns} for row in rows)
            write_table(self.output / name, rounded, (*head, *columns))
        return records


def _stamp(source: Source) -> list[Any]:
    path = true_notes_file(source.path)
    return [path.name, *Source(str(path), "").stamp()] if path else []
