"""What a command receives, and what it gives back."""

import os
import re
import shlex
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from tfnmf.cli.schema import Config
from tfnmf.errors import InputError
from tfnmf.terminal import printable

if TYPE_CHECKING:
    import torch

    from tfnmf.corpus.recipe import Recipe
    from tfnmf.corpus.results import Row
    from tfnmf.corpus.runners import Runner
    from tfnmf.separation import Separator

# These decide where and how fast a file is done, and have no place in the line that repeats it.
_LOGISTICS = ("runner", "shard", "overwrite", "quiet", "device")


@dataclass(frozen=True)
class Outcome:
    """How many inputs failed, and the scores that make this call's row in a sweep."""

    failed: int = 0
    scores: dict[str, float] = field(default_factory=dict)
    rank_by: str = ""
    higher_is_better: bool = True


@dataclass(frozen=True)
class Call:
    command: str
    inputs: list[str]
    output: Path
    config: Config
    paths: dict[str, str]  # score, dictionary and dictionary.NAME
    overrides: list[str]
    config_dir: str | None = None
    sweep_folder: Path | None = None

    @property
    def typed_keys(self) -> set[str]:
        """The keys that the command line sets, as opposed to those left at their defaults."""
        return {word.partition("=")[0].lstrip("+~") for word in self.overrides}

    @property
    def settings_words(self) -> list[str]:
        """The words that give the same results from any folder."""
        words = [w for w in self.overrides if re.split("[.=]", w.lstrip("+"))[0] not in _LOGISTICS]
        words += [f"{key}={os.path.abspath(path)}" for key, path in self.paths.items()]
        return words + [f"--config-dir={os.path.abspath(d)}" for d in [self.config_dir] if d]

    @property
    def command_line(self) -> str:
        words = [*self.inputs, *self.settings_words, f"output={self.output}"]
        return shlex.join(["tfnmf", self.command, *words])

    def say(self, text: str) -> None:
        if not self.config.quiet:
            print(printable(text), flush=True)

    def tell_of(self, failures: "list[Row]") -> None:
        """Failures are errors, so they are shown even where quiet=true hid them as they came."""
        for row in failures if self.config.quiet else ():
            print(printable(f"failed: {row.path}: {row.error}"), file=sys.stderr)

    def recipe(self, stems: "Separator | None" = None) -> "Recipe":
        """With `stems`, a rank and a window that nobody chose are those that suit the stems."""
        from tfnmf.cli.recipes import build_recipe

        return build_recipe(self, stems.defaults() if stems else {})

    def stems(self) -> "Separator":
        from tfnmf.separation import Separator, read_score

        config, recipe, score = self.config, self.recipe(), self.paths.get("score")
        return Separator(
            sources=config.sources,
            dictionaries=recipe.dictionaries,
            score=read_score(score) if score else None,
            free=recipe.free,
            misi=config.misi,
            exponent=config.exponent,
            resynthesis=config.resynthesis,
        )

    def device(self) -> "torch.device":
        from tfnmf.runners.devices import choose_devices

        return choose_devices(self.config.device)[0]

    def runner(self) -> "Runner":
        from tfnmf.corpus import LocalRunner, RayRunner

        chosen, device = self.config.runner, self.config.device
        if chosen.name == "ray":
            return RayRunner(
                device=device, workers=chosen.workers, memory=chosen.memory, address=chosen.address
            )
        if chosen.name != "local" or chosen.address:
            raise InputError("choose runner=local or runner=ray; only Ray has a runner.address")
        return LocalRunner(device=device, workers=chosen.workers, memory=chosen.memory)

    def shard(self) -> tuple[int, int]:
        match = re.fullmatch(r"(\d+)/(\d+)", self.config.shard)
        if not match:
            raise InputError(f"a shard is written INDEX/COUNT, as 3/16, not {self.config.shard!r}")
        return int(match[1]), int(match[2])
