"""An output folder: its settings, and the runs that share it."""

import json
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from tfnmf.errors import InputError
from tfnmf.files import PARTIAL_SUFFIX, atomic_path, make_folder

FORMAT_VERSION = 1
STATE = ".tfnmf"


class OutputFolder:
    """A context in which this process is one of the runs that write to `root`."""

    def __init__(self, root: Path) -> None:
        self._root, self._state = root, root / STATE
        self.guard = FileLock(self._state / "lock")
        self._alive = FileLock(self._state / f"run-{uuid.uuid4().hex}")

    def join(self, claim: Callable[[bool], None]) -> "OutputFolder":
        """`claim` is called under the lock, and told whether another run is writing here."""
        make_folder(self._state)
        with self.guard:
            claim(self._sweep_dead_runs())
            self._alive.acquire()
        return self

    def __enter__(self) -> "OutputFolder":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        with self.guard:
            self._alive.release()
            # A run that was cut short counts as dead, since its workers may have left pieces.
            marker = Path(self._alive.lock_file)
            marker.touch() if kind else marker.unlink(missing_ok=True)
            self._sweep_dead_runs()

    def _sweep_dead_runs(self) -> bool:
        """Remove what killed runs left half-written. True, and no sweep, if another is alive."""
        dead = list(self._state.glob("run-*"))
        for marker in dead:
            try:
                with FileLock(marker, timeout=0):
                    pass
            except Timeout:
                return True
        if dead:
            for leftover in (*self._root.rglob(f".*{PARTIAL_SUFFIX}"), *dead):
                leftover.unlink(missing_ok=True)
        return False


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
