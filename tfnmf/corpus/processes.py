"""A worker in a process of its own, spoken to through its standard input and output.

Unlike multiprocessing, this never imports the caller's script a second time, and a worker stops
as soon as its input closes, so none outlives a driver that was killed.
"""

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any

import torch

from tfnmf.corpus.batching import Batch
from tfnmf.corpus.dispatch import WorkerDied
from tfnmf.corpus.job import Job
from tfnmf.corpus.results import Row
from tfnmf.corpus.worker import Worker

# Ctrl-C reaches the whole process group; the driver alone decides what it means.
_PROGRAM = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "from tfnmf.corpus.processes import serve; serve()"
)
_GRACE_SECONDS = 5


class WorkerProcess:
    def __init__(self, job: Job, device: torch.device, threads: int) -> None:
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads)),
        }
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
        )
        self._sender = ThreadPoolExecutor(1)  # a pipe blocks until the worker has started
        self._tickets = count()
        self._waiting: dict[int, Future[Any]] = {}
        self._lock = threading.Lock()
        self._dead = False
        self.ready = self._request((job, device))
        threading.Thread(target=self._listen, daemon=True).start()

    def submit(self, batch: Batch) -> Future[list[Row]]:
        return self._request(batch)

    def close(self) -> None:
        if not self.ready.done():
            self._process.kill()
        self._sender.submit(self._process.stdin.close)  # type: ignore[union-attr]
        try:
            self._process.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._sender.shutdown()

    def _request(self, content: Any) -> Future[Any]:
        future: Future[Any] = Future()
        ticket = next(self._tickets)
        with self._lock:
            if self._dead:
                future.set_exception(self._death())
            else:
                self._waiting[ticket] = future
                self._sender.submit(_send, self._process.stdin, pickle.dumps((ticket, content)))
        return future

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as replies, suppress(EOFError, pickle.UnpicklingError):
            while True:
                ticket, result, error = pickle.load(replies)
                future = self._waiting.pop(ticket)
                future.set_exception(error) if error else future.set_result(result)
        with self._lock:
            self._dead = True
            for future in self._waiting.values():
                future.set_exception(self._death())

    def _death(self) -> WorkerDied:
        return WorkerDied(f"its process ended with status {self._process.wait()}")


def _send(pipe: Any, message: bytes) -> None:
    with suppress(OSError):  # the reader finds out that the other end is gone
        pipe.write(message)
        pipe.flush()


def serve() -> None:
    """The worker's side: one job, then batches until the input closes."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # stray prints must not reach the driver's pipe
    lock = threading.Lock()

    def reply(ticket: int, future: Future[Any]) -> None:
        error = None if future.cancelled() else future.exception()
        result = None if future.cancelled() or error else future.result()
        with lock:
            _send(replies, pickle.dumps((ticket, result, error)))

    worker = None
    with suppress(EOFError, pickle.UnpicklingError):
        ticket, (job, device) = pickle.load(sys.stdin.buffer)
        worker = Worker(job, device)
        reply(ticket, worker.ready)
        while True:
            ticket, batch = pickle.load(sys.stdin.buffer)
            worker.submit(batch).add_done_callback(partial(reply, ticket))
    if worker is not None:
        worker.close()
    os._exit(0)  # unloading torch takes longer than a small batch
