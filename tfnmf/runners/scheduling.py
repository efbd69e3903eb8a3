"""Handing batches to workers, wherever they run, and surviving their deaths."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from tfnmf.runners.base import Batch, Start, Worker, WorkerDied

_START_ATTEMPTS = 3

Report = Callable[[Batch, Any], None]


def schedule(batches: Sequence[Batch], starts: Sequence[Start], depth: int, report: Report) -> None:
    """Run every batch on the workers that `starts` create, and report each one's results.

    A dead worker is replaced. Its batches are tried again at the end, one at a time and halved at
    each further death, until the item that kills workers stands alone. Its result is None.
    """
    with _Pool(starts) as pool:
        suspects = deque(pool.run(deque(batches), depth, report))
        while suspects:
            for batch in pool.run(suspects, 1, report):
                if len(batch) > 1:
                    suspects += (batch[: len(batch) // 2], batch[len(batch) // 2 :])
                else:
                    report(batch, None)


class _Pool:
    def __init__(self, starts: Sequence[Start]) -> None:
        self._starts = starts
        self._workers: dict[int, Worker] = {}
        self._false_starts = [0] * len(starts)

    def __enter__(self) -> "_Pool":
        return self

    def __exit__(self, *exception: object) -> None:
        for worker in self._workers.values():
            worker.close()

    def run(self, queue: deque[Batch], depth: int, report: Report) -> list[Batch]:
        """Empty the queue, and return the batches whose worker died."""
        running: dict[Future[Any], tuple[int, Worker, Batch]] = {}
        lost = []
        while queue or running:
            starting = []
            for slot in range(len(self._starts)) if queue else ():
                worker = self._worker(slot)
                if not worker.ready.done() or worker.ready.exception():
                    starting.append(worker.ready)
                    continue
                load = sum(owner is worker for _, owner, _ in running.values())
                # Near the end, no worker hoards what an idle one could take.
                while queue and load < min(depth, 1 + len(queue) // len(self._starts)):
                    batch = queue.popleft()
                    running[worker.submit(batch)] = slot, worker, batch
                    load += 1
            # The timeout lets Ctrl-C through on Windows.
            done, _ = wait([*running, *starting], timeout=1, return_when=FIRST_COMPLETED)
            for future in [future for future in running if future in done]:
                slot, worker, batch = running.pop(future)
                try:
                    report(batch, future.result())
                except WorkerDied:
                    lost.append(batch)
                    if self._workers.get(slot) is worker:
                        self._workers.pop(slot).close()
        return lost

    def _worker(self, slot: int) -> Worker:
        worker = self._workers.get(slot)
        if worker is not None and worker.ready.done():
            error = worker.ready.exception()
            self._false_starts[slot] = self._false_starts[slot] + 1 if error else 0
            if error is not None:
                if self._false_starts[slot] == _START_ATTEMPTS:
                    raise WorkerDied(f"a worker could not start: {error}")
                self._workers.pop(slot).close()
        if slot not in self._workers:
            self._workers[slot] = self._starts[slot]()
        return self._workers[slot]
