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


class Workload(Protocol):
    """Work that can be sent to another process."""

    def stages(self, device: torch.device, heartbeat: Heartbeat, threads: int) -> Stages:
        """The functions that take a batch to its results, each from what the last one gave.

        A stage may spread its items over so many `threads`.
        """


class Reporter(Protocol):
    """Shows the user how a run is going."""

    def say(self, text: str) -> None: ...

    def advance_within_batch(self, done: float) -> None: ...


class BatchResult(NamedTuple):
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
        """How many such items fit, by their `device_bytes` and `host_bytes`."""
        return min(self.device // max(1, item.device_bytes), self.host // max(1, item.host_bytes))

    def share(self, among: int) -> "Budget":
        return Budget(self.device // among, self.host // among)


class Worker(Protocol):
    """A worker as the driver sees it. Its futures raise WorkerDied if it is lost.

    `ready` may give its budget, where that was not known before it started.
    """

    ready: Future[Any]

    def submit(self, batch: Batch) -> Future[BatchResult]: ...

    def close(self) -> None: ...


class Slot(NamedTuple):
    """How to start one worker, or its replacement if it dies."""

    start: Callable[[], Worker]
    budget: Budget
    name: str = "a worker"


@dataclass(frozen=True)
class WorkerPool:
    """Workers that are ready to be started.

    `slots` share the devices, and each is given `depth` batches at a time. Items too large for
    that go to `solo_slots`, one for each device. The first `expected` slots start at once. A
    cluster that can grow has more, of which twice as many are started as have come up so far.
    """

    description: str
    on_gpu: bool
    depth: int
    slots: list[Slot]
    solo_slots: list[Slot]
    expected: int


WorkerFactory = Callable[[Workload, int, int, Reporter], AbstractContextManager[WorkerPool]]
"""Gives the workers for a workload, sized by its number of items and of spectrogram cells."""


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

    def _prepare(self, most_items: int) -> WorkerFactory:
        """Try the devices. This happens where the job runs, before it writes anything."""
        raise NotImplementedError
