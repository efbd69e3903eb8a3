"""Progress on standard error: a bar on a terminal, plain lines anywhere else."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any

from tfnmf.corpus.results import Row, duration
from tfnmf.terminal import printable, say

_LINE_EVERY_SECONDS = 10.0
_SILENT_SECONDS = 2.0
_MOST_REMARKS = 10


class Progress:
    """Counts files and seconds of audio. With `shown` false it prints nothing."""

    def __init__(self, shown: bool) -> None:
        self.shown = shown
        self._bar: Any = None
        self._remarks: set[str] = set()
        self._files = self._all_files = 0
        self._audio = self._all_audio = self._partly = 0.0
        self._began = self._printed = time.monotonic()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def say(self, text: str) -> None:
        if self._bar is not None:
            self._bar.console.print(
                printable(text, sys.stderr), markup=False, highlight=False, emoji=False
            )
        elif self.shown:
            say(text, sys.stderr)

    @contextmanager
    def waiting(self, text: str | Callable[[], str]) -> Iterator[None]:
        """Say what this block does, if it takes long, and again while it goes on."""
        over, began = threading.Event(), time.monotonic()

        def tell() -> None:
            pause = _SILENT_SECONDS
            while not over.wait(pause):
                doing = text if isinstance(text, str) else text()
                self.say(f"{doing} ({duration(time.monotonic() - began)} so far)")
                pause = _LINE_EVERY_SECONDS

        thread = threading.Thread(target=tell, daemon=True)
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join()

    def expect(self, files: int, audio_seconds: float) -> None:
        """The whole run's size, as far as it is known."""
        self._all_files, self._all_audio = files, audio_seconds

    def start(self, files: int, audio_seconds: float) -> None:
        self.expect(files, audio_seconds)
        self._began = self._printed = time.monotonic()
        if self.shown and sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            self._bar = progress.Progress(
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TextColumn("{task.description}"),
                console=Console(stderr=True, soft_wrap=True),
                transient=True,
            )
            self._task = self._bar.add_task("starting", total=1)
            self._bar.start()

    def note(self, row: Row) -> None:
        """Tell of a failure or a warning as it happens, and of each remark once."""
        if row.error:
            self.say(f"failed: {row.key}: {row.error}")
        for line in row.warning.splitlines():
            self.say(f"warning: {line}")
        for remark in row.remarks:
            if remark not in self._remarks and len(self._remarks) < _MOST_REMARKS:
                self._remarks.add(remark)
                self.say(remark)

    def advance(self, files: int, audio_seconds: float) -> None:
        self._files += files
        self._audio += audio_seconds
        self._partly = 0.0
        self._show()

    def advance_within_batch(self, audio_seconds: float) -> None:
        """So much of the batch that is being fitted counts as done."""
        self._partly = audio_seconds
        self._show()

    def _show(self) -> None:
        now = time.monotonic()
        done = min(self._audio + self._partly, self._all_audio)
        if done <= 0 or now <= self._began:
            return
        speed = done / (now - self._began)
        pace = f"{speed / 3600:.3g} h" if self._all_audio >= 3600 else duration(speed)
        text = (
            f"{self._files}/{self._all_files} files, {pace} of audio a second, "
            f"{duration((self._all_audio - done) / speed)} left"
        )
        if (bar := self._bar) is not None:
            bar.update(self._task, completed=done / self._all_audio, description=text)
        elif now - self._printed >= _LINE_EVERY_SECONDS:
            self._printed = now
            self.say(f"{done / self._all_audio:4.0%}  {text}")
