"""Which folder each job of a sweep works in.

A job is known by its resolved settings, so it finds its earlier results under any name. A new
folder is named by the values that vary.
"""

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from tfnmf.cli.call import Call
from tfnmf.cli.commands import COMMANDS, load_command
from tfnmf.cli.messages import complain
from tfnmf.cli.sweeps.results import JobResult, Settings, command_line_key, flat_settings
from tfnmf.corpus.folder import differences, read_state
from tfnmf.corpus.jobs.base import Job
from tfnmf.errors import InputError

_LONGEST_NAME = 120
# These change no result. Whoever sweeps them wants each job run and timed.
_LOGISTICS = re.compile(r"\+*(runner|device|shard|fit\.compile)\b")
# A folder does not record whether these were set, so they never count as its day's defaults.
_JOB_OPTIONS = {name for command in COMMANDS.values() for name in command.options}


def folder_name(point: Mapping[str, str]) -> str:
    exact = ",".join(f"{key}={value}" for key, value in point.items()) or "job"
    safe = re.sub(r"[^\w.,=+-]", "_", exact, flags=re.A)[:_LONGEST_NAME]
    return safe if safe == exact else f"{safe}~{hashlib.sha256(exact.encode()).hexdigest()[:8]}"


def job_of(call: Call, folder: Path | None = None) -> Job:
    """The call's job. A folder fills what it leaves unset; without one, today's defaults do."""
    return load_command(call.command).make_job(replace(call, output=folder or Path(os.devnull)))


class JobFolders:
    """The folders under a sweep's output. Each is given to one job at most."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._taken: set[str] = set()
        # For each folder of an earlier sweep: its settings, and which of them the user had set.
        self._earlier: dict[str, tuple[Settings, list[str] | None]] = {}
        for folder in sorted(root.iterdir()):
            with suppress(OSError, KeyError):  # Not everything here is a job's.
                state = read_state(folder, "settings.json")
                self._earlier[folder.name] = flat_settings(state["settings"]), state.get("chosen")

    def assign(self, results: Sequence[JobResult]) -> None:
        """Set the folder of each job, and its settings there."""
        waiting = [(result, job_of(result.call)) for result in results if result.call]
        waiting = [(r, job) for r, job in waiting if not self._resume(r, job, [r.folder])]
        waiting = [(r, job) for r, job in waiting if not self._resume(r, job, self._others(r))]
        notes = [note for result, job in waiting if (note := self._start(result, job))]
        if notes:
            more = f". The same holds for {len(notes) - 1} more" if len(notes) > 1 else ""
            complain(f"warning: {notes[0]}{more}")

    def _others(self, result: JobResult) -> list[str]:
        return [] if any(map(_LOGISTICS.match, result.overrides)) else list(self._earlier)

    def _resume(self, result: JobResult, fresh: Job, names: Sequence[str]) -> bool:
        """Take the first of these folders that holds this job."""
        chosen = fresh.request.chosen()
        for name in names:
            if name in self._taken or name not in self._earlier:
                continue
            stored, earlier_chosen = self._earlier[name]
            # A repeated call keeps the defaults of its day. Any other must agree in everything.
            repeats = earlier_chosen == chosen or (earlier_chosen is None and name == result.folder)
            keys = [*map(command_line_key, chosen), *_JOB_OPTIONS] if repeats else stored
            if any(stored.get(key) != result.settings.get(key) for key in keys if key in stored):
                continue
            if (job := self._job_in(result, name)) and flat_settings(job.settings) == stored:
                self._take(result, name, job)
                return True
        return False

    def _start(self, result: JobResult, fresh: Job) -> str:
        """Take a folder for a job that none holds. Says so if that cannot have the usual name."""
        assert result.call
        name, folder = result.folder, self._root / result.folder
        holds_another = name in self._earlier and replace(fresh, output=folder).has_results()
        if name not in self._taken and (result.call.overwrite or not holds_another):
            # The first release's `evaluate` kept its settings in its tables alone.
            self._take(result, name, self._job_in(result, name) or fresh)
            return ""
        self._take(result, f"{name}~{fresh.digest[:8]}", fresh)
        stored = self._earlier.get(name, ({},))[0]
        if result.folder in self._earlier or not stored:
            return ""
        return (
            f"{name} holds a job with other settings ({differences(stored, result.settings)}), "
            f"so this one goes to {result.folder}"
        )

    def _job_in(self, result: JobResult, name: str) -> Job | None:
        assert result.call
        try:
            return job_of(result.call, self._root / name)
        except InputError:
            return None

    def _take(self, result: JobResult, name: str, job: Job) -> None:
        assert result.call
        own, usual = flat_settings(job.settings), result.settings
        result.old_defaults = [key for key in own if own[key] != usual.get(key)]
        result.settings = usual | own
        result.folder, result.call = name, replace(result.call, output=self._root / name)
        self._taken.add(name)
