"""Map-style datasets of factors. They hold only paths, so any kind of worker can take a copy."""

import csv
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import Dataset

from tfnmf.audio import STFT, spectrogram
from tfnmf.errors import InputError
from tfnmf.inputs import find_inputs
from tfnmf.models import load
from tfnmf.nn.factorize import Factorize, flat_activations

PathLike = str | os.PathLike[str]
Item = dict[str, Any]

# How the index spells a byte of a file name that is not UTF-8.
_ESCAPED_BYTE = re.compile(r"\\u(dc[89a-f][0-9a-f])")


class FactorDataset(Dataset[Item]):
    """The finished files of a `tfnmf decompose` output folder, in the order of its index.

    An item holds each factor by name, with "activations" as [features, T], and the recording's
    "path".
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

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Item:
        fit = load(self.folder / self._factors[index])
        return {**fit.factors, "activations": flat_activations(fit), "path": self.paths[index]}


def _unescaped(folder: Path, name: str) -> str:
    original = _ESCAPED_BYTE.sub(lambda match: chr(int(match[1], 16)), name)
    return name if original == name or os.path.exists(folder / name) else original


class FactorizedAudio(Dataset[Item]):
    """Recordings that are decoded and factorized when they are asked for, without gradients.

    An item holds the layer's result under the name of its `output` (or each factor by name), and
    the recording's "path".

    Args:
        files: files, folders, globs or lists, as the commands take them.
        layer: a `Factorize`, on the CPU if there are workers.
        stft: by default the layer's. Files are resampled to its `sample_rate`, if it has one.
    """

    def __init__(
        self, files: PathLike | Iterable[PathLike], layer: Factorize, stft: STFT | None = None
    ) -> None:
        if not isinstance(layer, Factorize):
            raise InputError(f"layer must be a tfnmf.nn.Factorize, got {type(layer).__name__}")
        if stft and layer.stft and stft != layer.stft:
            raise InputError(f"the layer expects {layer.stft}, not {stft}")
        chosen = stft or layer.stft
        if chosen is None:
            raise InputError("the layer has no STFT of its own: pass stft=tfnmf.STFT(…)")
        self.layer, self.stft = layer, chosen
        self._sources = find_inputs(files)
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
        return {**named, "path": file.path}
