"""This machine's cores or GPUs."""

import multiprocessing
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import loky
import torch

from tfnmf.runners import processes
from tfnmf.runners.base import (
    Budget,
    Reporter,
    Runner,
    Slot,
    Worker,
    WorkerFactory,
    WorkerPool,
    Workload,
)
from tfnmf.runners.devices import CPU, Devices, check_name, working_devices
from tfnmf.runners.memory import parse_memory, usable_memory
from tfnmf.runners.pipeline import GPU_DEPTH, Pipeline
from tfnmf.runners.processes import WorkerProcess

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
        check_name(self.device)

    def _prepare(self, most_items: int) -> WorkerFactory:
        # This process touches a GPU only if it is to be that GPU's one worker.
        cards = torch.cuda.device_count() if self.device in ("auto", "cuda") else 1
        several = min(most_items, self.workers or cards) > 1 and not _is_daemon()
        devices = working_devices(self.device, processes.probe_apart if several else None)
        return partial(self._workers_for, devices)

    @contextmanager
    def _workers_for(
        self, found: Devices, workload: Workload, items: int, cells: int, reporter: Reporter
    ) -> Iterator[WorkerPool]:
        memory = (
            dict.fromkeys(found.usable_bytes, parse_memory(self.memory))
            if self.memory
            else found.usable_bytes
        )
        on_gpu = found.best.type == "cuda"
        cores = loky.cpu_count() if on_gpu else min(loky.cpu_count(), torch.get_num_threads())

        def affordable(fork: bool) -> int:
            worthwhile = min(
                cells / _CELLS_PER_PROCESS[fork], memory[found.best] / _BYTES_PER_PROCESS
            )
            usual = len(memory) if on_gpu else max(1, int(min(cores, worthwhile)))
            return min(items, self.workers or usual)

        # OpenMP does not survive a fork, so only workers that give torch one thread are forked.
        fork = processes.can_fork() and (on_gpu or cores < 2 * affordable(True))
        count = 1 if _is_daemon() else affordable(fork)
        assigned = [list(memory)[n % len(memory)] for n in range(count)]
        # Forked now, before the progress bar has a thread. Replacements are new interpreters.
        forked = {
            n: WorkerProcess(workload, device, max(1, cores // count), fork=True)
            for n, device in enumerate(assigned if fork and count > 1 else ())
        }

        def start(number: int, device: torch.device, among: int) -> Worker:
            if among == 1:
                return Pipeline(workload, device, cores, reporter.advance_within_batch)
            return forked.pop(number, None) or WorkerProcess(
                workload, device, max(1, cores // among)
            )

        def slots(devices: list[torch.device]) -> list[Slot]:
            sharing, among = Counter(devices), len(devices)
            host = [usable_memory(CPU) // among] if on_gpu else []
            return [
                Slot(partial(start, n, x, among), Budget(memory[x] // sharing[x], *host), str(x))
                for n, x in enumerate(devices)
            ]

        used = list(dict.fromkeys(assigned))
        description = ", ".join(map(str, used)) + f" ({count} workers)" * (count > 1)
        description += f", since {found.note}" * bool(found.note)
        depth = GPU_DEPTH if on_gpu else min(count, 2)  # A second batch waits behind the first.
        try:
            yield WorkerPool(description, on_gpu, depth, slots(assigned), slots(used), count)
        finally:
            for worker in forked.values():
                worker.close()


def _is_daemon() -> bool:
    """Such a process, as a DataLoader's worker is, may start no others."""
    return multiprocessing.current_process().daemon
