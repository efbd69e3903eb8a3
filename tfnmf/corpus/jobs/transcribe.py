"""For each input a folder with its MIDI file, its table of notes and its page.

A recording is finished once its folder has the record, which is written last.
"""

import json
import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, Self

import torch

from tfnmf.audio import AudioFile
from tfnmf.audio.decoding import check_excerpt
from tfnmf.corpus.batching import Batch, Item
from tfnmf.corpus.jobs.base import Record
from tfnmf.corpus.jobs.decompose import Decompose
from tfnmf.corpus.results import Row, warning_lines
from tfnmf.errors import InputError
from tfnmf.files import atomic_path
from tfnmf.inputs import PathLike, Source
from tfnmf.music.writing import write_midi, write_note_table
from tfnmf.runners.base import Heartbeat, Stages
from tfnmf.runners.devices import is_device_failure
from tfnmf.separation.plan import Plan, resolve
from tfnmf.separation.request import Request
from tfnmf.task import Recording, Task
from tfnmf.transcription import Transcriber, Transcription
from tfnmf.transcription.keys import Keys
from tfnmf.transcription.sections import LONGEST_SECONDS

MIDI, TABLE, PAGE, RECORD = "notes.mid", "notes.csv", "report.html", "info.json"
_BYTES_A_SECOND = 2_500_000  # of a section, at the peak


@dataclass(frozen=True)
class NoteRequest(Request):
    """None is unset."""

    instrument: str | None = None
    threshold: float | None = None
    keys: Keys | None = None

    @classmethod
    def of_notes(
        cls, instrument: str | None, threshold: float | None, dictionary: PathLike | None
    ) -> Self:
        keys = Transcriber.of(instrument, threshold, dictionary).keys
        return cls(instrument=instrument, threshold=threshold, keys=keys)

    def chosen(self) -> list[str]:
        known = {
            "dictionary": self.keys,
            "instrument": self.instrument,
            "threshold": self.threshold,
        }
        return [name for name, value in known.items() if value is not None]


