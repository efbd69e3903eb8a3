"""Handing batches to workers, wherever they run, and surviving their deaths and their devices'."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice
from typing import Any

from tfnmf.runners.base import Batch, BatchResult, Budget, DeviceFailed, Slot, Worker, WorkerDied

_START_ATTEMPTS = 3

Report = Callable[[Batch, BatchResult | None], None]


class Scheduler:
    """Workers that are started when there is work for them, and closed with this context.

    A dead worker is replaced. A worker whose device fails is not, and the others get its work.
    """

    def __init__(self, slots: Sequence[Slot], expected: int, say: Callable[[str], None]) -> None:
        self._slots, self._expected, self._say = dict(enumerate(slots)), expected, say
        self._workers: dict[int, Worker] = {}
        self._false_starts: Counter[int] = Counter()
        self.retired: dict[str, str] = {}
        self._idle: list[Worker] = []

    def __enter__(self) -> "Scheduler":
        return self

    def __exit__(self, *exception: object) -> None:
        for worker in (*self._workers.values(), *self._idle):
            worker.close()

    def run(self, batches: Iterable[Batch], depth: int, report: Report) -> None:
        """Run every batch, `depth` at a time on each worker, and report each one's results.

        Batches are asked for only a little ahead of the workers.

        A dead worker's batches are tried again at the end, one at a time and halved at each
        further death, until the item that kills workers stands alone. Its result is None.
        """
        suspects = deque(self._drain(deque(), iter(batches), depth, report))
        while suspects:
            for batch in self._drain(suspects, iter(()), 1, report):
                if len(batch) > 1:
                    suspects += (batch[: len(batch) // 2], batch[len(batch) // 2 :])
                else:
                    report(batch, None)

    def _drain(
        self, queue: deque[Batch], more: Iterator[Batch], depth: int, report: Report
    ) -> list[Batch]:
        """Empty the queue and `more`, and return the batches whose worker died."""
        running: dict[Future[BatchResult], tuple[int, Worker, Batch]] = {}
        lost: list[Batch] = []
        while True:
            # Enough to fill twice as many workers, which a cluster may be about to add.
            ahead = 2 * depth * max(self._expected, len(self._workers))
            queue += islice(more, max(0, ahead - len(queue)))
            if not queue and not running:
                return lost
            ready, starting = self._start_workers(len(queue) + len(running)) if queue else ({}, [])
            loads = Counter(number for number, _, _ in running.values())
            budgets = {number: budget.share(depth) for number, budget in ready.items()}
            coming = [self._slots[number].budget.share(depth) for number in starting]
            for number, budget in budgets.items():
                # Near the end, no worker hoards what an idle one could take.
                while loads[number] < min(depth, 1 + len(queue) // len(self._workers)):
                    if not (batch := _take_batch(queue, budget, [*budgets.values(), *coming])):
                        break
                    worker = self._workers[number]
                    running[worker.submit(batch)] = number, worker, batch
                    loads[number] += 1
            awaited: list[Future[Any]] = [*running, *(self._workers[n].ready for n in starting)]
            # The timeout lets Ctrl-C through on Windows.
            done, _ = wait(awaited, timeout=1, return_when=FIRST_COMPLETED)
            for future in [future for future in running if future in done]:
                if future not in running:
                    continue
                number, worker, batch = running[future]
                try:
                    report(batch, future.result())
                except WorkerDied:
                    lost.append(batch)
                    if self._workers.get(number) is worker:
                        self._workers.pop(number).close()
                except DeviceFailed as error:
                    held = [key for key, (owner, _, _) in running.items() if owner == number]
                    queue.extendleft(running.pop(key)[2] for key in reversed(held))
                    self._retire(number, str(error))
                running.pop(future, None)

    def _start_workers(self, batches: int) -> tuple[dict[int, Budget], list[int]]:
        """Start the workers that are wanted. Gives the ready ones' budgets, and the others."""
        arrived = sum(worker.ready.done() for worker in self._workers.values())
        ready, starting = {}, []
        for position, (number, slot) in enumerate(self._slots.items()):
            if number in self._workers or position < min(max(self._expected, 2 * arrived), batches):
                future = self._worker(number).ready
                if future.done() and not future.exception():
                    ready[number] = future.result() or slot.budget
                else:
                    starting.append(number)
        return ready, starting

    def _worker(self, number: int) -> Worker:
        worker = self._workers.get(number)
        if worker is not None and worker.ready.done():
            error = worker.ready.exception()
            self._false_starts[number] = self._false_starts[number] + 1 if error else 0
            if error is not None:
                if self._false_starts[number] == _START_ATTEMPTS:
                    raise WorkerDied(f"a worker could not start: {error}")
                self._workers.pop(number).close()
        if number not in self._workers:
            self._workers[number] = self._slots[number].start()
        return self._workers[number]

    def _retire(self, number: int, reason: str) -> None:
        name = self._slots.pop(number).name
        if worker := self._workers.pop(number, None):
            self._idle.append(worker)  # If it were closed, a cluster would hand its device on.
        is_news, self.retired[name] = name not in self.retired, reason
        has_arrived = any(worker.ready.done() for worker in self._workers.values())
        if not self._slots or (len(self._idle) >= self._expected and not has_arrived):
            told = "; ".join(f"{name} failed: {why}" for name, why in self.retired.items())
            raise DeviceFailed(f"no device is left ({told})")
        if is_news:
            self._say(f"warning: {name} failed ({reason}); the other devices take its work")


def _take_batch(queue: deque[Batch], budget: Budget, everyone: list[Budget]) -> Batch:
    """As much of the first batch as the budget holds. What only others can hold is left to them."""
    for position, batch in enumerate(queue):
        count = min(map(budget.holds, batch))
        if count or not any(min(map(other.holds, batch)) for other in everyone):
            del queue[position]
            if rest := batch[(count := max(1, count)) :]:
                queue.insert(position, rest)
            return batch[:count]
    return ()
