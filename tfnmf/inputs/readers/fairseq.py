"""fairseq's lists for wav2vec and HuBERT: a folder, then a path and its samples on each line."""

import os
import re
from collections.abc import Iterator
from itertools import islice

from tfnmf.inputs.entry import Entry
from tfnmf.inputs.listing import Listing, absolute

SUFFIXES = (".tsv", ".txt")
_ROW = re.compile(r"([^\t]+)\t\d+")
# Line for line beside the list.
_COLUMNS = {".wrd": "text", ".ltr": "letters", ".phn": "phones"}


def recognises(listing: Listing) -> bool:
    lines = [line for _, line in islice(listing.numbered_lines(), 20)]
    if len(lines) < 2 or "\t" in lines[0] or not all(map(_ROW.fullmatch, lines[1:])):
        return False
    return bool(re.search(r"[/\\]", lines[0])) or os.path.isdir(
        os.path.join(listing.folder, lines[0])
    )


def entries(listing: Listing) -> Iterator[Entry]:
    rows = listing.numbered_lines()
    _, folder = next(rows)
    if not listing.root:
        listing.may_start_above()
        stated = (str(absolute(os.path.join(start, folder))) for start in listing.folders)
        listing.folders = [*dict.fromkeys(stated), listing.folder]
    stem = os.path.basename(listing.path).removesuffix(".gz").rpartition(".")[0]
    beside = {column: listing.beside(stem + suffix) for suffix, column in _COLUMNS.items()}
    count = sum(1 for _ in listing.numbered_lines()) - 1 if any(beside.values()) else 0
    labels = {column: iter(x.lines) for column, x in beside.items() if x and x.text.count >= count}
    for _, line in rows:
        yield Entry(line.split("\t")[0], {column: next(x) for column, x in labels.items()})
