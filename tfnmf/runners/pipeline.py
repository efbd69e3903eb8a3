"""A worker in this process."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch

from tfnmf.runners.base import Batch, Heartbeat, Task

GPU_DEPTH = 3
"""A GPU's worker reads one batch and writes another while it fits a third."""


class _Stopped(BaseException):
    """No `Exception`, so that it passes the handlers that blame an item."""


class Pipeline:
    """A task's stages on one device.

    On a GPU each has a thread, so that batches overlap. On a CPU they run in the caller's: every
    thread that calls torch starts its own OpenMP team, and two teams halve each other's speed.
    """

    def __init__(self, task: Task, device: torch.device, progress: Heartbeat | None = None) -> None:
        self._device, self._progress, self._stopped = device, progress, threading.Event()
        self._stages = task.stages(device, self._heartbeat)
        overlapped = self._stages if device.type == "cuda" else ()
        self._threads = [ThreadPoolExecutor(1) for _ in overlapped]
        self.ready = _finished(None)

    def submit(self, batch: Batch) -> Future[Any]:
        if not self._threads:
            for stage in self._stages:
                batch = stage(batch)
            return _finished(batch)
        future = _finished(batch)
        for thread, stage in zip(self._threads, self._stages, strict=True):
            future = thread.submit(self._after, future, stage)
        return future

    def close(self) -> None:
        self._stopped.set()
        for thread in self._threads:
            thread.shutdown(cancel_futures=True)

    def _after(self, earlier: Future[Any], stage: Any) -> Any:
        with torch.cuda.device(self._device):
            return stage(earlier.result())

    def _heartbeat(self, done: float) -> None:
        if self._stopped.is_set():
            raise _Stopped
        if self._progress and done:
            self._progress(done)


def _finished(result: Any) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(result)
    return future
