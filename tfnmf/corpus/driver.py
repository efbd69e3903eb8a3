"""One run of a job: find what is missing, batch it, hand it to workers, keep the tables."""

import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from os import fsencode

from tfnmf.corpus.batching import Batch, Item, make_batches, measured, too_long
from tfnmf.corpus.folder import OutputFolder
from tfnmf.corpus.jobs.base import Job
from tfnmf.corpus.progress import Progress
from tfnmf.corpus.results import Row, Summary, duration
from tfnmf.errors import InputError
from tfnmf.inputs import PathLike, Source
from tfnmf.runners.base import Runner
from tfnmf.runners.local import LocalRunner
from tfnmf.runners.scheduling import schedule

_TABLES_EVERY_SECONDS = 60.0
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


def run_job(job: Job, how: Logistics) -> Summary:
    """Do what the job's folder lacks. The job is to be `resumed` already."""
    began = time.monotonic()
    job.check()
    job, sources = job.found([job.output, *how.exclude])
    index, count = how.shard
    # By name and not by position, so that a corpus may grow between two shards' starts.
    mine = [source for source in sources if zlib.crc32(fsencode(source.name)) % count == index]
    if not how.overwrite:
        job.check_folder()
    folder = OutputFolder(job.output)
    with folder.join(partial(job.claim, how.overwrite)), Progress(how.progress) as shown:
        run = _Run(job, folder, shown, sources)
        missing = run.skip_finished(mine)
        skipped = len(run.rows)
        try:
            run.work(missing, how.runner)
        except BaseException:
            with suppress(OSError):  # a full disk is what may have stopped the run
                run.write_tables()
            raise
        with folder.guard:  # so that the last shard to finish has the last word
            job.finish(run.write_tables())
    return Summary([run.rows[source.key] for source in mine], skipped, time.monotonic() - began)


class _Run:
    def __init__(self, job: Job, folder: OutputFolder, progress: Progress, sources: list[Source]):
        self.rows: dict[str, Row] = {}
        self._job, self._folder, self._progress, self._sources = job, folder, progress, sources
        self._written = time.monotonic()

    def skip_finished(self, sources: list[Source]) -> list[Source]:
        """Note the rows of finished sources, and return the others."""
        missing = []
        for source, row in map(self._job.look_up, sources):
            if row is None:
                missing.append(source)
            else:
                self.rows[row.key] = row
        return missing

    def work(self, sources: list[Source], runner: Runner) -> None:
        job, items = self._job, []
        for found in measured(sources, job.measure):
            items.append(found) if isinstance(found, Item) else self._record(found)
        if not items:
            return
        cells = sum(item.cells for item in items)
        with runner._workers_for(job, len(items), cells, self._progress.within) as workers:
            budget = workers.memory // workers.depth
            shared, solo = [], []
            for item in items:
                if item.memory > workers.solo_memory:
                    self._record(Row.failure(item.source, too_long(item, workers.solo_memory)))
                elif item.memory > min(budget, _MOST_SHARED_BYTES[workers.on_gpu]):
                    solo.append(item)
                else:
                    shared.append(item)
            if not shared and not solo:
                return
            files, seconds = len(shared + solo), sum(item.seconds for item in shared + solo)
            self._progress.say(
                f"Fitting {job.plan.model.name} to {files} {job.noun}{'s' * (files != 1)} "
                f"({duration(seconds)}) on {workers.description}"
            )
            self._progress.start(files, seconds)
            most = -(-len(shared) // len(workers.starts)) if job.batched else 1
            batches = list(make_batches(shared, budget, on_gpu=workers.on_gpu, most_files=most))
            schedule(batches, workers.starts, workers.depth, self._report)
            schedule([[item] for item in solo], workers.solo_starts, 1, self._report)

    def _record(self, row: Row) -> None:
        self.rows[row.key] = row
        self._progress.note(row)

    def _report(self, batch: Batch, rows: list[Row] | None) -> None:
        died = "its worker died repeatedly, perhaps killed for lack of memory"
        for row in rows or [Row.failure(item.source, died) for item in batch]:
            self._record(row)
        self._progress.advance(len(batch), sum(item.seconds for item in batch))
        if time.monotonic() - self._written > _TABLES_EVERY_SECONDS:
            self.write_tables()

    def write_tables(self) -> list[Row]:
        self._written = time.monotonic()
        with self._folder.guard:
            merged = self._job.write_tables(list(self.rows.values()), self._sources)
        self.rows |= {row.key: row for row in merged if row.key in self.rows}
        return merged
