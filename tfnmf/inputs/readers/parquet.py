"""Parquet files, as Hugging Face's datasets write them: a row holds a recording's bytes.

A table that holds only paths is read as a list.
"""

import io
import posixpath
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import soundfile

from tfnmf.audio.containers.data import MOST_BYTES_IN_MEMORY, Data, too_large
from tfnmf.audio.formats import has_audio_magic, named_like_audio
from tfnmf.errors import InputError
from tfnmf.inputs.entry import Entry, Member
from tfnmf.inputs.listing import Listing
from tfnmf.inputs.readers.members import MOST_LABEL_BYTES
from tfnmf.inputs.readers.records import from_records, path_column
from tfnmf.inputs.sequential import Sequential
from tfnmf.inputs.text import MOST_ITEMS, too_many

SUFFIXES = (".parquet", ".pq")
_BATCH_BYTES = 2**20


@dataclass(frozen=True, slots=True)
class _Cell(Member):
    column: str
    row: int
    before: int

    @property
    def position(self) -> int:
        return self.before

    def data(self, path: str, called: str) -> Data:
        Data.of(path, called)  # says why it cannot be read
        if not (found := _Column.of(path, self.column).block(self.row)):
            raise InputError(f"{called}: its row holds no audio")
        return Data.of(io.BytesIO(found), called)


class _Column(Sequential):
    """A block is a row's recording."""

    @cached_property
    def _starts(self) -> list[int]:
        with _open_table(self.path) as file:
            return [0, *accumulate(group.num_rows for group in _groups(file))]

    def start_for(self, number: int) -> int:
        return self._starts[bisect_right(self._starts, number) - 1]

    def blocks_from(self, start: int) -> Iterator[bytes]:
        with _open_table(self.path) as file:
            for group in range(self._starts.index(start), file.num_row_groups):
                yield from map(_audio_bytes, _cells(file, self.details[0], group))


def recognises(listing: Listing) -> bool:
    return listing.head.startswith(b"PAR1")


def entries(listing: Listing) -> Iterator[Entry]:
    with _open_table(listing.path) as file:
        count = file.metadata.num_rows
        if count > MOST_ITEMS:
            raise too_many(listing.path)
        if not count:
            return
        sizes = _sizes(file)
        audio = [name for name in file.schema_arrow.names if _holds_audio(file, name)]
        small = [
            leaf.path
            for leaf in file.schema
            if (leaf.physical_type != "BYTE_ARRAY" or leaf.logical_type.type != "NONE")
            and sizes[leaf.path] / count <= MOST_LABEL_BYTES
            and (leaf.path.split(".")[0] not in audio or leaf.name == "path")
        ]
        records = _records(file, small)
        if not audio:
            yield from from_records(listing, ((f"row {n}", x) for n, x in enumerate(records, 1)))
            return
        row_bytes = sum(sizes.values()) // count
        if row_bytes > MOST_BYTES_IN_MEMORY:
            raise too_large(f"{listing.path}, a row", MOST_BYTES_IN_MEMORY)
        for row, record in enumerate(records):
            names = {name: (record.pop(name, None) or {}).get("path") or "" for name in audio}
            for column, own in names.items():
                own = posixpath.basename(own.replace("\\", "/"))
                name = f"{column}/" * (len(audio) > 1) + f"{row:06d}" + f"-{own}" * bool(own)
                yield Entry(columns=record, member=_Cell(name, column, row, row * row_bytes))


@contextmanager
def _open_table(path: str) -> Iterator[Any]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{path}: a Parquet table, which needs pyarrow: pip install 'tfnmf[parquet]'"
        ) from None
    try:
        # With a buffer, pyarrow reads a page at a time, and not a whole group of rows.
        with open(path, "rb") as raw:
            yield pyarrow.parquet.ParquetFile(raw, buffer_size=_BATCH_BYTES, pre_buffer=False)
    except (pyarrow.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise InputError(f"{path}: a Parquet table, cut off or damaged ({error})") from None


def _groups(file: Any) -> Iterator[Any]:
    return map(file.metadata.row_group, range(file.num_row_groups))


def _sizes(file: Any) -> dict[str, int]:
    sizes = dict.fromkeys((leaf.path for leaf in file.schema), 0)
    for group in _groups(file):
        for chunk in map(group.column, range(group.num_columns)):
            sizes[chunk.path_in_schema] += chunk.total_uncompressed_size
    return sizes


def _cells(file: Any, column: str, group: int) -> Iterator[Any]:
    about = file.metadata.row_group(group)
    rows = max(1, min(64, _BATCH_BYTES * about.num_rows // max(1, about.total_byte_size)))
    for batch in file.iter_batches(rows, [group], [column], use_threads=False):
        yield from batch.column(0).to_pylist()


def _holds_audio(file: Any, name: str) -> bool:
    kind = file.schema_arrow.field(name).type
    fields = {kind.field(number).name for number in range(kind.num_fields)}
    if {"array", "sampling_rate"} <= fields:
        return True
    if "bytes" not in fields and not str(kind).endswith("binary"):
        return False
    cells = (cell for n in range(file.num_row_groups) for cell in _cells(file, name, n))
    # Images are stored in the same way, so the first recording must show itself.
    for cell in cells:
        if data := _audio_bytes(cell):
            named = isinstance(cell, dict) and named_like_audio(cell.get("path") or "")
            return named or has_audio_magic(data[:16]) or path_column((name,)) is not None
    return False


def _audio_bytes(cell: Any) -> bytes:
    if not isinstance(cell, dict):
        return cell or b""
    if cell.get("bytes") or not cell.get("array") or not cell.get("sampling_rate"):
        return cell.get("bytes") or b""
    wav, samples = io.BytesIO(), np.asarray(cell["array"], np.float32)
    soundfile.write(wav, samples.T, int(cell["sampling_rate"]), "FLOAT", format="WAV")
    return wav.getvalue()


def _records(file: Any, leaves: list[str]) -> Iterator[dict[str, Any]]:
    if not leaves:
        yield from ({} for _ in range(file.metadata.num_rows))
        return
    for batch in file.iter_batches(1024, columns=leaves, use_threads=False):
        yield from map(_as_json, batch.to_pylist())


def _as_json(value: Any) -> Any:
    """As JSON can hold it: dates and decimals become text."""
    if isinstance(value, dict):
        return {name: _as_json(inner) for name, inner in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_as_json, value))
    return value if isinstance(value, str | int | float | None) else str(value)
