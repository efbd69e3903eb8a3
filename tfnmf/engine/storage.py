"""Factor files: safetensors, with the model and its STFT as JSON in the header."""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from tfnmf import __version__
from tfnmf.audio.stft import STFT
from tfnmf.engine.names import MODELS, check_registered
from tfnmf.errors import InputError
from tfnmf.files import atomic_path

if TYPE_CHECKING:
    from tfnmf.engine.result import Fit

FORMAT_VERSION = 1
_RECORDS = ("cost", "history", "n_iter", "lengths")


def _checksum(tensors: Mapping[str, Tensor], header: Mapping[str, str]) -> str:
    crc = zlib.crc32((header["model"] + header["stft"]).encode())
    for name in sorted(tensors):
        crc = zlib.crc32(tensors[name].numpy().tobytes(), crc)
    return f"{crc:08x}"


def write_fit(fit: "Fit", path: str | os.PathLike[str], info: Mapping[str, Any]) -> None:
    check_registered(fit.model)
    named = fit.factors | {name: getattr(fit, name) for name in _RECORDS}
    tensors = {
        name: value.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, value in named.items()
    }
    try:
        notes = json.dumps(info)
    except TypeError as error:
        raise InputError(f"info must be plain JSON data: {error}") from error
    header = {
        "format": "tfnmf",
        "format_version": str(FORMAT_VERSION),
        "written_by": __version__,
        "model": json.dumps({"name": fit.model.name, "settings": fit.model.settings()}),
        "stft": json.dumps(fit.stft and fit.stft.settings()),
        "info": notes,
    }
    header["crc32"] = _checksum(tensors, header)
    with atomic_path(path) as partial:
        partial.write_bytes(save(tensors, header))


@contextmanager
def _refusing_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    if not Path(path).is_file():
        raise InputError(f"{path}: no such factor file")
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged, or is not a factor file ({error})") from error


def _header(path: str | os.PathLike[str]) -> dict[str, str]:
    # Read by hand: safetensors' own reader refuses file names that are not UTF-8.
    with open(path, "rb") as file:
        size = int.from_bytes(file.read(8), "little")
        if size > os.fstat(file.fileno()).st_size:
            raise ValueError("its header is cut off")
        header = dict(dict(json.loads(file.read(size))).get("__metadata__") or {})
    if header.get("format") != "tfnmf":
        raise InputError("this safetensors file was not written by tfnmf")
    if int(header["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"its format version {header['format_version']} is newer than this tfnmf reads "
            f"({FORMAT_VERSION}); upgrade tfnmf"
        )
    return header


def read_info(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A factor file's `info`, without reading its tensors."""
    with _refusing_damage(path):
        return dict(json.loads(_header(path)["info"]))


def _frozen(setting: Any) -> Any:
    """JSON has lists where a model has tuples."""
    return tuple(map(_frozen, setting)) if isinstance(setting, list) else setting


def read_fit(path: str | os.PathLike[str]) -> "Fit":
    with _refusing_damage(path):
        header = _header(path)
        tensors = load(Path(path).read_bytes())
        if _checksum(tensors, header) != header["crc32"]:
            raise ValueError("its checksum does not match")
        described = json.loads(header["model"])
        if described["name"] not in MODELS:
            raise InputError(
                f"its model {described['name']!r} is unknown here. Install the package that has "
                "it, pass its class to tfnmf.register, or upgrade tfnmf"
            )
        settings = {name: _frozen(value) for name, value in dict(described["settings"]).items()}
        model = MODELS[described["name"]](**settings)
        transform = json.loads(header["stft"])
        return model.result_type(
            model,
            {name: tensors[name] for name in model.axes},
            **{name: tensors[name] for name in _RECORDS},
            stft=None if transform is None else STFT(**transform),
            info=json.loads(header["info"]),
        )
