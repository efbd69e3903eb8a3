"""Starting a worker's process, with a pipe each way.

Unlike multiprocessing, this never imports the caller's script a second time.
"""

import os
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO

import psutil
import torch

# Ctrl-C reaches the whole process group; the driver alone decides what it means.
_PROGRAM = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)  # Stray prints must not reach the driver's pipe.
from tfnmf.corpus.processes import serve
serve(sys.stdin.buffer, replies)
"""


@dataclass(frozen=True)
class Child:
    process: psutil.Process
    requests: IO[bytes]
    replies: IO[bytes]

    def kill(self) -> None:
        with suppress(psutil.NoSuchProcess):
            self.process.kill()
        self.process.wait()


def spawn(threads: int) -> Child:
    """A new interpreter, which takes seconds to import torch."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads)),
    }
    process = psutil.Popen(
        [sys.executable, "-P", "-c", _PROGRAM],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
    )
    return Child(process, process.stdin, process.stdout)


@contextmanager
def forked(count: int, serve: Callable[[IO[bytes], IO[bytes]], None]) -> Iterator[list[Child]]:
    """Single-threaded copies of this process, ready at once; none where forking is not safe.

    Those left in the list are ended afterwards.
    """
    children: list[Child] = []
    safe = sys.platform == "linux" and threading.active_count() == 1
    try:
        for _ in range(count if safe and not torch.cuda.is_initialized() else 0):
            children.append(_fork(serve, children))
        yield children
    finally:
        for child in children:
            child.kill()
            child.requests.close()
            child.replies.close()


def _fork(serve: Callable[[IO[bytes], IO[bytes]], None], siblings: list[Child]) -> Child:
    (requests, to_child), (from_child, replies) = os.pipe(), os.pipe()
    with warnings.catch_warnings():
        # It warns of OpenMP's idle threads, which a child of one thread never calls on.
        warnings.simplefilter("ignore", DeprecationWarning)
        pid = os.fork()
    if pid == 0:
        try:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            # A pipe closes with the driver only if no other process holds its end.
            held = (pipe.fileno() for other in siblings for pipe in (other.requests, other.replies))
            for end in (to_child, from_child, *held):
                os.close(end)
            torch.set_num_threads(1)
            serve(os.fdopen(requests, "rb"), os.fdopen(replies, "wb"))
        finally:
            os._exit(1)
    os.close(requests)
    os.close(replies)
    return Child(psutil.Process(pid), os.fdopen(to_child, "wb"), os.fdopen(from_child, "rb"))
