"""A worker in a process of its own.

It stops as soon as its pipe of requests closes, so none outlives a driver that was killed.
"""

import os
import pickle
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import count
from typing import IO, Any

import psutil
import torch

from tfnmf.corpus.batching import Batch
from tfnmf.corpus.dispatch import WorkerDied
from tfnmf.corpus.job import Job
from tfnmf.corpus.launching import Child, spawn
from tfnmf.corpus.results import Row
from tfnmf.corpus.worker import Worker

_GRACE_SECONDS = 5


class WorkerProcess:
    """Takes a process from `spares`, or else starts one."""

    def __init__(self, job: Job, device: torch.device, threads: int, spares: list[Child]) -> None:
        self._child = spares.pop() if spares else spawn(threads)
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
        self._sender.submit(self._child.requests.close)
        with suppress(psutil.TimeoutExpired):
            self._child.process.wait(_GRACE_SECONDS if self.ready.done() else 0)
        self._child.kill()
        self._sender.shutdown()

    def _request(self, content: Any) -> Future[Any]:
        future: Future[Any] = Future()
        ticket = next(self._tickets)
        with self._lock:
            if self._dead:
                future.set_exception(self._death())
            else:
                self._waiting[ticket] = future
                self._sender.submit(_send, self._child.requests, pickle.dumps((ticket, content)))
        return future

    def _listen(self) -> None:
        with self._child.replies as replies, suppress(EOFError, pickle.UnpicklingError):
            while True:
                ticket, result, error = pickle.load(replies)
                future = self._waiting.pop(ticket)
                future.set_exception(error) if error else future.set_result(result)
        with self._lock:
            self._dead = True
            for future in self._waiting.values():
                future.set_exception(self._death())

    def _death(self) -> WorkerDied:
        return WorkerDied(f"its process ended with status {self._child.process.wait()}")


def _send(pipe: IO[bytes], message: bytes) -> None:
    with suppress(OSError):  # the reader finds out that the other end is gone
        pipe.write(message)
        pipe.flush()


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """The worker's side: one job, then batches until the requests end."""
    lock = threading.Lock()

    def reply(ticket: int, future: Future[Any]) -> None:
        error = None if future.cancelled() else future.exception()
        result = None if future.cancelled() or error else future.result()
        with lock:
            _send(replies, pickle.dumps((ticket, result, error)))

    worker = None
    with suppress(EOFError, pickle.UnpicklingError):
        ticket, (job, device) = pickle.load(requests)
        worker = Worker(job, device)
        reply(ticket, worker.ready)
        while True:
            ticket, batch = pickle.load(requests)
            worker.submit(batch).add_done_callback(partial(reply, ticket))
    if worker is not None:
        worker.close()
    os._exit(0)  # unloading torch takes longer than a small batch
