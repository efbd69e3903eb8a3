"""One run of a job: find what is missing, batch it, hand it to workers, keep the tables.

Inputs pass through in windows, so neither the wait nor the memory follows a corpus's size.
"""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from tfnmf.corpus.batching import Batch, Item, admit, make_batches, read_headers, window_size
from tfnmf.corpus.jobs.base import Job
from tfnmf.corpus.progress import Progress
from tfnmf.corpus.results import RETRY, Row, RowLog, Summary, duration
from tfnmf.corpus.runs import Run
from tfnmf.errors import InputError
from tfnmf.inputs import PathLike, Source
from tfnmf.inputs.source_list import SourcesByKey, shard_members
from tfnmf.packed import in_blocks
from tfnmf.runners.base import BatchResult, Budget, Runner, Slot, WorkerFactory, WorkerPool
from tfnmf.runners.local import LocalRunner
from tfnmf.runners.scheduling import Scheduler
from tfnmf.signals import sigterm_as_interrupt

# A corpus of up to so many files is measured whole before the work starts. Of a larger one, only
# the first few are, and the others as the work goes on.
_MEASURED_WHOLE, _FIRST_WINDOW = 2048, 256
# The tables are written whole. Waiting for a share of new rows keeps the cost of each constant.
_TABLES_EVERY_SECONDS = 60.0
_LEAST_NEW_SHARE = 0.1
# A file that needs more is fitted with nothing beside it, so the longest file sets the peak.
_MOST_SHARED_BYTES = {False: 2**29, True: 2**31}


@dataclass(frozen=True)
class Logistics:
    """Where and how a job runs, which changes none of its results."""

    runner: Runner = field(default_factory=LocalRunner)
    shard: tuple[int, int] = (0, 1)
    overwrite: bool = False
    progress: bool = False
    exclude: Sequence[PathLike] = ()

    def __post_init__(self) -> None:
        index, count = self.shard
        if not 0 <= index < count:
            raise InputError(f"shards count from 0: of {count}, there is no shard {index}")


@sigterm_as_interrupt()
def run_job(job: Job, how: Logistics) -> Summary:
    """Do what the job's folder lacks. The job is to be `with_folder_settings` already."""
    began = time.monotonic()
    job.check()
    with Progress(how.progress) as shown:
        with shown.waiting("Finding the inputs"):
            job, sources = job.found([job.output, *how.exclude])
            mine = shard_members(sources, *how.shard)
        if not how.overwrite:
            job.check_folder()
        make_workers, run = how.runner._prepare(len(mine)), Run(job.output)
        with run.join(partial(job.claim, how.overwrite)):
            driver = _Driver(job, run, shown, sources, mine)
            try:
                driver.work(make_workers)
                run.write_last(partial(driver.write_tables, is_last=True))
            except BaseException:
                with suppress(OSError):  # a full disk is what may have stopped the run
                    driver.keep_unreported()
                    driver.write_tables()
                raise
    seconds = time.monotonic() - began
    return Summary(driver.rows, driver.skipped, seconds, stages=dict(driver.stages))


