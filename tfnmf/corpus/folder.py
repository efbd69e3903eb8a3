"""An output folder's own files, which hold its settings and records."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tfnmf.errors import InputError
from tfnmf.files import atomic_path

FORMAT_VERSION = 1
STATE = ".tfnmf"


def read_state(root: Path, name: str, *, required: bool = False) -> dict[str, Any]:
    """One of the folder's own files. A damaged one counts as missing, unless it is `required`."""
    path = root / STATE / name
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        version = int(stored["version"])
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (ValueError, KeyError, TypeError):
        if required:
            raise InputError(f"{path} is damaged; overwrite=true writes it anew") from None
        return {}
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this tfnmf reads up to {FORMAT_VERSION}; "
            "upgrade tfnmf or choose another output"
        )
    return stored


def write_state(root: Path, name: str, **content: Any) -> None:
    with atomic_path(root / STATE / name) as partial:
        partial.write_text(json.dumps({"version": FORMAT_VERSION, **content}), encoding="utf-8")


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    return "; ".join(_differences(old, new))


def _differences(old: Any, new: Any, key: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict) and old.get("name") == new.get("name"):
        for name in dict.fromkeys([*old, *new]):
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        yield f"{key} was {_brief(old)}, now {_brief(new)}"


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return str(value.get("name", "set"))
    return "unset" if value is None else str(value)
