"""What is done to each file: its fit, and the files that are written for it."""

import os
import shlex
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import Tensor

from tfnmf.audio import STFT, AudioFile, save_stems, stream_stems
from tfnmf.corpus.folder import digest, factors_path, stored_info, stored_outputs
from tfnmf.corpus.inputs import Source
from tfnmf.corpus.recipe import Recipe
from tfnmf.corpus.results import Row
from tfnmf.engine import Fit, Model, Progress
from tfnmf.engine.sizing import largest
from tfnmf.errors import InputError

Watch = Callable[[Iterable[Tensor]], Iterator[Tensor]]
_ANY_LENGTH = 2**20


@dataclass(frozen=True)
class Job:
    """`decompose`, or with `stems`, `separate`. `words` are the settings on a command line."""

    recipe: Recipe
    output: Path
    stems: Any = None
    report: bool = False
    words: tuple[str, ...] | None = None

    @property
    def command(self) -> str:
        return "decompose" if self.stems is None else "separate"

    @cached_property
    def model(self) -> Model:
        return self.recipe.model

    @property
    def one_at_a_time(self) -> bool:
        return self.model.is_auto

    def settings(self) -> dict[str, Any]:
        return {"command": self.command, **self.recipe.settings()}

    @cached_property
    def digest(self) -> str:
        return digest(self.settings())

    def stft_at(self, sample_rate: int) -> STFT:
        """The STFT for files of this rate, checked against the model and the stems."""
        stft = self.recipe.stft_at(sample_rate)
        largest(self.model).check_input(stft.bins, _ANY_LENGTH, stft)
        if self.stems is not None:
            stft.check_invertible()
        return stft

    def check(self, sources: list[Source]) -> None:
        """Refuse what would fail every file, before anything is written."""
        # At the highest common rate, a setting that fails does so at every other too.
        self.stft_at(192_000)
        if self.stems is not None:
            for source in sources:
                if os.path.isfile(self.output / source.name):
                    raise InputError(
                        f"the stems need a folder where {self.output / source.name} is a file; "
                        "choose an output apart from the inputs"
                    )

    def fit(
        self, V: Tensor, lengths: list[int], stft: STFT, progress: Callable[[Progress], None]
    ) -> list[Fit]:
        """Each item's fit, on the CPU, from a padded batch V [items, bins, frames]."""
        options = {**self.recipe.fit_options, "stft": stft, "progress": progress}
        if len(V) == 1:
            return [self.model.fit(V[0], **options).to("cpu")]
        fit = self.model.fit(V, lengths=lengths, **options).to("cpu")
        return [fit[item] for item in range(len(V))]

    def write(
        self, source: Source, fit: Fit, found: dict[str, Any], watch: Watch
    ) -> dict[str, Any]:
        """Write a file's results and return their `info`. `watch` passes blocks on, or cancels."""
        info = found | {
            "source": source.path,
            "name": source.name,
            "settings": self.digest,
            "fit": dict(self.recipe.fit_options),
            "cost": float(fit.cost),
            "frames": fit.frames,
            "parameters": fit.n_parameters,
            "iterations": int(fit.n_iter),
        }
        if self.words is not None:
            call = ["tfnmf", self.command, source.path, *self.words, f"output={self.output}"]
            info["command"] = shlex.join(call)
        self._remove_outdated(source, info)
        if self.stems is not None:
            file = AudioFile(source.path)
            names = [f"component_{n + 1:02}.wav" for n in range(fit.n_components)]
            blocks = stream_stems(
                file.blocks(), fit.components, fit.frames, fit.stft, sample_rate=file.sample_rate
            )
            save_stems(
                [self.output / source.name / n for n in names], watch(blocks), file.sample_rate
            )
            info["stems"] = names
        fit.save(factors_path(self.output, source), info)
        return info

    def _remove_outdated(self, source: Source, info: dict[str, Any]) -> None:
        """Old stems must not stay among new ones. What a run beside this one wrote is not old."""
        old = stored_info(self.output, source)
        outputs = stored_outputs(self.output, source, old)
        if outputs and any(old.get(key) != info[key] for key in ("settings", "stamp")):
            for path in (*outputs, factors_path(self.output, source)):
                path.unlink(missing_ok=True)

    def finish(self, rows: list[Row]) -> None:
        pass