class _Driver:
    """`mine` are the positions in `sources` of this run's shard."""

    def __init__(
        self, job: Job, run: Run, progress: Progress, sources: Sequence[Source], mine: np.ndarray
    ) -> None:
        self._job, self._run, self._progress = job, run, progress
        self._sources, self._by_key = sources, SourcesByKey(sources)
        self.rows, self.skipped, self.stages = RowLog(self._by_key), 0, Counter[str]()
        # Items wait in `_window` for a batch, or in `_solo` for a device to themselves.
        self._window: list[Item] = []
        self._solo: list[Item] = []
        self._upcoming, self._unread = self._missing_items(mine), len(mine)
        self._files, self._audio_seconds = 0, 0.0
        self._handed_out: dict[str, Source] = {}
        self._retired: set[str] = set()
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        self._written_at, self._new, self._in_tables = time.monotonic(), 0, 0

    def work(self, make_workers: WorkerFactory) -> None:
        with self._progress.waiting(self._describe_search):
            count = _FIRST_WINDOW if self._unread > _MEASURED_WHOLE else None
            self._window = list(islice(self._upcoming, count))
        if not self._window:
            return
        files = self._files + self._unread
        cells = files * sum(item.cells for item in self._window) // len(self._window)
        with self._writer, make_workers(self._job, files, cells, self._progress) as workers:
            self._share_out(workers)

    def _describe_search(self) -> str:
        noun = self._job.noun
        return f"Looking for work: {self.skipped} {noun}s are finished, {self._unread} unchecked"

    def _missing_items(self, positions: np.ndarray) -> Iterator[Item]:
        """Keeps the rows of finished and unreadable sources on its way."""
        for block in in_blocks(map(int, positions)):
            found = [self._job.look_up(self._sources[position]) for position in block]
            finished = [row for _, row in found if row]
            self._keep(finished)
            self.skipped += len(finished)
            self._in_tables += len(finished)
            headers = list(read_headers([x for x, row in found if not row], self._job.measure))
            self._record([row for row in headers if isinstance(row, Row)])
            items = [item for item in headers if isinstance(item, Item)]
            self._unread -= len(block)
            self._count(items)
            yield from items

    def _count(self, items: list[Item], sign: int = 1) -> None:
        self._files += sign * len(items)
        self._audio_seconds += sign * sum(item.seconds for item in items)
        self._progress.expect(*self._estimate())
        self._progress.advance(0, 0)

    def _estimate(self) -> tuple[int, float]:
        """The files to fit and their seconds, if the unread ones are like the others."""
        files = self._files + self._unread
        return files, self._audio_seconds * files / max(1, self._files)

    def _share_out(self, workers: WorkerPool) -> None:
        self._window = self._refuse_too_long(self._window, workers)
        files, seconds = self._estimate()
        if not files:
            return
        job, about = self._job, "about " * bool(self._unread)
        doing = f"Fitting {job.plan.model.name} to"
        if not self._unread and all(item.has_fit for item in self._window):
            doing = "Writing stems from the stored fits of"
        self._progress.say(
            f"{doing} {files} {job.noun}{'s' * (files != 1)} "
            f"({about}{duration(seconds)}) on {workers.description}"
        )
        self._progress.start(files, seconds)
        while self._window or self._read_ahead(_FIRST_WINDOW, workers):
            self._schedule(self._batches(workers), workers.slots, workers.depth, workers)
            while solo := self._solo:  # Those that run short of memory come back once.
                self._solo = []
                self._schedule(([item] for item in solo), workers.solo_slots, 1, workers)

    def _schedule(
        self, batches: Iterator[Batch], slots: list[Slot], depth: int, workers: WorkerPool
    ) -> None:
        working = [slot for slot in slots if slot.name not in self._retired]
        with Scheduler(working, workers.expected, self._progress.say) as scheduler:
            scheduler.run(map(self._hand_out, batches), depth, self._report)
        self._retired |= set(scheduler.retired)

    def _hand_out(self, batch: Batch) -> Batch:
        self._handed_out |= {item.source.key: item.source for item in batch}
        return batch

    def keep_unreported(self) -> None:
        """A batch that was cut short has no rows, though some of its files may be finished."""
        self._keep([row for _, row in map(self._job.look_up, self._handed_out.values()) if row])

    def _batches(self, workers: WorkerPool) -> Iterator[Batch]:
        """Until the inputs end, or a window's worth of items waits to be done alone."""
        on_gpu, most = workers.on_gpu, window_size(workers.on_gpu)
        budget = max(slot.budget for slot in workers.slots).share(workers.depth)
        # Some for workers yet to come; on a GPU, several each, so that the stages overlap.
        turns = min(len(workers.slots), 4 * workers.expected) * (workers.depth if on_gpu else 1)
        while len(self._solo) < most and (self._window or self._read_ahead(most, workers)):
            window, self._window = self._window, []
            shared = [item for item in window if _can_share(item, budget, on_gpu)]
            self._solo += [item for item in window if not _can_share(item, budget, on_gpu)]
            each = -(-(len(shared) + self._unread) // turns) if self._job.batched else 1
            for batch in make_batches(shared, budget, on_gpu=on_gpu, most_files=each):
                yield batch
                # The next window is read a little at a time, so that no worker waits for it.
                self._read_ahead(min(2 * len(batch), most - len(self._window)), workers)

    def _read_ahead(self, count: int, workers: WorkerPool) -> bool:
        """Add so many items to the window. False if there were no more."""
        items = list(islice(self._upcoming, max(0, count)))
        self._window += self._refuse_too_long(items, workers)
        return bool(items)

    def _refuse_too_long(self, items: list[Item], workers: WorkerPool) -> list[Item]:
        """Gives the others."""
        most = max(slot.budget for slot in workers.solo_slots)
        found = [admit(item, most, workers.on_gpu, self._job.output) for item in items]
        if refused := [x for x, row in zip(items, found, strict=True) if isinstance(row, Row)]:
            self._record([row for row in found if isinstance(row, Row)])
            self._count(refused, -1)
        return [item for item in found if isinstance(item, Item)]

    def _keep(self, rows: list[Row]) -> None:
        self.rows.extend(rows)
        self._job.keep(self._run.name, rows, self._by_key)

    def _record(self, rows: list[Row]) -> None:
        self._keep(rows)
        self._new += len(rows)
        for row in rows:
            self._progress.note(row)

    def _report(self, batch: Batch, done: BatchResult | None) -> None:
        died = "its worker died repeatedly, perhaps killed for lack of memory"
        rows = done.results if done else [Row.failure(x.source, died) for x in batch]
        again = {row.key for row in rows if row.status == RETRY}
        self._solo += [replace(x, is_retry=True) for x in batch if x.source.key in again]
        batch = [item for item in batch if item.source.key not in again]
        self._record([row for row in rows if row.status != RETRY])
        for row in rows:
            self._handed_out.pop(row.key, None)
        self.stages.update(done.seconds if done else {})
        self._progress.advance(len(batch), sum(item.seconds for item in batch))
        if (
            time.monotonic() - self._written_at > _TABLES_EVERY_SECONDS
            and self._new >= _LEAST_NEW_SHARE * self._in_tables
            and (self._writing is None or self._writing.done())
        ):
            self._written_at, self._new = time.monotonic(), 0
            self._writing = self._writer.submit(self._write_meanwhile)

    def _write_meanwhile(self) -> None:
        """Beside the work. What goes wrong here is met again at the end."""
        self._in_tables = len(self._job.write_tables(self._by_key, alone=False))

    def write_tables(self, is_last: bool = False) -> None:
        with self._progress.waiting("Writing the tables"):
            records = self._job.write_tables(self._by_key, alone=self._run.is_alone())
            if is_last:
                self.rows.add_fit_seconds(records if self.skipped else ())
                self._job.finish(records)


def _can_share(item: Item, budget: Budget, on_gpu: bool) -> bool:
    return item.count_within(budget, on_gpu) > 0 and item.device_bytes <= _MOST_SHARED_BYTES[on_gpu]
