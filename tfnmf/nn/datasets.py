"""Map-style datasets of factors. They hold only paths, so any kind of worker can take a copy."""

import csv
import json
import math
import os
import re
import warnings
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from functools import cache
from itertools import zip_longest
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import Dataset

from tfnmf.audio import STFT, spectrogram
from tfnmf.errors import InputError
from tfnmf.inputs import find_inputs
from tfnmf.models import load
from tfnmf.nn.factorize import Factorize, flat_activations
from tfnmf.packed import in_blocks
from tfnmf.tables import as_written, long_cells

PathLike = str | os.PathLike[str]
Item = dict[str, Any]

# How the index spells a byte of a file name that is not UTF-8.
_ESCAPED_BYTE = re.compile(r"\\u(dc[89a-f][0-9a-f])")
_WORDS = {"": None, "True": True, "False": False}


class FactorDataset(Dataset[Item]):
    """The finished files of a `tfnmf decompose` output folder, in the order of its index.

    An item holds each factor by name, with "activations" as [features, T], the recording's
    "path", and the columns that its list gave it.
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).absolute()
        index = self.folder / "index.csv"
        if not index.is_file():
            raise InputError(f"expected the output of `tfnmf decompose`, but there is no {index}")
        table, count = _read_finished(index)
        if not table["path"]:
            raise InputError(f"{index} lists no finished file")
        if failed := count - len(table["path"]):
            left_out = f"{failed} of the {count} files in {index}"
            warnings.warn(f"{left_out} failed, and are left out", stacklevel=2)
        self.paths = [_unescape(Path(), x) if "\\u" in x else x for x in table.pop("path")]
        self._factors = table.pop("factors")
        numbers = _number_columns(self.folder) if table else ()
        self._columns = _Columns(
            {
                name: (_parse_numbers(cells) if name in numbers else None)
                or [as_written(x) if "'" in x else x for x in cells]
                for name, cells in table.items()
            }
        )

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Item:
        fit = load(self.folder / _unescape(self.folder, self._factors[index]))
        item = {**fit.factors, "activations": flat_activations(fit), "path": self.paths[index]}
        return self._columns.add_to(item, index)


def _read_finished(index: Path) -> tuple[dict[str, list[str]], int]:
    """Of the finished rows, the paths, factors and lists' columns; and the count of all rows."""
    with (
        long_cells(),
        open(index, newline="", encoding="utf-8-sig", errors="surrogateescape") as file,
    ):
        rows = filter(None, csv.reader(file))
        names, count = next(rows, []), 0
        if not {"path", "status", "factors"} <= set(names):
            raise InputError(
                f"expected the columns path, status and factors in {index}, "
                f"got {', '.join(names) or 'none'}"
            )
        listed = names[names.index("warning") + 1 :] if "warning" in names else []
        table: dict[str, list[str]] = {name: [] for name in ("path", "factors", *listed)}
        status = names.index("status")
        for block in in_blocks(rows):
            count += len(block)
            finished = [row for row in block if row[status : status + 1] == ["ok"]]
            # With the header on top, a column that every row here lacks is still there.
            for name, *cells in zip_longest(names, *finished, fillvalue=""):
                if name in table:
                    table[name] += cells
    return table, count


def _number_columns(folder: Path) -> Container[str]:
    """The index is text, but the folder's own records know which columns hold numbers."""
    with suppress(OSError, ValueError, KeyError):
        return set(json.loads((folder / ".tfnmf" / "columns.json").read_bytes())["numbers"])
    with suppress(OSError, ValueError, KeyError):  # a folder from an earlier version
        rows = json.loads((folder / ".tfnmf" / "index.json").read_bytes())["rows"]
        cells = [x for row in rows if row["status"] == "ok" for x in row.get("columns", {}).items()]
        texts = {name for name, value in cells if isinstance(value, str) and value}
        return {name for name, _ in cells} - texts
    return ()


def _parse_numbers(cells: list[str]) -> list[Any] | None:
    """None if a cell has been changed to text."""

    def parse(cell: str) -> Any:
        if cell in _WORDS:
            return _WORDS[cell]
        return int(cell) if cell.lstrip("-").isdigit() else float(cell)

    with suppress(ValueError):
        return list(map(cache(parse), cells))
    return None


class _Columns:
    """Each column in every item, and of one type, so that any batch can be collated."""

    def __init__(self, columns: Mapping[str, list[Any]]) -> None:
        self._values = {name: _of_one_type(values) for name, values in columns.items()}

    @classmethod
    def from_rows(cls, rows: list[dict[str, Any]]) -> "_Columns":
        names = dict.fromkeys(name for row in rows for name in row)
        return cls({name: [row.get(name) for row in rows] for name in names})

    def add_to(self, item: Item, index: int) -> Item:
        for name, values in self._values.items():
            while name in item or name == "lengths":
                name = f"list_{name}"
            item[name] = values[index]
        return item


def _of_one_type(values: list[Any]) -> list[Any]:
    if set(map(type, values)) == {str}:
        return values
    given = [value for value in values if value not in (None, "")]
    if not given or not all(isinstance(x, float | int) and abs(x) < 2**63 for x in given):
        return ["" if value is None else str(value) for value in values]
    if len(given) == len(values) and len(set(map(type, given))) == 1:
        return values
    return [math.nan if value in (None, "") else float(value) for value in values]


def _unescape(folder: Path, name: str) -> str:
    original = _ESCAPED_BYTE.sub(lambda match: chr(int(match[1], 16)), name)
    return name if original == name or os.path.exists(folder / name) else original


class FactorizedAudio(Dataset[Item]):
    """Recordings that are decoded and factorized when they are asked for, without gradients.

    An item holds the layer's result under the name of its `output` (or each factor by name),
    the recording's "path", and the columns that its list gives it.

    Args:
        files: files, folders, globs, lists or archives, as the commands take them.
        layer: a `Factorize`, on the CPU if there are workers.
        stft: by default the layer's. Files are resampled to its `sample_rate`, if it has one.
        root: where a list's relative paths start.
        channels, join: which channels to use, and whether several files are one recording's.
    """

    def __init__(
        self,
        files: PathLike | Iterable[PathLike],
        layer: Factorize,
        stft: STFT | None = None,
        *,
        root: PathLike | None = None,
        channels: Iterable[int] | None = None,
        join: bool = False,
    ) -> None:
        if not isinstance(layer, Factorize):
            raise InputError(f"layer must be a tfnmf.nn.Factorize, got {type(layer).__name__}")
        if stft and layer.stft and stft != layer.stft:
            raise InputError(f"the layer expects {layer.stft}, not {stft}")
        chosen = stft or layer.stft
        if chosen is None:
            raise InputError("the layer has no STFT of its own: pass stft=tfnmf.STFT(…)")
        self.layer, self.stft = layer, chosen
        self._sources = find_inputs(files, root=root, channels=channels, join=join)
        self._columns = _Columns.from_rows([source.details() for source in self._sources])
        self.paths = [source.path for source in self._sources]

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Item:
        file = self._sources[index].open()
        V = spectrogram(file.blocks(self.stft.sample_rate), self.stft)
        for line in (file.warning or "").splitlines():
            warnings.warn(line, stacklevel=2)
        device = next((value.device for value in self.layer.state_dict().values()), V.device)
        with torch.no_grad():
            result = self.layer(V.to(device))
        named = result if isinstance(result, dict) else {self.layer.output: result}
        return self._columns.add_to({**named, "path": self.paths[index]}, index)
