"""A worker in this process."""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import torch

from tfnmf.engine.precision import full_precision
from tfnmf.runners.base import Batch, BatchResult, DeviceFailed, Heartbeat, Workload
from tfnmf.runners.devices import first_sentence, is_device_failure

GPU_DEPTH = 3
"""A GPU's worker reads one batch and writes another while it fits a third."""


class _Stopped(BaseException):
    """No `Exception`, so that it passes the handlers that blame an item."""


class Pipeline:
    """A workload's stages on one device.

    On a GPU each has a thread, so that batches overlap, and may use all the `cores`. On a CPU they
    run in the caller's: every thread that calls torch starts its own OpenMP team, and two teams
    halve each other's speed.
    """

    def __init__(
        self,
        workload: Workload,
        device: torch.device,
        cores: int,
        progress: Heartbeat | None = None,
    ) -> None:
        self._device, self._progress, self._stopped = device, progress, threading.Event()
        on_gpu = device.type == "cuda"
        self._stages = workload.stages(device, self._heartbeat, cores if on_gpu else 1)
        self._threads = {name: ThreadPoolExecutor(1) for name in self._stages if on_gpu}
        self._team = torch.get_num_threads()
        if on_gpu:  # or each of the threads that decode would start a team of all the cores
            torch.set_num_threads(1)
        self.ready = _ready_future(None)

    def submit(self, batch: Batch) -> Future[BatchResult]:
        future = _ready_future(BatchResult(batch, {}))
        for name in self._stages:
            if self._threads:
                future = self._threads[name].submit(self._on_card, name, future)
            else:
                future = _ready_future(self._run(name, future.result()))
        return future

    def close(self) -> None:
        self._stopped.set()
        for thread in self._threads.values():
            thread.shutdown(cancel_futures=True)
        if self._threads:
            torch.set_num_threads(self._team)
            with suppress(RuntimeError):  # The card may be broken.
                torch.cuda.empty_cache()

    def _run(self, name: str, earlier: BatchResult) -> BatchResult:
        began = time.perf_counter()
        with full_precision(self._device):  # This may be the thread of a training script.
            results = self._stages[name](earlier.results)
        return BatchResult(results, {**earlier.seconds, name: time.perf_counter() - began})

    def _on_card(self, name: str, earlier: Future[BatchResult]) -> BatchResult:
        done = earlier.result()
        try:
            with torch.cuda.device(self._device):
                return self._run(name, done)
        except RuntimeError as error:
            if is_device_failure(error):
                raise DeviceFailed(first_sentence(error)) from None
            raise

    def _heartbeat(self, done: float) -> None:
        if self._stopped.is_set():
            raise _Stopped
        if self._progress and done:
            self._progress(done)


def _ready_future(result: Any) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(result)
    return future
