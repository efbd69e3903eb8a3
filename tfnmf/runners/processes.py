"""A worker in a process of its own: an executor of one process, which holds a `Pipeline`."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from typing import Any

import loky
import psutil
import torch

from tfnmf.runners.base import Batch, BatchResult, WorkerDied, Workload
from tfnmf.runners.devices import probe
from tfnmf.runners.pipeline import Pipeline

_POLL_SECONDS = 0.05

FORK_SAFE = "tfnmf-fork-safe"
"""The name of a thread that holds no lock which a forked process could need."""


_cuda_has_started = False  # as after torch.cuda.is_available(), which torch does not report


def can_fork() -> bool:
    """A copy of this process is ready at once, where a new one takes seconds to import torch."""
    alone = sum(thread.name != FORK_SAFE for thread in threading.enumerate()) == 1
    return (
        sys.platform == "linux" and alone and not (_cuda_has_started or torch.cuda.is_initialized())
    )


def _executor(workload: Workload | None, threads: int, fork: bool) -> Any:
    setup: dict[str, Any] = {"initializer": _set_up, "initargs": (workload, threads, os.getpid())}
    if fork:
        return ProcessPoolExecutor(1, multiprocessing.get_context("fork"), **setup)
    # Unlike multiprocessing, loky does not run the caller's script a second time, and it can send
    # a model whose class was defined there.
    settings = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    settings["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e18"  # Growing by a batch is no leak.
    return loky.ProcessPoolExecutor(1, env=settings, **setup)


def probe_apart(cards: Sequence[torch.device]) -> list[int | str]:
    """Probe each card in a process that then ends, and so leaves no context on it."""
    global _cuda_has_started
    fork = can_fork()
    with (
        ExitStack() as stack,
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),
    ):
        futures = [stack.enter_context(_executor(None, 1, fork)).submit(probe, x) for x in cards]
    found = ["its driver crashed" if x.exception() else x.result() for x in futures]
    if fork and any("forked subprocess" in str(result) for result in found):
        _cuda_has_started = True
        return probe_apart(cards)
    return found


class WorkerProcess:
    def __init__(
        self, workload: Workload, device: torch.device, cores: int, fork: bool = False
    ) -> None:
        self._executor = _executor(workload, 1 if fork or device.type == "cuda" else cores, fork)
        self._process: psutil.Process | None = None
        self._waiter = ThreadPoolExecutor(1)
        # Python warns of OpenMP's idle threads, which a child of one thread never calls on.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            opening = self._call(_open, device, cores)
        self.ready = self._waiter.submit(self._await_start, opening)

    def submit(self, batch: Batch) -> Future[BatchResult]:
        return self._waiter.submit(self._await_results, self._call(_submit, batch))

    def close(self) -> None:
        if self._process:
            with suppress(psutil.NoSuchProcess):
                self._process.kill()
        self._waiter.shutdown(wait=False, cancel_futures=True)
        self._executor.shutdown(wait=self._process is not None)

    def _call(self, function: Any, *arguments: Any) -> Future[Any]:
        try:
            return self._executor.submit(function, *arguments)
        except BrokenExecutor as error:
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed

    def _await_start(self, opening: Future[int]) -> None:
        self._process = psutil.Process(_result(opening))

    def _await_results(self, submitted: Future[Any]) -> Any:
        results = _result(submitted)
        while results is None:
            results = _result(self._call(_collect))
        return results


def _result(future: Future[Any]) -> Any:
    try:
        return future.result()
    except BrokenExecutor:
        raise WorkerDied("its process ended abruptly") from None


# What follows runs in the worker's process.

_workload: Workload
_pipeline: Pipeline
_pending: deque[Future[Any]] = deque()


def _set_up(workload: Any, threads: int, driver: int) -> None:
    global _workload
    _workload = workload
    # Ctrl-C reaches the whole process group; the driver alone decides what it means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # A fork has the driver's handler.
    torch.set_num_threads(threads)
    threading.Thread(target=_end_with, args=(driver, os.getppid()), daemon=True).start()


def _end_with(driver: int, parent: int) -> None:
    """No worker outlives a driver that was killed."""
    while os.getppid() == parent and psutil.pid_exists(driver):
        time.sleep(_POLL_SECONDS)
    os._exit(1)


def _open(device: torch.device, cores: int) -> int:
    global _pipeline
    _pipeline = Pipeline(_workload, device, cores)
    return os.getpid()


def _submit(batch: Batch) -> Any:
    """The batch's results, or None if they are still to come, as on a GPU."""
    future = _pipeline.submit(batch)
    if future.done() and not _pending:
        return future.result()
    _pending.append(future)
    return None


def _collect() -> Any:
    """The oldest results, or soon None, so that new batches are not held up behind this call."""
    return _pending.popleft().result() if wait([_pending[0]], _POLL_SECONDS).done else None
