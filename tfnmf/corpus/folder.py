"""An output folder: its settings, its index, and the runs that share it.

A factor file is the only record that its input is finished: it is written last, atomically, and
names its source and settings. So a run can be killed at any moment, and the index is only a view.
"""

import filecmp
import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from tfnmf.corpus.results import Row
from tfnmf.engine import read_info
from tfnmf.errors import InputError
from tfnmf.files import PARTIAL_SUFFIX, atomic_path
from tfnmf.inputs.finding import FACTORS_SUFFIX, Source
from tfnmf.tables import is_formula, write_table

FORMAT_VERSION = 1
_COLUMNS = [field.name for field in fields(Row)]


class OutputFolder:
    """A context in which this process is one of the runs that write to `root`."""

    def __init__(self, root: Path, settings: dict[str, Any], *, overwrite: bool = False) -> None:
        self.root = root
        self._settings = json.loads(json.dumps(settings))
        self._digest = digest(settings)
        self._overwrite = overwrite
        self._state = root / ".tfnmf"
        self.guard = FileLock(self._state / "lock")
        self._alive = FileLock(self._state / f"run-{uuid.uuid4().hex}")

    def __enter__(self) -> "OutputFolder":
        self._check_foreign_files()
        make_folder(self._state)
        with self.guard:
            shared = self._sweep_dead_runs()
            earlier = self._read("settings.json").get("settings")
            if earlier != self._settings:
                if earlier is not None:
                    self._check_replaceable(earlier, shared)
                    (self.root / "index.csv").unlink(missing_ok=True)
                self._write("index.json", rows=[])
                self._write("settings.json", settings=self._settings)
            self._alive.acquire()
        return self

    def __exit__(self, *exception: object) -> None:
        with self.guard:
            self._alive.release()
            Path(self._alive.lock_file).unlink(missing_ok=True)
            self._sweep_dead_runs()

    def look_up(self, source: Source) -> tuple[Source, Row | None]:
        """The name under which this source is kept here, and its row if it is finished."""
        info = stored_info(self.root, source)
        if _belongs_to_another(info, source):
            source = source.renamed()
            info = stored_info(self.root, source)
        finished = (
            info.get("settings") == self._digest
            and info.get("stamp") == stamp(source.path)
            and all(path.exists() for path in stored_outputs(self.root, source, info))
        )
        return source, Row.of(source, info) if finished else None

    def write_index(self, rows: list[Row], inputs: set[str]) -> list[Row]:
        """Merge rows with those of other shards and runs. `inputs` holds all shards' paths."""
        with self.guard:
            merged = {row["path"]: Row(**row) for row in self._read("index.json").get("rows", [])}
            for row in rows:
                earlier = merged.get(row.path)
                if earlier and row.status == "ok" and row.fit_seconds is None:
                    row = replace(row, fit_seconds=earlier.fit_seconds)
                merged[row.path] = row
            claimed = {row.factors for row in rows}
            kept = [
                row
                for path, row in sorted(merged.items())
                if path in inputs
                or (row.factors not in claimed and os.path.isfile(self.root / row.factors))
            ]
            records = [asdict(row) for row in kept]
            self._write("index.json", rows=records)
            for record in records:
                if is_formula(record["factors"]):  # still a path, but no longer a formula
                    record["factors"] = "./" + record["factors"]
            write_table(self.root / "index.csv", records, _COLUMNS)
        return kept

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
            for leftover in (*self.root.rglob(f".*{PARTIAL_SUFFIX}"), *dead):
                leftover.unlink(missing_ok=True)
        return False

    def _check_foreign_files(self) -> None:
        """A manifest called index.csv, say, must not give way to a first run's index."""
        names = ["index.csv", *["report.html"] * bool(self._settings.get("report"))]
        found = [path for name in names if (path := self.root / name).is_file()]
        if not found or self._overwrite or self._state.exists():
            return
        with open(found[0], "rb") as file:  # A copy of a finished folder may lack hidden files.
            if not file.read(100).startswith(",".join(_COLUMNS[:5]).encode()):
                raise InputError(
                    f"this run would replace {found[0]}, which no earlier run wrote. "
                    "Choose another output, or allow it with overwrite=true"
                )

    def _check_replaceable(self, earlier: dict[str, Any], shared: bool) -> None:
        changes = "; ".join(_differences(earlier, self._settings))
        if shared:
            raise InputError(
                f"another run is writing to {self.root} with other settings ({changes}). "
                "Wait for it, or choose another output"
            )
        if not self._overwrite and any(self.root.rglob(f"*{FACTORS_SUFFIX}")):
            raise InputError(
                f"{self.root} holds results made with other settings ({changes}). "
                "Choose another output, or replace them with overwrite=true"
            )

    def _read(self, name: str) -> dict[str, Any]:
        path = self._state / name
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            version = int(stored["version"])
        except FileNotFoundError:
            return {}
        except (ValueError, KeyError, TypeError):
            if self._overwrite or name == "index.json":
                return {}
            raise InputError(f"{path} is damaged; overwrite=true writes it anew") from None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {version}, and this tfnmf reads up to {FORMAT_VERSION}; "
                "upgrade tfnmf or choose another output"
            )
        return stored

    def _write(self, name: str, **content: Any) -> None:
        with atomic_path(self._state / name) as partial:
            partial.write_text(json.dumps({"version": FORMAT_VERSION, **content}), encoding="utf-8")


def digest(settings: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]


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


def stamp(path: str) -> list[int]:
    """Size and modification time, which change when the file does. Empty for a missing file."""
    try:
        status = os.stat(path)
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


def factors_path(root: Path, source: Source) -> Path:
    return root / (source.name + FACTORS_SUFFIX)


def stored_info(root: Path, source: Source) -> dict[str, Any]:
    """The `info` of this source's factor file; empty if that is missing or damaged."""
    with suppress(InputError, OSError):
        return read_info(factors_path(root, source))
    return {}


def stored_outputs(root: Path, source: Source, info: dict[str, Any]) -> list[Path]:
    """The stems and the page that were written together with a factor file."""
    names = [*info.get("stems", ()), *(["report.html"] if info.get("report") else ())]
    return [root / source.name / os.path.basename(name) for name in names]


def _belongs_to_another(info: dict[str, Any], source: Source) -> bool:
    """Whether these factors came from a different file that still exists (and was not moved)."""
    owner = info.get("source", source.path)
    try:
        return owner != source.path and not (
            os.path.samefile(owner, source.path) or filecmp.cmp(owner, source.path, shallow=False)
        )
    except OSError:
        return False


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
