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
    (_, folder), *rows = listing.numbered_lines()
    if not listing.root:
        listing.may_start_above()
        stated = (str(absolute(os.path.join(start, folder))) for start in listing.folders)
        listing.folders = [*dict.fromkeys(stated), listing.folder]
    stem = os.path.basename(listing.path).removesuffix(".gz").rpartition(".")[0]
    beside = {column: listing.beside(stem + suffix) for suffix, column in _COLUMNS.items()}
    labels = {column: x.lines for column, x in beside.items() if x and len(x.lines) >= len(rows)}
    for count, (_, line) in enumerate(rows):
        yield Entry(line.split("\t")[0], {column: x[count] for column, x in labels.items()})
