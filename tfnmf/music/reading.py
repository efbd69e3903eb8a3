"""From a file, rows or a DataFrame to notes."""

import csv
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

from tfnmf.errors import InputError
from tfnmf.music.formats import is_midi, is_xml, is_zip, refuse_other_format
from tfnmf.music.instruments import is_drum
from tfnmf.music.layout import inferred_layout
from tfnmf.music.musicxml import musicxml_notes
from tfnmf.music.musicxml_file import MAX_XML_BYTES
from tfnmf.music.notes import MAX_NOTES, Note, as_text, check_count, digest_notes
from tfnmf.music.tables import Table, decode_text, is_json, json_rows, text_table
from tfnmf.music.titles import titled_layout

MAX_BYTES = 20_000_000
MAX_COLUMNS = 64


class _MidiNotes(tuple[Note, ...]):
    """Notes that keep their file's bytes, for `reading_with_digest`."""

    data: bytes


def read_score(path: str | os.PathLike[str]) -> tuple[Note, ...]:
    """Read MIDI, MusicXML, or a table or JSON list with pitch, start, end and optionally source."""
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(max(MAX_BYTES, MAX_XML_BYTES) + 1)
        if is_midi(data):
            notes = _MidiNotes(_read_midi(data))
            notes.data = data
            return notes
        refuse_other_format(data, Path(path).suffix)
        if is_xml(data) or is_zip(data):
            return _tidy(musicxml_notes(data), by_name=False)
        if len(data) > MAX_BYTES:
            raise InputError(f"it is larger than {MAX_BYTES // 10**6} MB")
        text = decode_text(data)
        if is_json(text):
            return _tidy(_notes_of_rows(json_rows(text), documented=False))
        return _tidy(_notes_of_table(text_table(text), "line"))
    except OSError as error:
        raise InputError(f"cannot read the score {path}: {error.strerror}") from None
    except (ValueError, csv.Error, RecursionError) as error:
        raise InputError(f"cannot use the score {path}: {error}") from None


def as_notes(score: Any) -> tuple[Note, ...]:
    """Notes from a file, a DataFrame, Notes, rows (pitch, start, end[, source]) or mappings."""
    if isinstance(score, str | os.PathLike):
        return read_score(score)
    if isinstance(score, _MidiNotes):
        return score
    if isinstance(score, Sequence) and all(isinstance(row, Note) for row in score):
        return _tidy(score, by_name=False)
    return _tidy(_notes_of_rows(score, documented=True))


def reading_with_digest(notes: Sequence[Note], digest: str) -> Sequence[Note]:
    """The notes, or the literal reading of their MIDI file if a folder was begun with that."""
    if isinstance(notes, _MidiNotes) and digest_notes(notes) != digest:
        literal = _read_midi(notes.data, literal=True)
        return literal if digest_notes(literal) == digest else notes
    return notes


def _read_midi(data: bytes, literal: bool = False) -> tuple[Note, ...]:
    from tfnmf.music.midi import midi_notes  # Only a MIDI file should cost mido's import.

    return _tidy(midi_notes(data, literal), by_name=False)


def _notes_of_rows(score: Any, documented: bool) -> list[Note]:
    if (named := _named_columns(score)) is not None:
        turned = zip_longest(*named.values())
        titled = any(isinstance(title, str) for title in named)
        score = (dict(zip(named, row, strict=True)) for row in turned) if titled else turned
    if not isinstance(score, Iterable) or isinstance(score, Mapping | str | bytes):
        raise InputError(f"a score is a list of (pitch, start, end), not {type(score).__name__}")
    rows = list(islice(score, MAX_NOTES + 1))
    check_count(len(rows))
    # Rows of one shape are read together, since a column's values tell its unit.
    shapes: dict[Any, Table] = {}
    notes: dict[int, Note] = {}
    for number, row in enumerate(rows, 1):
        if isinstance(row, Note):
            notes[number] = row
            continue
        titles, cells = _titles_and_cells(row, number)
        table = shapes.setdefault(titles and tuple(titles), Table(titles, [], []))
        table.rows.append(cells)
        table.lines.append(number)
    for table in shapes.values():
        notes.update(zip(table.lines, _notes_of_table(table, "note", documented), strict=True))
    return [notes[number] for number in sorted(notes)]


def _named_columns(score: Any) -> dict[Any, list[Any]] | None:
    """Of a DataFrame, a structured array or a mapping of columns."""
    if isinstance(score, Mapping):
        columns = all(hasattr(x, "__len__") and not isinstance(x, str) for x in score.values())
        return {name: list(column) for name, column in score.items()} if columns else None
    names = getattr(score, "columns", getattr(getattr(score, "dtype", None), "names", None))
    return None if names is None else {name: list(score[name]) for name in names}


def _titles_and_cells(row: Any, number: int) -> tuple[list[str] | None, list[Any]]:
    if {"pitch", "start"} <= set(getattr(row, "_fields", ())):  # as from DataFrame.itertuples
        row = row._asdict()
    if isinstance(row, Mapping) and row:
        return [str(title) for title in row], list(row.values())
    if hasattr(row, "tolist"):
        row = row.tolist()
    cells = list(row) if isinstance(row, Iterable) and not isinstance(row, str) else []
    if len(cells) < 3:
        raise InputError(
            f"note {number}: expected pitch, start, end and an optional source, got {row!r}"
        )
    return None, cells


def _notes_of_table(table: Table, unit: str, documented: bool = False) -> list[Note]:
    if not table.rows:
        return []
    titles = table.titles and table.titles[:MAX_COLUMNS]
    width = len(titles) if titles else min(max(map(len, table.rows)), MAX_COLUMNS)
    columns = [[row[i] if i < len(row) else "" for row in table.rows] for i in range(width)]
    if titles:
        layout = titled_layout(titles, columns)
    else:  # Some programs put two tabs between cells.
        filled = [column for column in columns if any(map(as_text, column))]
        columns = filled if len(filled) >= 3 else columns
        layout = inferred_layout(columns, documented)
    notes = []
    for number, row in zip(table.lines, zip(*columns, strict=True), strict=True):
        try:
            notes.append(layout.note(row))
        except InputError as error:
            raise InputError(f"{unit} {number}: {error}") from None
    return notes


def _tidy(notes: Sequence[Note], by_name: bool = True) -> tuple[Note, ...]:
    """Sources that differ only in case take their first spelling.

    by_name: the notes of a source with a drum's name become hits.
    """
    if not notes:
        raise InputError("the score has no notes")
    check_count(len(notes))
    first: dict[str, str] = {}
    sources = dict.fromkeys(note.source for note in notes)
    spelt = {source: first.setdefault(source.casefold(), source) for source in sources}
    drums = {source for source in sources if by_name and is_drum(source)}

    def tidy(note: Note) -> Note:
        if note.source not in drums and spelt[note.source] == note.source:
            return note
        return replace(note, source=spelt[note.source], drum=note.drum or note.source in drums)

    return tuple(map(tidy, notes))
