"""One run of a job: find what is missing, batch it, hand it to workers, keep the tables."""

import time
import zlib
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from os import fsencode

from tfnmf.corpus.batching import Batch, Item, make_batches, read_headers, too_long
from tfnmf.corpus.jobs.base import Job
from tfnmf.corpus.progress import Progress
from tfnmf.corpus.results import RETRY, Row, Summary, duration
from tfnmf.corpus.runs import Run
from tfnmf.errors import InputError
from tfnmf.inputs import PathLike, Source
from tfnmf.runners.base import BatchResult, Runner, WorkerFactory, WorkerPool
from tfnmf.runners.local import LocalRunner
from tfnmf.runners.scheduling import Scheduler
from tfnmf.signals import sigterm_as_interrupt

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
    job, sources = job.found([job.output, *how.exclude])
    index, count = how.shard
    # By name and not by position, so that a corpus may grow between two shards' starts.
    mine = [source for source in sources if zlib.crc32(fsencode(source.name)) % count == index]
    if not how.overwrite:
        job.check_folder()
    make_workers, run = how.runner._prepare(len(mine)), Run(job.output)
    with run.join(partial(job.claim, how.overwrite)), Progress(how.progress) as shown:
        driver = _Driver(job, run, shown, sources)
        missing = driver.skip_finished(mine)
        skipped = len(driver.rows)
        try:
            driver.work(missing, make_workers)
        except BaseException:
            with suppress(OSError):  # a full disk is what may have stopped the run
                driver.write_tables()
            raise
        run.write_last(partial(driver.write_tables, is_last=True))
    rows = [driver.rows[source.key] for source in mine]
    return Summary(rows, skipped, time.monotonic() - began, stages=dict(driver.stages))


class _Driver:
    def __init__(self, job: Job, run: Run, progress: Progress, sources: Sequence[Source]) -> None:
        self.rows: dict[str, Row] = {}
        self.stages: Counter[str] = Counter()
        self._job, self._run, self._progress = job, run, progress
        self._sources = {source.key: source for source in sources}
        self._retries: list[Item] = []
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        self._written_at, self._new, self._in_tables = time.monotonic(), 0, 0

    def skip_finished(self, sources: list[Source]) -> list[Source]:
        """Note the rows of finished sources, and return the others."""
        found = list(map(self._job.look_up, sources))
        self._keep([row for _, row in found if row])
        self._in_tables, self._new = len(self.rows), 0
        return [source for source, row in found if row is None]

    def work(self, sources: list[Source], make_workers: WorkerFactory) -> None:
        found = list(read_headers(sources, self._job.measure))
        self._record([row for row in found if isinstance(row, Row)])
        if items := [item for item in found if isinstance(item, Item)]:
            cells = sum(item.cells for item in items)
            with (
                self._writer,
                make_workers(self._job, len(items), cells, self._progress) as workers,
            ):
                self._share_out(items, workers)

    def _share_out(self, items: list[Item], workers: WorkerPool) -> None:
        job, shared, solo, refused = self._job, [], [], []
        budget = max(slot.budget for slot in workers.slots).share(workers.depth)
        most = max(slot.budget for slot in workers.solo_slots)
        for item in items:
            if not most.holds(item):
                refused.append(Row.failure(item.source, too_long(item, most)))
            elif not budget.holds(item) or item.device_bytes > _MOST_SHARED_BYTES[workers.on_gpu]:
                solo.append(item)
            else:
                shared.append(item)
        self._record(refused)
        if not shared and not solo:
            return
        files, seconds = len(shared + solo), sum(item.seconds for item in shared + solo)
        self._progress.say(
            f"Fitting {job.plan.model.name} to {files} {job.noun}{'s' * (files != 1)} "
            f"({duration(seconds)}) on {workers.description}"
        )
        self._progress.start(files, seconds)
        # Some for workers yet to come; on a GPU, several each, so that the stages overlap.
        turns = min(len(workers.slots), 4 * workers.expected) * (
            workers.depth if workers.on_gpu else 1
        )
        each = -(-len(shared) // turns) if job.batched else 1
        batches = list(make_batches(shared, budget, on_gpu=workers.on_gpu, most_files=each))
        with Scheduler(workers.slots, workers.expected, self._progress.say) as scheduler:
            scheduler.run(batches, workers.depth, self._report)
        slots = [slot for slot in workers.solo_slots if slot.name not in scheduler.retired]
        with Scheduler(slots, workers.expected, self._progress.say) as scheduler:
            scheduler.run([[item] for item in solo], 1, self._report)
            scheduler.run([[item] for item in self._retries], 1, self._report)

    def _keep(self, rows: list[Row]) -> None:
        self.rows |= {row.key: row for row in rows}
        self._job.keep(self._run.name, rows, self._sources)
        self._new += len(rows)

    def _record(self, rows: list[Row]) -> None:
        self._keep(rows)
        for row in rows:
            self._progress.note(row)

    def _report(self, batch: Batch, done: BatchResult | None) -> None:
        died = "its worker died repeatedly, perhaps killed for lack of memory"
        rows = done.results if done else [Row.failure(x.source, died) for x in batch]
        again = {row.key for row in rows if row.status == RETRY}
        self._retries += [replace(x, is_retry=True) for x in batch if x.source.key in again]
        batch = [item for item in batch if item.source.key not in again]
        self._record([row for row in rows if row.status != RETRY])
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
        self._in_tables = len(self._job.write_tables(self._sources, alone=False))

    def write_tables(self, is_last: bool = False) -> None:
        records = self._job.write_tables(self._sources, alone=self._run.is_alone())
        for key, row in self.rows.items():
            if row.fit_seconds is None and (seconds := records.get(key, {}).get("fit_seconds")):
                self.rows[key] = replace(row, fit_seconds=seconds)
        if is_last:
            self._job.finish(list(records.values()))
