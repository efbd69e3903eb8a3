"""One job of a sweep: what it was given, and what it scored."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from tfnmf.cli.call import Call, Outcome

_KEYS_ON_THE_COMMAND_LINE = {
    "model.name": "model",
    "model.beta": "divergence.beta",
    "grouping": "evaluate.grouping",
    "measures": "evaluate.measures",
}

Settings = dict[str, Any]
"""By dotted keys, such as `model.rank`."""


@dataclass
class JobResult:
    """overrides: the value of each key that the sweep varies, as it was typed.

    settings: all that decide its results.
    old_defaults: those that its folder keeps from an earlier version, where today's would differ.
    """

    folder: str
    overrides: dict[str, str]
    outcome: Outcome = field(default_factory=Outcome)
    error: str = ""
    call: Call | None = None  # None if it cannot run
    settings: Settings = field(default_factory=dict)
    old_defaults: list[str] = field(default_factory=list)

    @property
    def status(self) -> str:
        return "failed" if self.error else "ok"

    @property
    def score(self) -> float:
        value = self.outcome.scores.get(self.outcome.rank_by)
        return math.nan if value is None else value


def flat_settings(settings: Mapping[str, Any], prefix: str = "") -> Settings:
    """A job's or a folder's nested settings, under the keys of the command line."""
    flat: Settings = {}
    for name, value in settings.items():
        if isinstance(value, Mapping):
            flat |= flat_settings(value, f"{prefix}{name}.")
        else:
            key = command_line_key(prefix + name)
            flat[key] = str(value) if isinstance(value, list | tuple) else value
    return flat


def command_line_key(key: str) -> str:
    return _KEYS_ON_THE_COMMAND_LINE.get(key, key.removeprefix("stems."))


def differing_keys(jobs: Sequence[JobResult], *, lacking: bool) -> list[str]:
    """The settings in which these jobs differ. `lacking`: also those that only some have."""
    every = [job.settings for job in jobs if job.settings]
    return [
        key
        for key in keys_of(every)
        if len({own.get(key) for own in every if lacking or key in own}) > 1
    ]


def keys_of(tables: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(key for table in tables for key in table))


def is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False
