"""One run over a corpus: find what is missing, batch it, hand it out, keep the index."""

import time
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from os import fsencode

from tfnmf.corpus.batching import Batch, Item, make_batches, measure, too_long
from tfnmf.corpus.dispatch import PIPELINE_DEPTH, dispatch
from tfnmf.corpus.folder import OutputFolder
from tfnmf.corpus.job import Job
from tfnmf.corpus.progress import Progress
from tfnmf.corpus.results import Row, Summary, duration
from tfnmf.corpus.runners import Runner
from tfnmf.errors import InputError
from tfnmf.inputs.finding import Inputs, PathLike, Source, find_inputs

_INDEX_EVERY_SECONDS = 60.0
# A file that needs more is fitted with nothing beside it, so the longest file sets the peak.
_MOST_SHARED_BYTES = {False: 2**29, True: 2**31}


def run_job(
    job: Job,
    inputs: Inputs,
    runner: Runner,
    *,
    shard: tuple[int, int] = (0, 1),
    overwrite: bool = False,
    progress: bool = False,
    exclude: Iterable[PathLike] = (),
) -> Summary:
    began = time.monotonic()
    index, count = shard
    if not 0 <= index < count:
        raise InputError(f"shards count from 0: of {count}, there is no shard {index}")
    sources = find_inputs(inputs, exclude=[job.output, *exclude])
    job.check(sources)
    job = replace(job, single=len(sources) == 1)
    # By name and not by position, so that a corpus may grow between two shards' starts.
    mine = [source for source in sources if zlib.crc32(fsencode(source.name)) % count == index]
    folder = OutputFolder(job.output, job.settings(), overwrite=overwrite)
    with folder, Progress(progress) as shown:
        run = _Run(job, folder, shown, {source.path for source in sources})
        missing = run.skip_finished(mine)
        skipped = len(run.rows)
        try:
            run.work(missing, runner)
        except BaseException:
            with suppress(OSError):  # a full disk is what may have stopped the run
                run.write_index()
            raise
        with folder.guard:  # so that the last shard to finish has the last word
            job.finish(run.write_index())
    rows = [run.rows[source.path] for source in mine]
    return Summary(rows, skipped, time.monotonic() - began)


class _Run:
    def __init__(self, job: Job, folder: OutputFolder, progress: Progress, inputs: set[str]):
        self.rows: dict[str, Row] = {}
        self._job, self._folder, self._progress, self._inputs = job, folder, progress, inputs
        self._indexed = time.monotonic()

    def skip_finished(self, sources: list[Source]) -> list[Source]:
        """Note the rows of finished sources, and return the others."""
        missing = []
        for source, row in map(self._folder.look_up, sources):
            if row is None:
                missing.append(source)
            else:
                self.rows[row.path] = row
        return missing

    def work(self, sources: list[Source], runner: Runner) -> None:
        job = self._job
        items = []
        restarts = job.recipe.fit_options["restarts"]
        for found in measure(sources, job.stft_at, job.model, restarts):
            if isinstance(found, Item):
                items.append(found)
            else:
                self._record(found)
        if not items:
            return
        cells = sum(item.cells for item in items)
        with runner._crew(job, len(items), cells, self._progress.within) as crew:
            # A worker holds several batches at once, in different stages.
            budget = crew.memory // PIPELINE_DEPTH
            shared, solo = [], []
            for item in items:
                if item.memory > crew.solo_memory:
                    self._record(Row.failure(item.source, too_long(item, crew.solo_memory)))
                elif item.memory > min(budget, _MOST_SHARED_BYTES[crew.on_gpu]):
                    solo.append(item)
                else:
                    shared.append(item)
            if not shared and not solo:
                return
            files, seconds = len(shared + solo), sum(item.seconds for item in shared + solo)
            self._progress.say(
                f"Fitting {job.model.name} to {files} file{'s' * (files != 1)} "
                f"({duration(seconds)}) on {crew.description}"
            )
            self._progress.start(files, seconds)
            most = 1 if job.one_at_a_time else -(-len(shared) // len(crew.starts))
            batches = make_batches(shared, budget, on_gpu=crew.on_gpu, most_files=most)
            dispatch(batches, crew.starts, self._report)
            dispatch([[item] for item in solo], crew.solo_starts, self._report, depth=1)

    def _record(self, row: Row) -> None:
        self.rows[row.path] = row
        self._progress.note(row)

    def _report(self, batch: Batch, rows: list[Row]) -> None:
        for row in rows:
            self._record(row)
        self._progress.advance(len(batch), sum(item.seconds for item in batch))
        if time.monotonic() - self._indexed > _INDEX_EVERY_SECONDS:
            self.write_index()

    def write_index(self) -> list[Row]:
        self._indexed = time.monotonic()
        merged = self._folder.write_index(list(self.rows.values()), self._inputs)
        self.rows |= {row.path: row for row in merged if row.path in self.rows}
        return merged
