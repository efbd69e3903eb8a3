"""Writing files so that a reader never sees half of one, and telling what they hold."""

import codecs
import hashlib
import json
import os
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tfnmf.errors import InputError

PARTIAL_SUFFIX = ".tfnmf-partial"


@contextmanager
def atomic_path(path: str | os.PathLike[str], otherwise: Path | None = None) -> Iterator[Path]:
    """Yield a hidden path beside `path`, and move it into place if the block succeeds.

    otherwise: where it goes, with a warning, if another program holds `path`.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        yield partial
        try:
            os.replace(partial, target)
        except PermissionError:
            if otherwise is None:
                raise
            os.replace(partial, otherwise)
            warnings.warn(
                f"{target} is open in another program, so the new one is {otherwise.name}. "
                "Close it, and the same command brings it up to date",
                stacklevel=2,
            )
    finally:
        partial.unlink(missing_ok=True)


def unicode_encoding(raw: bytes) -> str:
    """The form of Unicode that a text file is in, by its byte-order mark or its zero bytes."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if raw.count(0) > len(raw) // 5:
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def make_folder(folder: Path) -> None:
    """Create a folder for results, or say why there can be none."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        file = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        raise InputError(f"the output needs a folder where {file} is a file") from None
    except OSError as error:
        raise InputError(f"cannot create {error.filename}: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"no permission to write to {folder}; choose another output")


def digest(settings: Mapping[str, Any]) -> str:
    """A short name for plain values, by which stored results are matched to their settings."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]
