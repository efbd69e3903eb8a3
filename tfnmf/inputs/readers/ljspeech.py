"""LJSpeech's `metadata.csv`, and the many corpora like it: `id|text`, for `wavs/id.wav`."""

from collections.abc import Iterator
from itertools import islice

from tfnmf.inputs.entry import Entry
from tfnmf.inputs.listing import Listing

SUFFIXES = (".csv", ".txt")
_COLUMNS = ("id", "text", "normalized_text")


def recognises(listing: Listing) -> bool:
    rows = [line.split("|") for _, line in islice(listing.numbered_lines(), 20)]
    return all(len(row) > 1 for row in rows) and any(listing.file(f"{x[0]}.wav") for x in rows)


def entries(listing: Listing) -> Iterator[Entry]:
    for _, line in listing.numbered_lines():
        cells = line.split("|", len(_COLUMNS) - 1)
        yield Entry(f"{cells[0]}.wav", dict(zip(_COLUMNS, cells, strict=False)))
