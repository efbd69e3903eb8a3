"""This machine's cores or GPUs."""

import multiprocessing
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import torch

from tfnmf.runners.base import Heartbeat, Runner, Start, Task, Worker, Workers
from tfnmf.runners.devices import choose_devices, parse_memory, usable_memory
from tfnmf.runners.pipeline import GPU_DEPTH, Pipeline
from tfnmf.runners.processes import WorkerProcess, can_fork

# What a process must get to be worth its start, forked or not.
_CELLS_PER_PROCESS = {True: 2e6, False: 2e7}
_BYTES_PER_PROCESS = 1.5e9


@dataclass(frozen=True, kw_only=True)
class LocalRunner(Runner):
    """This machine: a worker for each GPU, or on the CPU up to one for each core.

    memory: the budget of each device, in bytes or as "4GB"; by default 80% of what is free.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        choose_devices(self.device)

    @contextmanager
    def _workers_for(
        self, task: Task, items: int, cells: int, progress: Heartbeat
    ) -> Iterator[Workers]:
        devices = choose_devices(self.device)[: min(items, self.workers or items)]
        on_gpu = devices[0].type == "cuda"
        memory = parse_memory(self.memory) if self.memory else min(map(usable_memory, devices))
        cores = _cores()

        def affordable(fork: bool) -> int:
            worthwhile = min(cores, cells / _CELLS_PER_PROCESS[fork], memory / _BYTES_PER_PROCESS)
            return min(items, self.workers or (len(devices) if on_gpu else max(1, int(worthwhile))))

        # OpenMP does not survive a fork, so only workers of one thread are forked.
        fork = not on_gpu and can_fork() and cores < 2 * affordable(True)
        count = 1 if multiprocessing.current_process().daemon else affordable(fork)
        # Forked now, before the progress bar has a thread. Replacements are new interpreters.
        forked = [
            WorkerProcess(task, devices[0], 1, True) for _ in range(count * fork * (count > 1))
        ]

        def start(device: torch.device, among: int) -> Worker:
            if among == 1:
                return Pipeline(task, device, progress)
            return forked.pop() if forked else WorkerProcess(task, device, max(1, cores // among))

        def starts(count: int) -> list[Start]:
            return [partial(start, devices[n % len(devices)], count) for n in range(count)]

        description = ", ".join(map(str, devices)) + (f" ({count} workers)" if count > 1 else "")
        if self.device == "auto" and not on_gpu:
            description += ", since no GPU was found"
        depth = GPU_DEPTH if on_gpu else min(count, 2)  # A second batch waits behind the first.
        share = memory // -(-count // len(devices))
        solo = starts(min(count, len(devices)))
        try:
            yield Workers(description, on_gpu, depth, starts(count), share, solo, memory)
        finally:
            for worker in forked:
                worker.close()


def _cores() -> int:
    """As many as torch would use, within those that this process may run on."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(torch.get_num_threads(), allowed or 1)
