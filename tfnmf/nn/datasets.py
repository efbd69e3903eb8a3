"""Map-style datasets of factors. They hold only paths, so any kind of worker can take a copy."""

import csv
import json
import math
import os
import re
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import Dataset

from tfnmf.audio import STFT, spectrogram
from tfnmf.errors import InputError
from tfnmf.inputs import find_inputs
from tfnmf.models import load
from tfnmf.nn.factorize import Factorize, flat_activations
from tfnmf.tables import as_written

PathLike = str | os.PathLike[str]
Item = dict[str, Any]

# How the index spells a byte of a file name that is not UTF-8.
_ESCAPED_BYTE = re.compile(r"\\u(dc[89a-f][0-9a-f])")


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
        with open(index, newline="", encoding="utf-8-sig", errors="surrogateescape") as file:
            table = csv.DictReader(file)
            if not {"path", "status", "factors"} <= set(table.fieldnames or ()):
                raise InputError(
                    f"expected the columns path, status and factors in {index}, "
                    f"got {', '.join(table.fieldnames or ()) or 'none'}"
                )
            rows = list(table)
        finished = [row for row in rows if row["status"] == "ok"]
        if not finished:
            raise InputError(f"{index} lists no finished file")
        if len(finished) < len(rows):
            left_out = f"{len(rows) - len(finished)} of the {len(rows)} files in {index}"
            warnings.warn(f"{left_out} failed, and are left out", stacklevel=2)
        self.paths = [_unescaped(Path(), row["path"]) for row in finished]
        self._factors = [_unescaped(self.folder, row["factors"]) for row in finished]
        names = list(table.fieldnames or ())
        listed = names[names.index("warning") + 1 :] if "warning" in names else []
        types = _typed_columns(self.folder) if listed else {}
        self._columns = _Columns(
            {
                name: as_written(row[name], types.get(row["factors"], {}).get(name))
                for name in listed
            }
            for row in finished
        )

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Item:
        fit = load(self.folder / self._factors[index])
        item = {**fit.factors, "activations": flat_activations(fit), "path": self.paths[index]}
        return self._columns.added(item, index)


def _typed_columns(folder: Path) -> dict[str, dict[str, Any]]:
    """The index is text, but the folder's own record of it knows which values were numbers."""
    with suppress(OSError, ValueError, KeyError):
        rows = json.loads((folder / ".tfnmf" / "index.json").read_bytes())["rows"]
        return {row["factors"]: row.get("columns", {}) for row in rows}
    return {}


class _Columns:
    """Each column in every item, and of one type, so that any batch can be collated."""

    def __init__(self, rows: Iterable[Mapping[str, Any]]) -> None:
        rows = list(rows)
        names = dict.fromkeys(name for row in rows for name in row)
        self._values = {name: _of_one_type([row.get(name) for row in rows]) for name in names}

    def added(self, item: Item, index: int) -> Item:
        for name, values in self._values.items():
            while name in item or name == "lengths":
                name = f"list_{name}"
            item[name] = values[index]
        return item


def _of_one_type(values: list[Any]) -> list[Any]:
    given = [value for value in values if value not in (None, "")]
    if not given or not all(isinstance(x, float | int) and abs(x) < 2**63 for x in given):
        return ["" if value is None else str(value) for value in values]
    if len(given) == len(values) and len(set(map(type, given))) == 1:
        return values
    return [math.nan if value in (None, "") else float(value) for value in values]


def _unescaped(folder: Path, name: str) -> str:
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
    """

    def __init__(
        self,
        files: PathLike | Iterable[PathLike],
        layer: Factorize,
        stft: STFT | None = None,
        *,
        root: PathLike | None = None,
    ) -> None:
        if not isinstance(layer, Factorize):
            raise InputError(f"layer must be a tfnmf.nn.Factorize, got {type(layer).__name__}")
        if stft and layer.stft and stft != layer.stft:
            raise InputError(f"the layer expects {layer.stft}, not {stft}")
        chosen = stft or layer.stft
        if chosen is None:
            raise InputError("the layer has no STFT of its own: pass stft=tfnmf.STFT(…)")
        self.layer, self.stft = layer, chosen
        self._sources = find_inputs(files, root=root)
        self._columns = _Columns(source.details() for source in self._sources)
        self.paths = [source.path for source in self._sources]

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Item:
        file = self._sources[index].open()
        V = spectrogram(file.blocks(self.stft.sample_rate), self.stft)
        if file.warning:
            warnings.warn(file.warning, stacklevel=2)
        device = next((value.device for value in self.layer.state_dict().values()), V.device)
        with torch.no_grad():
            result = self.layer(V.to(device))
        named = result if isinstance(result, dict) else {self.layer.output: result}
        return self._columns.added({**named, "path": self.paths[index]}, index)
