"""The runs that share an output folder, and which of them are alive.

A lock cannot tell: on Lustre with `localflock` or NFS with `nolock`, each node sees only its own.
So a run keeps a marker that names its machine and process, and renews that marker's time.
"""

import os
import socket
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from tfnmf.corpus.folder import STATE
from tfnmf.files import PARTIAL_SUFFIX, atomic_path, digest, make_folder
from tfnmf.runners.processes import FORK_SAFE

LEASE_SECONDS = 600
"""A run on another machine counts as dead once its marker is this old."""

_RENEW_SECONDS = 30
_CUT_SHORT = "run-ended-"


class Run:
    """This process as one of the runs that write to `root`."""

    def __init__(self, root: Path) -> None:
        self._root, self._state, self.name = root, root / STATE, uuid.uuid4().hex
        self._marker = self._state / f"run-{_machine()}-{os.getpid()}-{self.name}"

    @contextmanager
    def join(self, claim: Callable[[bool], None]) -> Iterator[None]:
        """`claim` is called under the folder's lock, and told whether another run is alive."""
        make_folder(self._state)
        guard, alive, over = (
            FileLock(self._state / "lock"),
            FileLock(self._marker),
            threading.Event(),
        )
        renewing = threading.Thread(target=self._renew, args=(over,), name=FORK_SAFE, daemon=True)
        cut_short = False
        try:
            with guard:
                alive.acquire()
                claim(not self.is_alone())
            renewing.start()
            self._remove_leftovers()
            cut_short = True
            yield
            cut_short = False
        finally:
            over.set()
            if renewing.is_alive():
                renewing.join()
            if cut_short:  # Its workers may have left pieces.
                with suppress(OSError):
                    (self._state / f"{_CUT_SHORT}{self.name}").touch()
            self._remove_leftovers()
            alive.release()
            self._marker.unlink(missing_ok=True)

    def is_alone(self) -> bool:
        now = self._now()
        return not any(_is_alive(marker, now) for marker in self._others())

    def write_last(self, write: Callable[[], None]) -> None:
        """Call `write`, and again if a run that finished meanwhile may have written before it."""
        finished, seen = self._state / "finished", None
        with atomic_path(finished) as partial:
            partial.write_text(latest := self.name)
        while latest != seen:
            seen = latest
            write()
            latest = finished.read_text()

    def _others(self) -> list[Path]:
        return [marker for marker in self._state.glob("run-*") if marker != self._marker]

    def _now(self) -> float:
        """By the file system's clock, which all machines share."""
        self._marker.touch()
        return self._marker.stat().st_mtime

    def _renew(self, over: threading.Event) -> None:
        while not over.wait(_RENEW_SECONDS):
            with suppress(OSError):
                self._marker.touch()

    def _remove_leftovers(self) -> None:
        """Remove what dead runs left half-written. Newer pieces are a new run's."""
        with suppress(OSError):
            began, dead = self._now(), self._others()
            if dead and self.is_alone():
                for leftover in (*self._root.rglob(f".*{PARTIAL_SUFFIX}"), *dead):
                    with suppress(FileNotFoundError):
                        if leftover.stat().st_mtime <= began:
                            leftover.unlink()


def _is_alive(marker: Path, now: float) -> bool:
    if marker.name.startswith(_CUT_SHORT):
        return False
    try:
        status, (machine, process, *_) = marker.stat(), (*marker.name.split("-")[1:], "")
        if machine == _machine():
            with suppress(psutil.Error):
                # An older marker than the process was left by another that had its number.
                found = psutil.Process(int(process))
                is_its_own = found.create_time() < status.st_mtime + LEASE_SECONDS
                return is_its_own and found.status() != psutil.STATUS_ZOMBIE
            return False
        if now - status.st_mtime < LEASE_SECONDS:
            return True
        with FileLock(marker, timeout=0), suppress(FileNotFoundError):
            os.utime(marker, (status.st_atime, status.st_mtime))  # which locking may have renewed
        return False
    except FileNotFoundError:
        return False
    except Timeout:
        return True


@cache
def _machine() -> str:
    """Equal where process numbers mean the same, which containers on one host need not share."""
    marks = [socket.gethostname()]
    with suppress(OSError):
        marks += [
            Path("/proc/sys/kernel/random/boot_id").read_text(),
            os.readlink("/proc/self/ns/pid"),
        ]
    return digest({"machine": marks})
