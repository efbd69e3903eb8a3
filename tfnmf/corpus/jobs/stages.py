"""The stages that take a batch of files to their factors: read, fit and write."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tfnmf.corpus.batching import Batch, Item
from tfnmf.corpus.results import Row
from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.inputs import Source
from tfnmf.runners.base import Heartbeat
from tfnmf.runners.devices import CPU, is_device_failure
from tfnmf.runners.memory import is_out_of_memory
from tfnmf.runners.spill import Spill
from tfnmf.separation.plan import Plan
from tfnmf.task import Analysis, Recording

_LARGEST_MAGNITUDE = 1e19  # whose square a float32 can hold
# The part of the progress display that each stage of a lone file takes.
READING, FITTING, GROUPING, WRITING = (0.0, 0.15), (0.15, 0.55), (0.55, 0.75), (0.75, 1.0)


@dataclass
class Work:
    """A file on its way through the stages."""

    item: Item
    info: dict[str, Any]
    recording: Recording | None = None
    analysis: Analysis | None = None  # kept after the fit only if it has findings
    fit: Fit | None = None
    fit_on_device: Callable[[], Fit] | None = None
    fit_seconds: float | None = None  # None if the fit was stored
    failure: Row | None = None
    spill: Spill | None = None
    heartbeat: Heartbeat | None = None  # if it is alone in its batch
    done: float = 0.0

    def advance(self, stage: tuple[float, float], fraction: float) -> None:
        """The display never goes back, though a task may read or fit several times."""
        self.done = max(self.done, stage[0] + (stage[1] - stage[0]) * min(fraction, 1))
        if self.heartbeat:
            self.heartbeat(self.done * self.item.seconds)

    def with_progress(
        self, blocks: Iterable[Tensor], stage: tuple[float, float], rate: int | None = None
    ) -> Iterator[Tensor]:
        """Blocks [..., n] of its audio or its stems, by default at its own rate."""
        assert self.recording
        total, passed = self.item.seconds * (rate or self.recording.sample_rate), 0
        for block in blocks:
            passed += block.shape[-1]
            self.advance(stage, passed / total)
            yield block


@dataclass
class FileStages:
    """A file that fails in one stage passes through the others untouched."""

    plan: Plan
    device: torch.device
    heartbeat: Heartbeat
    threads: int
    save: Callable[[Work], dict[str, Any]]
    failure: Callable[[Item, Exception], Row]
    stored_fit: Callable[[Source], Fit | None] = lambda source: None  # that need not be redone
    most_cells: float = math.inf  # the smallest batch that has run out of memory

    def read(self, batch: Batch) -> list[Work]:
        # Stamped before it is read: a file that changes meanwhile is redone by the next run.
        works = [Work(item, {"stamp": item.source.stamp()}) for item in batch]
        if len(works) == 1:
            works[0].heartbeat = self.heartbeat
            works[0].spill = batch[0].spill and Spill(*batch[0].spill)
        return self._attempt_each(self._read, works)

    def fit(self, works: list[Work]) -> list[Work]:
        alike = defaultdict(list)
        for work in works:
            if analysis := work.analysis:
                alike[analysis.V.shape[:-1] if analysis.findings is None else id(work)].append(work)
        for group in alike.values():
            self._fit_or_halve(group)
        return works

    def write(self, works: list[Work]) -> list[Row]:
        self._attempt_each(lambda work: work.info.update(self.save(work)), works)
        return [
            work.failure or Row.from_info(work.item.source, work.info, work.fit_seconds)
            for work in works
        ]

    def _attempt_each(self, action: Callable[[Work], None], works: list[Work]) -> list[Work]:
        if self.threads == 1:
            return [self._attempt(action, work) for work in works]

        def on_card(work: Work) -> Work:
            with torch.cuda.device(self.device):  # A new thread would pin memory through card 0.
                return self._attempt(action, work)

        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(on_card, works))

    def _attempt(self, action: Callable[[Work], None], work: Work) -> Work:
        self.heartbeat(0)
        if not work.failure:
            try:
                with work.spill.active() if work.spill else nullcontext():
                    action(work)
            except Exception as error:
                work.analysis, work.failure = None, self.failure(work.item, error)
        return work

    def _read(self, work: Work) -> None:
        file = work.item.source.open()

        def blocks(sample_rate: int | None) -> Iterator[Tensor]:
            stage = READING if work.fit is None else GROUPING
            for block in work.with_progress(file.blocks(sample_rate), stage, sample_rate):
                self.heartbeat(0)
                if abs(block.numpy()).max(initial=0) > _LARGEST_MAGNITUDE / work.item.stft.n_fft:
                    raise InputError("its samples are too large for audio; scale them to about ±1")
                yield block

        device = CPU if work.spill else self.device
        work.recording = replace(Recording.of_file(file, device), audio=blocks)
        work.fit = self.stored_fit(work.item.source)
        if work.fit is not None:
            return
        work.analysis = self.plan.task.analyse(work.recording, work.item.stft)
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
                if is_device_failure(error):
                    raise
                self.most_cells = cells if is_out_of_memory(error) else self.most_cells
            # Outside the handler, whose traceback holds on to the tensors.
            torch.cuda.empty_cache()
        self._fit_or_halve(works[: len(works) // 2])
        self._fit_or_halve(works[len(works) // 2 :])

    def _fit_together(self, works: list[Work]) -> None:
        began, seconds = time.perf_counter(), sum(work.item.seconds for work in works)
        rows = [work.analysis.V.movedim(-1, 0) for work in works if work.analysis]
        lengths, device = [len(frames) for frames in rows], self.device
        keywords: dict[str, Any] = {"progress": lambda now: self.heartbeat(now.fraction * seconds)}
        if len(works) == 1:
            V = rows[0].movedim(0, -1)
            keywords["progress"] = lambda now: works[0].advance(FITTING, now.fraction)
            works[0].heartbeat = works[0].heartbeat or (lambda done: self.heartbeat(0))
            if works[0].spill:  # Compiled steps would allocate past it.
                keywords["compile"], device = False, CPU
        else:
            V = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True).movedim(1, -1)
            keywords["lengths"] = lengths
            for work, padded, frames in zip(works, V, lengths, strict=True):
                work.analysis = Analysis(padded[..., :frames])  # which frees its own copy
        del rows
        findings = works[0].analysis and works[0].analysis.findings
        on_device = self.plan.fit(Analysis(V.to(device), findings), works[0].item.stft, **keywords)
        fit = _to_host(on_device)
        elapsed = time.perf_counter() - began
        for index, (work, frames) in enumerate(zip(works, lengths, strict=True)):
            item = index if len(works) > 1 else None
            work.analysis, work.fit = None if findings is None else work.analysis, _item(fit, item)
            work.fit_on_device = partial(_item, on_device, item) if fit is not on_device else None
            work.fit_seconds = round(elapsed * frames / sum(lengths), 6)


def _to_host(fit: Fit) -> Fit:
    """On the host, after one wait for all of its tensors."""
    if (device := fit.cost.device).type == "cpu":
        return fit
    copy = fit._map(lambda x: x.to("cpu", non_blocking=True))
    torch.cuda.synchronize(device)
    return copy.to("cpu")  # its extras and other fits


def _item(fit: Fit, index: int | None) -> Fit:
    return fit if index is None else fit[index]
