"""What a command receives, and what it gives back."""

import os
import re
import shlex
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tfnmf.cli.messages import complain
from tfnmf.terminal import say

if TYPE_CHECKING:
    from tfnmf.corpus.results import Row

# These change where and how fast a file is done, but not its result.
_LOGISTICS = ("runner", "shard", "overwrite", "quiet", "device", "rank_by")


@dataclass(frozen=True)
class Outcome:
    """How many inputs failed, and the scores that make this call's row in a sweep.

    units: costs are ranked against each other only where this is the same.
    rows: the scores behind those means, for each `track`, and perhaps `grouping` and `source`.
    """

    failed: int = 0
    scores: dict[str, float] = field(default_factory=dict)
    rank_by: str = ""
    higher_is_better: bool = True
    units: str = ""
    rows: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Call:
    """`settings` holds what the user set, by overrides or in a YAML file, and nothing else."""

    command: str
    inputs: list[str]
    output: Path
    settings: dict[str, Any]
    paths: dict[str, str]  # root, score, dictionary and dictionary.NAME
    overrides: list[str]
    config_dir: str | None = None
    sweep_folder: Path | None = None

    def pick(self, *keys: str) -> dict[str, Any]:
        """Those of these settings and paths that are set."""
        known = self.settings | self.paths
        return {key: known[key] for key in keys if key in known}

    @property
    def overwrite(self) -> bool:
        return bool(self.settings.get("overwrite"))

    @property
    def quiet(self) -> bool:
        return bool(self.settings.get("quiet"))

    @property
    def typed_keys(self) -> set[str]:
        """The keys on the command line itself. One that has no effect there is a mistake."""
        return {word.partition("=")[0].lstrip("+") for word in self.overrides}

    @property
    def settings_words(self) -> tuple[str, ...]:
        """The words that give the same results from any folder."""
        words = [w for w in self.overrides if re.split("[.=]", w.lstrip("+"))[0] not in _LOGISTICS]
        words += [f"{key}={os.path.abspath(path)}" for key, path in self.paths.items()]
        return (*words, *(f"--config-dir={os.path.abspath(d)}" for d in [self.config_dir] if d))

    @property
    def command_line(self) -> str:
        words = [*self.inputs, *self.settings_words, f"output={self.output}"]
        return shlex.join(["tfnmf", self.command, *words])

    def say(self, text: str) -> None:
        if not self.quiet:
            say(text, sys.stdout)

    def print_failures(self, failures: "list[Row]") -> None:
        """With quiet=true, the progress display has not shown them."""
        for row in failures if self.quiet else ():
            complain(f"failed: {row.key}: {row.error}")