@dataclass(frozen=True, kw_only=True)
class Transcribe(Decompose):
    request: NoteRequest = field(kw_only=False)
    report: bool | None = None
    single: bool = False  # one input, whose page is also the folder's

    command: ClassVar = "transcribe"
    usual_report: ClassVar = True

    @cached_property
    def transcriber(self) -> Transcriber:
        asked = self.request
        instrument = asked.instrument or self.stored.get("instrument")
        threshold = asked.threshold or self.stored.get("threshold")
        return Transcriber.of(instrument, threshold, asked.keys)

    @cached_property
    def has_pages(self) -> bool:
        return self.stored.get("report", self.usual_report) if self.report is None else self.report

    @cached_property
    def plan(self) -> Plan:
        """Only for the driver's messages: the transcriber has its own models and spectrograms."""
        return resolve(Request(task=Task()))

    @cached_property
    def settings(self) -> dict[str, Any]:
        cut = {name: value for name, value in self.span.items() if value}
        return {"command": self.command, **cut, **self.own_settings()}

    def own_settings(self) -> dict[str, Any]:
        keys = self.transcriber.keys
        return {
            "instrument": self.request.instrument or self.stored.get("instrument"),
            "threshold": self.transcriber.threshold,
            "dictionary": keys and keys.digest,
            "report": self.has_pages,
        }

    def shown_settings(self) -> dict[str, Any]:
        keys = self.transcriber.keys
        return super().shown_settings() | self.own_settings() | {"dictionary": keys and keys.folder}

    def check(self) -> None:
        check_excerpt(self.start, self.duration)

    @property
    def batched(self) -> bool:
        return True

    @property
    def front_files(self) -> list[str]:
        return super().front_files + [PAGE] * self.has_pages

    def found(self, exclude: Sequence[PathLike]) -> tuple[Self, Sequence[Source]]:
        keys = [self.request.keys.folder] if self.request.keys else []
        job, sources = super().found([*keys, *exclude])
        if sources and (taken := self.output / sources[0].name).is_file():
            raise InputError(
                f"the notes need a folder where {taken} is a file; "
                "choose an output apart from the inputs"
            )
        return replace(job, single=len(sources) == 1), sources

    def has_results(self) -> bool:
        """Those of other commands count too, so that their folders are refused."""
        return any(self.output.rglob(RECORD)) or super().has_results()

    def stored_info(self, source: Source) -> Record:
        with suppress(OSError, ValueError):
            info = json.loads((self.output / source.name / RECORD).read_bytes())
            return info if isinstance(info, dict) else {}
        return {}

    def has_companions(self, source: Source, info: Record) -> bool:
        names = [MIDI, TABLE] + [PAGE] * self.has_pages
        return all((self.output / source.name / name).exists() for name in names)

    def look_up(self, source: Source) -> tuple[Source, Row | None]:
        source, row = super().look_up(source)
        return source, row and _row(source, self.stored_info(source), None)

    def measure(self, source: Source) -> Item:
        file, stft = source.open(), self.transcriber.bands.stft
        seconds = file.samples / file.sample_rate
        frames = stft.frames(round(seconds * self.transcriber.bands.rate))
        memory = round(_BYTES_A_SECOND * min(seconds, LONGEST_SECONDS))
        cells, remedy = frames * len(self.transcriber.bands.hz), "set report=false"
        return Item(source, stft, seconds, frames, cells, memory, memory, remedy=remedy)

    def own_stages(self, device: torch.device, heartbeat: Heartbeat, threads: int) -> Stages:
        return {"transcribing": partial(self._transcribe_batch, device, heartbeat)}

    def _transcribe_batch(
        self, device: torch.device, heartbeat: Heartbeat, batch: Batch
    ) -> list[Row]:
        """Together, or else one by one, so that a bad file fails alone."""
        try:
            # Stamped before it is read: a file that changes meanwhile is redone by the next run.
            infos = [{"stamp": item.source.stamp()} for item in batch]
            began, files = time.perf_counter(), [item.source.open() for item in batch]
            recordings = [Recording.of_file(file, device) for file in files]
            found = self.transcriber.transcribe(recordings, heartbeat)
        except Exception as error:
            if len(batch) == 1 or is_device_failure(error):
                return [self.failure(batch[0], error)]
            found = []
        if not found:
            return [row for x in batch for row in self._transcribe_batch(device, heartbeat, [x])]
        rows, pace = [], (time.perf_counter() - began) / sum(item.frames for item in batch)
        for item, file, notes, info in zip(batch, files, found, infos, strict=True):
            heartbeat(0)
            try:
                info = self._write_folder(item.source, file, notes, info)
                rows.append(_row(item.source, info, round(pace * item.frames, 6)))
            except Exception as error:
                rows.append(self.failure(item, error))
        return rows

    def describe(self, source: Source, found: Transcription) -> Record:
        """What the record says of the notes."""
        return {"notes": len(found.notes), "tuning_cents": round(100 * found.tuning)}

    def _write_folder(
        self, source: Source, file: AudioFile, found: Transcription, info: Record
    ) -> Record:
        folder, warnings = self.output / source.name, [file.warning, *found.warnings]
        info = info | source.to_info() | self.describe(source, found)
        info |= {
            "settings": self.digest,
            "sample_rate": file.sample_rate,
            "channels": file.channels,
            "seconds": round(file.samples / file.sample_rate, 6),
        }
        warnings.append(_keep_corrections(folder, self.stored_info(source)))
        info["warning"] = warning_lines(source.key, warnings)
        for name in (RECORD, PAGE):
            (folder / name).unlink(missing_ok=True)
        write_midi(folder / MIDI, found.notes, self.transcriber.instrument.program)
        write_note_table(folder / TABLE, found.notes)
        info["written"] = {name: _checksum(folder / name) for name in (MIDI, TABLE)}
        if self.has_pages:
            self._write_page(source, file, found, list(filter(None, warnings)))
        with atomic_path(folder / RECORD) as partial:
            partial.write_text(json.dumps(info, indent=1), encoding="utf-8")
        return info

    def _write_page(
        self, source: Source, file: AudioFile, found: Transcription, warnings: list[str]
    ) -> None:
        from tfnmf.report.note_page import write_note_page

        folder, shown = self.output / source.name, self.shown_settings()
        names = ("instrument", "threshold", "dictionary", "start", "duration", "channels")
        write_note_page(
            [folder / PAGE] + [self.output / PAGE] * self.single,
            file,
            found,
            self.transcriber.bands,
            title=source.name,
            warnings=[text[0].upper() + text[1:] for text in warnings],
            files={"MIDI file": folder / MIDI, "Table of notes": folder / TABLE},
            settings={"settings": {name: shown[name] for name in names if shown.get(name)}},
            command=self.command_for(source),
            index=self.output / PAGE,
        )

    def finish(self, rows: Sequence[Record]) -> None:
        """Give the folder a list of its pages, unless it has its only recording's page."""
        front, alone = self.output / PAGE, len(rows) == 1 and rows[0]["status"] == "ok"
        if not self.has_pages or (alone and self.single and front.exists()):
            return
        from tfnmf.report import write_index

        def listed(row: Record) -> Record:
            name = row["factors"].removesuffix(f"/{MIDI}")
            return row | {"name": name or row["path"], "href": name and f"{name}/{PAGE}"}

        write_index(front, map(listed, rows), "Transcribed recordings")


def _row(source: Source, info: Record, fit_seconds: float | None) -> Row:
    row = Row.from_info(source, info, fit_seconds)
    columns = {f"list_{name}" if name == "notes" else name: x for name, x in row.columns.items()}
    columns["notes"] = info["notes"]
    return replace(row, factors=f"{source.name}/{MIDI}", columns=columns)


def _checksum(path: Path) -> int:
    return zlib.crc32(path.read_bytes())


def _keep_corrections(folder: Path, old: Record) -> str | None:
    """Set aside the files that the user has edited since they were written, and say so."""
    kept = []
    for name, checksum in old.get("written", {}).items():
        if (path := folder / Path(name).name).exists() and (now := _checksum(path)) != checksum:
            kept.append(path.rename(path.with_stem(f"{path.stem}.edited-{now:08x}")).name)
    return f"your edits are kept in {' and '.join(kept)}" if kept else None
