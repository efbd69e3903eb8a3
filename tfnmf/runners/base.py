"""What a runner gives a job: workers, each on a device, and their budgets of memory."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

import torch

from tfnmf.errors import InputError
from tfnmf.runners.devices import parse_memory

Batch = Sequence[Any]
Heartbeat = Callable[[float], None]
"""Called often during long work, with how much of it is done. It raises when the run stops."""


class Task(Protocol):
    """Work that can be sent to another process."""

    def stages(self, device: torch.device, heartbeat: Heartbeat) -> Sequence[Callable[[Any], Any]]:
        """The functions that take a batch to its results, each from what the last one gave."""


class WorkerDied(RuntimeError):
    """A worker's process ended while it had work."""


class Worker(Protocol):
    """A worker as the driver sees it. Its futures raise WorkerDied if it is lost."""

    ready: Future[Any]

    def submit(self, batch: Batch) -> Future[Any]: ...

    def close(self) -> None: ...


Start = Callable[[], Worker]


@dataclass(frozen=True)
class Workers:
    """Workers that are ready to be started.

    `starts` share the devices, with `memory` bytes each, and are given `depth` batches at a time.
    Items too large for that are left to `solo_starts`, one a device with all of its `solo_memory`.
    """

    description: str
    on_gpu: bool
    depth: int
    starts: list[Start]
    memory: int
    solo_starts: list[Start]
    solo_memory: int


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

    def _workers_for(
        self, task: Task, items: int, cells: int, progress: Heartbeat
    ) -> AbstractContextManager[Workers]:
        """For so many items, with so many values in all."""
        raise NotImplementedError
