"""The worker that every runner uses: it decodes, fits and writes batches on one device."""

import errno
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tfnmf.audio import AudioFile, spectrogram
from tfnmf.corpus.batching import Batch, Item
from tfnmf.corpus.dispatch import PIPELINE_DEPTH
from tfnmf.corpus.folder import stamp
from tfnmf.corpus.job import Job
from tfnmf.corpus.results import Row
from tfnmf.engine import Fit, Progress
from tfnmf.errors import InputError
from tfnmf.runners.devices import is_out_of_memory

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


@dataclass
class _Work:
    """A file on its way through the stages."""

    item: Item
    info: dict[str, Any]
    V: Tensor | None = None
    fit: Fit | None = None
    fit_seconds: float = 0.0
    failure: Row | None = None

    def fail(self, error: BaseException) -> None:
        reason: BaseException | str = error
        if is_out_of_memory(error):
            reason = "out of memory even alone; raise stft.hop or lower stft.sample_rate"
        self.V, self.failure = None, Row.failure(self.item.source, reason)


class Worker:
    """Each stage has a thread, so batches submitted together overlap in different stages.

    `within` hears how many seconds of audio of the batch being fitted count as done.
    """

    def __init__(
        self, job: Job, device: torch.device, within: Callable[[float], None] | None = None
    ) -> None:
        self._job, self._device, self._within = job, device, within
        self._callers = ThreadPoolExecutor(PIPELINE_DEPTH)
        self._decoder, self._fitter, self._writer = (ThreadPoolExecutor(1) for _ in range(3))
        self._stopped = threading.Event()
        self._most_cells = math.inf
        self.ready: Future[None] = Future()
        self.ready.set_result(None)

    def submit(self, batch: Batch) -> Future[list[Row]]:
        return self._callers.submit(self.process, batch)

    def close(self) -> None:
        self._stopped.set()
        for pool in (self._callers, self._decoder, self._fitter, self._writer):
            pool.shutdown(cancel_futures=True)

    def process(self, batch: Batch) -> list[Row]:
        """A row for each file. Raises only for what would fail every file, such as a full disk."""
        works = self._decoder.submit(lambda: [self._decode(item) for item in batch]).result()
        self._fitter.submit(self._fit, [work for work in works if not work.failure]).result()
        return self._writer.submit(lambda: [self._write(work) for work in works]).result()

    def _check(self) -> None:
        if self._stopped.is_set():
            raise CancelledError

    def _watched(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        for block in blocks:
            self._check()
            yield block

    def _decode(self, item: Item) -> _Work:
        # Stamped before it is read: a file that changes meanwhile is redone by the next run.
        work = _Work(item, {"stamp": stamp(item.source.path)})
        try:
            file = AudioFile(item.source.path)
            blocks = self._watched(file.blocks(item.stft.sample_rate))
            work.V = spectrogram(blocks, item.stft, samples=item.frames * item.stft.hop)
            if not work.V.T.max().isfinite():
                raise InputError("its samples are too large for audio; scale them to about ±1")
            work.info |= {
                "sample_rate": file.sample_rate,
                "channels": file.channels,
                "seconds": round(file.samples / file.sample_rate, 6),
                "warning": file.warning or "",
            }
        except Exception as error:
            self._check()
            work.fail(error)
        return work

    def _fit(self, works: list[_Work]) -> None:
        """Fit together, or else in halves, until the file that is at fault stands alone."""
        cells = sum(work.item.cells for work in works)
        if len(works) == 1 or (works and cells < self._most_cells):
            try:
                return self._fit_together(works)
            except Exception as error:
                self._check()
                if len(works) == 1:
                    return works[0].fail(error)
                if is_out_of_memory(error):
                    self._most_cells = cells
            # Outside the handler, whose traceback holds on to the tensors.
            torch.cuda.empty_cache()
        if works:
            self._fit(works[: len(works) // 2])
            self._fit(works[len(works) // 2 :])

    def _fit_together(self, works: list[_Work]) -> None:
        began = time.perf_counter()
        seconds = sum(work.item.seconds for work in works)

        def progress(now: Progress) -> None:
            self._check()
            if self._within:
                self._within(now.fraction * seconds)

        self._check()
        rows = [work.V.T for work in works if work.V is not None]
        lengths = [len(item) for item in rows]
        padded = rows[0][None] if len(rows) == 1 else torch.nn.utils.rnn.pad_sequence(rows, True)
        on_gpu = self._device.type == "cuda"
        with torch.cuda.device(self._device) if on_gpu else nullcontext():
            fits = self._job.fit(padded.to(self._device).mT, lengths, works[0].item.stft, progress)
        elapsed = time.perf_counter() - began
        for work, fit, frames in zip(works, fits, lengths, strict=True):
            work.V, work.fit, work.fit_seconds = None, fit, elapsed * frames / sum(lengths)

    def _write(self, work: _Work) -> Row:
        self._check()
        if work.fit is not None:
            try:
                info = self._job.write(work.item.source, work.fit, work.info, self._watched)
                return Row.of(work.item.source, info, round(work.fit_seconds, 6))
            except Exception as error:
                self._check()
                if isinstance(error, OSError) and error.errno in _NO_ROOM:
                    raise OSError(error.errno, error.strerror, str(self._job.output)) from None
                work.fail(error)
        assert work.failure
        return work.failure
