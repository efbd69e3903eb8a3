"""Factor files: safetensors, with JSON in the header. This file knows nothing of what they mean."""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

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
_STREAMED_BYTES = 2**26
_TYPES = {
    **{torch.float64: "F64", torch.float32: "F32", torch.float16: "F16", torch.bfloat16: "BF16"},
    **{torch.int64: "I64", torch.int32: "I32", torch.int16: "I16", torch.int8: "I8"},
    **{torch.uint8: "U8", torch.bool: "BOOL", torch.complex64: "C64"},
}


def _bytes(tensor: Tensor) -> memoryview:
    """Of a contiguous tensor, without a copy."""
    return tensor.as_strided([tensor.numel()], [1]).view(torch.uint8).numpy().data


def _checksum(tensors: Mapping[str, Tensor], header: Mapping[str, str]) -> str:
    crc = zlib.crc32("".join(header.get(key, "") for key in _CHECKED_TEXTS).encode())
    for name in sorted(tensors):
        crc = zlib.crc32(_bytes(tensors[name]), crc)
    return f"{crc:08x}"


def write_file(
    path: str | os.PathLike[str], tensors: Mapping[str, Tensor], description: Mapping[str, Any]
) -> None:
    """Each value of `description` becomes a JSON text in the header."""
    copies = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    header = {"format": "tfnmf", "format_version": str(FORMAT_VERSION), "written_by": __version__}
    for key, value in description.items():
        try:
            header[key] = json.dumps(value)
        except TypeError as error:
            raise InputError(f"{key} must be plain JSON data: {error}") from error
    header["crc32"] = _checksum(copies, header)
    with atomic_path(path) as partial:
        if sum(value.nbytes for value in copies.values()) < _STREAMED_BYTES:
            partial.write_bytes(save({name: x.clone() for name, x in copies.items()}, header))
        else:
            with open(partial, "wb") as file:
                _stream_tensors(file, copies, header)


def _stream_tensors(file: BinaryIO, tensors: Mapping[str, Tensor], header: Any) -> None:
    """By hand: the library's `save` holds all bytes twice, and its `save_file` hides OS errors."""
    names = sorted(tensors, key=lambda name: (-tensors[name].element_size(), name))  # aligns them
    entries, end = {"__metadata__": header}, 0
    for name in names:
        x = tensors[name]
        span = [end, end := end + x.nbytes]
        entries[name] = {"dtype": _TYPES[x.dtype], "shape": list(x.shape), "data_offsets": span}
    text = json.dumps(entries).encode()
    text += b" " * (-len(text) % 8)
    file.write(len(text).to_bytes(8, "little") + text)
    for name in names:
        file.write(_bytes(tensors[name]))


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
        if file.peek(1)[:1] != b"{" and not os.fspath(path).endswith(".safetensors"):
            raise InputError(
                "this is not a factor file; if it is a recording, `tfnmf decompose` or "
                "`tfnmf learn` makes one of it"
            )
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
