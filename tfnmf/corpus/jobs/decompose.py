"""A factor file for each input, and their index.

A factor file is the only record that its input is finished: it is written last, atomically, and
names its source and settings. So a run can be killed at any moment, and the index is only a view.
"""

import filecmp
import os
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar, Self

import torch

from tfnmf.audio import STFT
from tfnmf.corpus import index
from tfnmf.corpus.batching import Item
from tfnmf.corpus.folder import STATE
from tfnmf.corpus.jobs.base import Job, Record
from tfnmf.corpus.jobs.stages import FileStages, Work
from tfnmf.corpus.results import Row
from tfnmf.engine import Fit, read_info
from tfnmf.errors import InputError
from tfnmf.inputs import FACTORS_SUFFIX, PathLike, Source, find_inputs
from tfnmf.runners.base import Heartbeat, Stages


@dataclass(frozen=True, kw_only=True)
class Decompose(Job):
    """`root` and `join` are as in `find_inputs`. `words` repeat it as a command."""

    root: PathLike | None = None
    join: bool = False
    words: tuple[str, ...] | None = None
    typed_inputs: tuple[str, ...] = ()  # the command's, as absolute paths

    command: ClassVar = "decompose"

    def found(self, exclude: Sequence[PathLike]) -> tuple[Self, Sequence[Source]]:
        sources = find_inputs(
            self.inputs, exclude=exclude, root=self.root, join=self.join, **self.span
        )
        return replace(self, inputs=()), sources

    def shown_settings(self) -> dict[str, Any]:
        return super().shown_settings() | {"join": self.join}

    def has_results(self) -> bool:
        return any(self.output.rglob(f"*{FACTORS_SUFFIX}"))

    @property
    def front_files(self) -> list[str]:
        return ["index.csv"]

    def check_folder(self) -> None:
        """A manifest called index.csv, say, must not give way to a first run's index."""
        found = [path for name in self.front_files if (path := self.output / name).is_file()]
        if found and not (self.output / STATE).exists():
            with open(found[0], "rb") as file:  # A copy of a finished folder may lack hidden files.
                if not file.read(100).startswith(",".join(index.COLUMNS[:5]).encode()):
                    raise InputError(
                        f"this run would replace {found[0]}, which no earlier run wrote. "
                        "Choose another output, or allow it with overwrite=true"
                    )

    def look_up(self, source: Source) -> tuple[Source, Row | None]:
        info = self.stored_info(source)
        if _belongs_to_another(info, source):
            source = source.with_unique_name()
            info = self.stored_info(source)
        finished = self._is_current(source, info) and self.has_companions(source, info)
        return source, Row.from_info(source, info, None) if finished else None

    def _is_current(self, source: Source, info: dict[str, Any]) -> bool:
        return info.get("settings") == self.digest and source.is_source_of(info)

    def has_companions(self, source: Source, info: dict[str, Any]) -> bool:
        return all(path.exists() for path in self._companions(source, info))

    def stored_fit(self, source: Source) -> Fit | None:
        """A fit that is as this job would make it, and only lacks its companions."""
        return None

    @cached_property
    def _stft_by_rate(self) -> dict[int, STFT]:
        return {}

    def measure(self, source: Source) -> Item:
        file = source.open()
        if (rate := file.sample_rate) not in self._stft_by_rate:
            self._stft_by_rate[rate] = self.checked_stft(self.plan, rate)
        item = Item.of(
            source, self.plan, self._stft_by_rate[rate], file.samples / rate, file.channels
        )
        return replace(item, can_spill=self.plan.task.spills)

    def own_stages(self, device: torch.device, heartbeat: Heartbeat, threads: int) -> Stages:
        stages = FileStages(
            self.plan, device, heartbeat, threads, self.write, self.failure, self.stored_fit
        )
        return {"reading": stages.read, "fitting": stages.fit, "writing": stages.write}

    def write(self, work: Work) -> dict[str, Any]:
        """Write a file's results, and return their `info`."""
        source, fit = work.item.source, work.fit
        assert fit
        info = fit.info | work.info | source.to_info()
        info |= {
            "settings": self.digest,
            "fit": self.settings["fit"],
            "cost": float(fit.cost),
            "frames": fit.frames,
            "parameters": fit.n_parameters,
            "iterations": int(fit.n_iter),
        }
        if command := self.command_for(source):
            info["command"] = command
        # Old stems must not stay among new ones. What a run beside this one wrote is not old.
        old = self.stored_info(source)
        every_format = chain(old.get("stems", ()), *old.get("formats", {}).values())
        outdated = self._companions(source, old | {"stems": list(every_format)})
        if outdated and any(old.get(key) != info.get(key) for key in ("settings", "stamp", "item")):
            for path in (*outdated, self._factors(source)):
                path.unlink(missing_ok=True)
        info = self.write_companions(work, info)
        fit.save(self._factors(source), info)
        return info

    def command_for(self, source: Source) -> str | None:
        """The command line that makes its results, if the job came from one."""
        if self.words is None:
            return None
        # Named alone, a file from a subfolder or a list would get another place in the output.
        is_plain = source.name == os.path.basename(source.path)
        inputs = source.files if is_plain or not self.typed_inputs else self.typed_inputs
        call = ["tfnmf", self.command, *inputs, *self.words, f"output={self.output}"]
        return shlex.join(call)

    def write_companions(self, work: Work, info: dict[str, Any]) -> dict[str, Any]:
        """Write what goes with the factor file, and return the `info` that names it."""
        return info

    def keep(self, run: str, rows: list[Row], sources: Mapping[str, Source]) -> None:
        index.append_rows(self.output, run, rows)

    def write_tables(self, sources: Mapping[str, Source], *, alone: bool) -> Sequence[Record]:
        return index.write_index(self.output, sources, alone=alone)

    def clear_tables(self) -> None:
        index.clear_index(self.output)

    def _factors(self, source: Source) -> Path:
        return self.output / (source.name + FACTORS_SUFFIX)

    def stored_info(self, source: Source) -> dict[str, Any]:
        """The `info` of this source's factor file; empty if that is missing or damaged."""
        with suppress(InputError, OSError):
            return read_info(self._factors(source))
        return {}

    def _companions(self, source: Source, info: dict[str, Any]) -> list[Path]:
        names = [*info.get("stems", ()), *info.get("files", ())]
        names += ["report.html"] * bool(info.get("report"))
        return [self.output / source.name / os.path.basename(name) for name in names]


def _belongs_to_another(info: dict[str, Any], source: Source) -> bool:
    """Whether these factors came from a different item that still exists (and was not moved)."""
    owner = Source.from_info(info) if "source" in info else source
    try:
        return owner.part != source.part or not (
            owner.path == source.path
            or os.path.samefile(owner.path, source.path)
            or filecmp.cmp(owner.path, source.path, shallow=False)
        )
    except OSError:
        return False
