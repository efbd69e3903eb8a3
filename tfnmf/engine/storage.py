"""Factor files: safetensors, with JSON in the header. This file knows nothing of what they mean."""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from tfnmf.errors import InputError
from tfnmf.files import atomic_path
from tfnmf.version import __version__

FORMAT_VERSION = 2
_CHECKED_TEXTS = ("model", "stft", "stem_settings", "others")
_TEXTS = (*_CHECKED_TEXTS, "info")


def _checksum(tensors: Mapping[str, Tensor], header: Mapping[str, str]) -> str:
    crc = zlib.crc32("".join(header.get(key, "") for key in _CHECKED_TEXTS).encode())
    for name in sorted(tensors):
        crc = zlib.crc32(tensors[name].numpy().tobytes(), crc)
    return f"{crc:08x}"


def write_file(
    path: str | os.PathLike[str], tensors: Mapping[str, Tensor], description: Mapping[str, Any]
) -> None:
    """Each value of `description` becomes a JSON text in the header."""
    copies = {
        name: value.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, value in tensors.items()
    }
    header = {"format": "tfnmf", "format_version": str(FORMAT_VERSION), "written_by": __version__}
    for key, value in description.items():
        try:
            header[key] = json.dumps(value)
        except TypeError as error:
            raise InputError(f"{key} must be plain JSON data: {error}") from error
    header["crc32"] = _checksum(copies, header)
    with atomic_path(path) as partial:
        partial.write_bytes(save(copies, header))


@contextmanager
def refusing_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turns whatever goes wrong in reading `path` into an InputError that names it."""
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
        size, length = int.from_bytes(file.read(8), "little"), os.fstat(file.fileno()).st_size
        if size > length:
            raise ValueError("its header is cut off")
        entries = dict(json.loads(file.read(size)))
    header = dict(entries.pop("__metadata__", None) or {})
    if header.get("format") != "tfnmf":
        raise InputError("this safetensors file was not written by tfnmf")
    if int(header["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"its format version {header['format_version']} is newer than this tfnmf reads "
            f"({FORMAT_VERSION}); upgrade tfnmf"
        )
    if 8 + size + max(entry["data_offsets"][1] for entry in entries.values()) != length:
        raise ValueError("its length is not what its header says")
    return header


def read_info(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A factor file's `info`, without reading its tensors. A file that is cut off is refused."""
    with refusing_damage(path):
        return dict(json.loads(_header(path)["info"]))


def read_file(path: str | os.PathLike[str]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the description that `write_file` got. Call it in `refusing_damage`."""
    header = _header(path)
    tensors = load(Path(path).read_bytes())
    if _checksum(tensors, header) != header["crc32"]:
        raise ValueError("its checksum does not match")
    return tensors, {key: json.loads(header[key]) for key in _TEXTS if key in header}
