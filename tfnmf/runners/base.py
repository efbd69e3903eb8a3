"""What a runner gives a job: workers, each on a device, and their budgets of memory."""

import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch

from tfnmf.errors import InputError, RunStopped
from tfnmf.runners.memory import parse_memory

Batch = Sequence[Any]
Stages = Mapping[str, Callable[[Any], Any]]
Heartbeat = Callable[[float], None]
"""Called often during long work, with how much of it is done. It raises when the run stops."""


class Task(Protocol):
    """Work that can be sent to another process."""

    def stages(self, device: torch.device, heartbeat: Heartbeat, threads: int) -> Stages:
        """The functions that take a batch to its results, each from what the last one gave.

        A stage may spread its items over so many `threads`.
        """


class Watcher(Protocol):
    """Whoever tells the user how a run is going."""

    def say(self, text: str) -> None: ...

    def within(self, done: float) -> None: ...


class Done(NamedTuple):
    """A batch's results, and the seconds that each stage took."""

    results: Any
    seconds: Mapping[str, float]


class WorkerDied(RunStopped):
    """A worker's process ended while it had work."""


class DeviceFailed(RunStopped):
    """A GPU gave an error that is no fault of the work."""


class Budget(NamedTuple):
    """Bytes on a worker's device, and on its host where that is another memory."""

    device: int
    host: int = sys.maxsize

    def holds(self, item: Any) -> int:
        """How many such items fit, by their `memory` and `host_memory`."""
        return min(self.device // max(1, item.memory), self.host // max(1, item.host_memory))

    def share(self, among: int) -> "Budget":
        return Budget(self.device // among, self.host // among)


class Worker(Protocol):
    """A worker as the driver sees it. Its futures raise WorkerDied if it is lost.

    `ready` may give its budget, where that was not known before it started.
    """

    ready: Future[Any]

    def submit(self, batch: Batch) -> Future[Done]: ...

    def close(self) -> None: ...


class Slot(NamedTuple):
    """A place for one worker, and for any that replaces it."""

    start: Callable[[], Worker]
    budget: Budget
    name: str = "a worker"


@dataclass(frozen=True)
class Workers:
    """Workers that are ready to be started.

    `slots` share the devices, and are given `depth` batches at a time. Items too large for that
    are left to `solo_slots`, one a device. Only the `expected` are started at once; of the
    others, twice as many as have arrived.
    """

    description: str
    on_gpu: bool
    depth: int
    slots: list[Slot]
    solo_slots: list[Slot]
    expected: int


Hire = Callable[[Task, int, int, Watcher], AbstractContextManager[Workers]]
"""Gives the workers for a task of so many items, with so many values in all."""


@dataclass(frozen=True, kw_only=True)
class Runner:
    device: str = "auto"
    workers: int | None = None
    memory: int | str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise InputError(f"workers must be at least 1, not {self.workers}")
        if self.memory is not None:
            parse_memory(self.memory)

    def _prepare(self, most_items: int) -> Hire:
        """Try the devices. This happens where the job runs, before it writes anything."""
        raise NotImplementedError
