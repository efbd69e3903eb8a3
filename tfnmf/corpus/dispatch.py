"""Handing batches to workers, wherever they run, and surviving their deaths."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, Protocol

from tfnmf.corpus.batching import Batch
from tfnmf.corpus.results import Row

# A worker decodes one batch, fits another and writes a third.
PIPELINE_DEPTH = 3
_START_ATTEMPTS = 3


class WorkerDied(RuntimeError):
    """A worker's process ended while it had work."""


class Handle(Protocol):
    """A worker as the driver sees it. Its futures raise WorkerDied if it is lost."""

    ready: Future[Any]

    def submit(self, batch: Batch) -> Future[list[Row]]: ...

    def close(self) -> None: ...


Start = Callable[[], Handle]
Report = Callable[[Batch, list[Row]], None]


def dispatch(
    batches: Sequence[Batch], starts: Sequence[Start], report: Report, depth: int = PIPELINE_DEPTH
) -> None:
    """Run every batch on the workers that `starts` create, and report each one's rows.

    A dead worker is replaced. Its batches are tried again at the end, one at a time and halved at
    each further death, until the file that kills workers stands alone and fails.
    """
    with _Pool(starts) as pool:
        suspects = deque(pool.run(deque(batches), depth, report))
        while suspects:
            for batch in pool.run(suspects, 1, report):
                if len(batch) > 1:
                    suspects += (batch[: len(batch) // 2], batch[len(batch) // 2 :])
                else:
                    reason = "its worker died repeatedly, perhaps killed for lack of memory"
                    report(batch, [Row.failure(batch[0].source, reason)])


class _Pool:
    def __init__(self, starts: Sequence[Start]) -> None:
        self._starts = starts
        self._workers: dict[int, Handle] = {}
        self._false_starts = [0] * len(starts)

    def __enter__(self) -> "_Pool":
        return self

    def __exit__(self, *exception: object) -> None:
        for worker in self._workers.values():
            worker.close()

    def run(self, queue: deque[Batch], depth: int, report: Report) -> list[Batch]:
        """Empty the queue, and return the batches whose worker died."""
        running: dict[Future[list[Row]], tuple[int, Handle, Batch]] = {}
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

    def _worker(self, slot: int) -> Handle:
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
