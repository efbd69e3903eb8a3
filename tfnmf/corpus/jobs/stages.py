"""The stages that take a batch of files to their factors: read, fit and write."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tfnmf.corpus.batching import Batch, Item
from tfnmf.corpus.results import Row
from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.runners.base import Heartbeat
from tfnmf.runners.devices import is_out_of_memory
from tfnmf.separation.plan import Plan
from tfnmf.separation.routes import Recording, Route


@dataclass
class Work:
    """A file on its way through the stages."""

    item: Item
    info: dict[str, Any]
    route: Route
    recording: Recording | None = None
    V: Tensor | None = None
    fit: Fit | None = None
    fit_seconds: float = 0.0
    failure: Row | None = None


@dataclass
class FileStages:
    """A file that fails in one stage passes through the others untouched."""

    plan: Plan
    device: torch.device
    heartbeat: Heartbeat
    save: Callable[[Work], dict[str, Any]]
    failure: Callable[[Item, Exception], Row]
    most_cells: float = math.inf  # the smallest batch that has run out of memory

    def read(self, batch: Batch) -> list[Work]:
        # Stamped before it is read: a file that changes meanwhile is redone by the next run.
        works = [Work(item, {"stamp": item.source.stamp()}, self.plan.route) for item in batch]
        return [self._attempt(self._read, work) for work in works]

    def fit(self, works: list[Work]) -> list[Work]:
        alike = defaultdict(list)
        for work in works:
            if work.V is not None:
                alike[work.route, work.V.shape[:-1]].append(work)
        for group in alike.values():
            self._fit_or_halve(group)
        return works

    def write(self, works: list[Work]) -> list[Row]:
        rows = []
        for work in works:
            self._attempt(lambda work: work.info.update(self.save(work)), work)
            seconds = round(work.fit_seconds, 6)
            rows.append(work.failure or Row.finished(work.item.source, work.info, seconds))
        return rows

    def _attempt(self, action: Callable[[Work], None], work: Work) -> Work:
        self.heartbeat(0)
        if not work.failure:
            try:
                action(work)
            except Exception as error:
                work.V, work.failure = None, self.failure(work.item, error)
        return work

    def _read(self, work: Work) -> None:
        file = work.item.source.open()

        def blocks(sample_rate: int | None) -> Iterator[Tensor]:
            for block in file.blocks(sample_rate):
                self.heartbeat(0)
                yield block

        work.recording = Recording(blocks, file.sample_rate, file.channels, file.samples)
        work.V, work.route = work.route.analyse(work.recording, work.item.stft)
        values = torch.view_as_real(work.V) if work.V.is_complex() else work.V.mT
        if not values.max().isfinite():
            raise InputError("its samples are too large for audio; scale them to about ±1")
        work.info |= {
            "sample_rate": file.sample_rate,
            "channels": file.channels,
            "seconds": round(file.samples / file.sample_rate, 6),
            "warning": file.warning or "",
        }

    def _fit_or_halve(self, works: list[Work]) -> None:
        """Fit together, or else in halves, until the file that is at fault stands alone."""
        if len(works) == 1:
            self._attempt(lambda work: self._fit_together([work]), works[0])
            return
        if (cells := sum(work.item.cells for work in works)) < self.most_cells:
            try:
                return self._fit_together(works)
            except Exception as error:
                self.most_cells = cells if is_out_of_memory(error) else self.most_cells
            # Outside the handler, whose traceback holds on to the tensors.
            torch.cuda.empty_cache()
        self._fit_or_halve(works[: len(works) // 2])
        self._fit_or_halve(works[len(works) // 2 :])

    def _fit_together(self, works: list[Work]) -> None:
        began, seconds = time.perf_counter(), sum(work.item.seconds for work in works)
        rows = [work.V.movedim(-1, 0) for work in works if work.V is not None]
        lengths = [len(frames) for frames in rows]
        keywords: dict[str, Any] = {"progress": lambda now: self.heartbeat(now.fraction * seconds)}
        if len(works) == 1:
            V = rows[0].movedim(0, -1)
        else:
            V = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True).movedim(1, -1)
            keywords["lengths"] = lengths
        route, stft = works[0].route, works[0].item.stft
        fit = self.plan.fit(route, V.to(self.device), stft, **keywords).to("cpu")
        elapsed = time.perf_counter() - began
        for index, (work, frames) in enumerate(zip(works, lengths, strict=True)):
            work.V, work.fit = None, fit[index] if len(works) > 1 else fit
            work.fit_seconds = elapsed * frames / sum(lengths)
