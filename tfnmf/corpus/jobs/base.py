"""What the driver asks of a job, and how a job and its folder agree on their settings."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import torch

from tfnmf.audio import STFT
from tfnmf.audio.decoding import check_excerpt
from tfnmf.corpus.batching import Item
from tfnmf.corpus.failures import failure_row
from tfnmf.corpus.folder import differences, read_state, write_state
from tfnmf.corpus.results import Row
from tfnmf.corpus.runs import LEASE_SECONDS
from tfnmf.engine.equations import auto_sizes
from tfnmf.engine.sizing import resized
from tfnmf.errors import InputError
from tfnmf.files import digest
from tfnmf.inputs import Inputs, PathLike, Source, channel_list
from tfnmf.models import check_registered, register
from tfnmf.runners.base import Heartbeat, Stages
from tfnmf.separation.plan import Plan, resolve
from tfnmf.separation.request import Request, Settings

Record = dict[str, Any]

_ANY_LENGTH = 2**20
# At the highest common rate, a setting that fails does so at every other too.
_HIGHEST_RATE = 192_000


@dataclass(frozen=True)
class Job(ABC):
    """A request for each of many inputs, or for `duration` seconds of each from `start`.

    `stored` are the settings of its output folder.
    """

    request: Request
    inputs: Inputs
    output: Path
    stored: Settings = field(default_factory=dict, kw_only=True)
    start: float = field(default=0.0, kw_only=True)
    duration: float | None = field(default=None, kw_only=True)
    channels: Sequence[int] | None = field(default=None, kw_only=True)

    command: ClassVar[str]
    noun: ClassVar = "file"

    @cached_property
    def plan(self) -> Plan:
        return resolve(replace(self.request, command=self.command), self.stored)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What the folder stores: plain values that are equal exactly when the results are."""
        cut = {name: seconds for name, seconds in self.span.items() if seconds}
        return {"command": self.command, **self.plan.settings(), **cut, **self.own_settings()}

    @property
    def span(self) -> dict[str, Any]:
        """Which part of each recording is used."""
        picked = {} if self.channels is None else {"channels": channel_list(self.channels)}
        return {"start": self.start, "duration": self.duration, **picked}

    @cached_property
    def digest(self) -> str:
        return digest(self.settings)

    def with_folder_settings(self, overwrite: bool) -> Self:
        """The job with its unset values taken from the folder, if that holds results.

        With `overwrite`, only a repetition of the call that made them does so.
        """
        state = read_state(self.output, "settings.json", required=not overwrite)
        if "settings" not in state or not self.has_results():
            return self
        stored, job, settings = state["settings"], replace(self, stored=state["settings"]), None
        with suppress(InputError):
            settings = job.settings
        repeats = state.get("chosen", self.request.chosen()) == self.request.chosen()
        if settings == stored and (repeats or not overwrite):
            return job
        if not overwrite:
            raise self._refusal(stored, settings or self.settings)
        return self

    def claim(self, overwrite: bool, shared: bool) -> None:
        """Make the folder's settings this job's. `shared` tells of another run in it."""
        earlier = read_state(self.output, "settings.json").get("settings")
        if earlier == self.settings:
            return
        if earlier is not None:
            if shared:
                raise InputError(
                    f"another run is writing to {self.output} with other settings "
                    f"({differences(earlier, self.settings)}). Wait for it, or choose "
                    "another output. One that was killed on another machine counts as alive for "
                    f"{LEASE_SECONDS // 60} minutes"
                )
            if not overwrite and self.has_results():
                raise self._refusal(earlier, self.settings)
            self.clear_tables()
        chosen = self.request.chosen()
        write_state(self.output, "settings.json", settings=self.settings, chosen=chosen)

    def _refusal(self, stored: Settings, settings: Settings) -> InputError:
        return InputError(
            f"{self.output} holds results made with other settings "
            f"({differences(stored, settings)}). "
            "Choose another output, or replace them with overwrite=true"
        )

    def check(self) -> None:
        """Refuse what would fail every input, before anything is written."""
        check_excerpt(self.start, self.duration)
        check_registered(self.plan.model)
        self.checked_stft(self.plan, _HIGHEST_RATE)

    def checked_stft(self, plan: Plan, sample_rate: int) -> STFT:
        stft = plan.stft_at(sample_rate)
        resized(plan.task.sized(plan.model)).adapt((stft.bins, _ANY_LENGTH), stft)
        return stft

    @property
    def batched(self) -> bool:
        return self.plan.task.batched and not auto_sizes(self.plan.model)

    def stages(self, device: torch.device, heartbeat: Heartbeat, threads: int) -> Stages:
        """What a worker does to a batch of items, which ends in a row for each."""
        if not self.output.is_dir():
            raise FileNotFoundError(f"this node does not see {self.output}; use a shared folder")
        register(type(self.plan.model))  # A new process has not run the caller's script.
        return self.own_stages(device, heartbeat, threads)

    def failure(self, item: Item, error: Exception) -> Row:
        """The row of an item that failed. What would fail every item is raised instead."""
        return failure_row(item, error, self.output)

    def finish(self, rows: Sequence[Record]) -> None:  # noqa: B027
        """End a run whose tables hold these rows."""

    def own_settings(self) -> dict[str, Any]:
        """What decides the results, beside the plan's factors and the span."""
        return {}

    def shown_settings(self) -> dict[str, Any]:
        """Its own arguments, by their names on the command line."""
        return {"channels": None} | self.span

    @abstractmethod
    def found(self, exclude: Sequence[PathLike]) -> tuple[Self, Sequence[Source]]:
        """Its inputs, and the job that is to be sent to workers for them."""

    @abstractmethod
    def has_results(self) -> bool: ...

    @abstractmethod
    def check_folder(self) -> None:
        """Refuse to replace files that no run of this job wrote."""

    @abstractmethod
    def look_up(self, source: Source) -> tuple[Source, Row | None]:
        """The name under which this source is kept in the folder, and its row if it is finished."""

    @abstractmethod
    def measure(self, source: Source) -> Item: ...

    @abstractmethod
    def own_stages(self, device: torch.device, heartbeat: Heartbeat, threads: int) -> Stages: ...

    @abstractmethod
    def keep(self, run: str, rows: list[Row], sources: Mapping[str, Source]) -> None:
        """Store a run's new rows, at a cost that follows their number."""

    @abstractmethod
    def write_tables(self, sources: Mapping[str, Source], *, alone: bool) -> Sequence[Record]:
        """Write what all runs have kept, and return it. `alone`: no other run is alive."""

    @abstractmethod
    def clear_tables(self) -> None: ...
