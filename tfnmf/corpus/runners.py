"""Where the work runs: this machine's cores or GPUs, or a Ray cluster."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import torch

from tfnmf.corpus.dispatch import Start
from tfnmf.corpus.job import Job
from tfnmf.corpus.launching import Child, forked
from tfnmf.corpus.processes import WorkerProcess, serve
from tfnmf.corpus.worker import Worker
from tfnmf.errors import InputError
from tfnmf.runners.devices import choose_devices, parse_memory, usable_memory

# A process costs seconds and half a gigabyte to start, so each must get this much work and memory.
_CELLS_PER_PROCESS = 2e7
_BYTES_PER_PROCESS = 1.5e9


@dataclass(frozen=True)
class Crew:
    """Workers that are ready to be started.

    `starts` share the devices, with `memory` bytes each. Files too long for that are left to
    `solo_starts`, one a device with all of its `solo_memory`.
    """

    description: str
    on_gpu: bool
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

    @contextmanager
    def _crew(
        self, job: Job, files: int, cells: int, within: Callable[[float], None]
    ) -> Iterator[Crew]:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class LocalRunner(Runner):
    """This machine: a worker for each GPU, or on the CPU up to one for each core.

    memory: the budget of each device, in bytes or as "4GB"; by default 80% of what is free.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        choose_devices(self.device)

    @contextmanager
    def _crew(
        self, job: Job, files: int, cells: int, within: Callable[[float], None]
    ) -> Iterator[Crew]:
        devices = choose_devices(self.device)[: min(files, self.workers or files)]
        on_gpu = devices[0].type == "cuda"
        memory = parse_memory(self.memory) if self.memory else min(map(usable_memory, devices))
        cores = _cores()
        worthwhile = int(min(cores, cells / _CELLS_PER_PROCESS, memory / _BYTES_PER_PROCESS))
        count = min(files, self.workers or (len(devices) if on_gpu else max(1, worthwhile)))

        def starts(count: int, spares: list[Child]) -> list[Start]:
            if count == 1:
                return [partial(Worker, job, devices[0], within)]
            threads = max(1, cores // count)
            return [
                partial(WorkerProcess, job, devices[n % len(devices)], threads, spares)
                for n in range(count)
            ]

        description = ", ".join(map(str, devices)) + (f" ({count} workers)" if count > 1 else "")
        if self.device == "auto" and not on_gpu:
            description += ", since no GPU was found"
        share = memory // -(-count // len(devices))
        single_threaded = not on_gpu and count > 1 and cores // count <= 1
        with forked(count if single_threaded else 0, serve) as spares:
            solo_starts = starts(len(devices), [])
            yield Crew(description, on_gpu, starts(count, spares), share, solo_starts, memory)


def _cores() -> int:
    """As many as torch would use, within those that this process may run on."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(torch.get_num_threads(), allowed or 1)
