"""What is done to each file: its fit, and the files that are written for it."""

import os
import re
import shlex
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import Tensor

from tfnmf.audio import STFT, AudioFile, save_stems
from tfnmf.corpus.folder import digest, factors_path, stored_info, stored_outputs
from tfnmf.corpus.recipe import Recipe
from tfnmf.corpus.results import Row
from tfnmf.engine import Fit, Model, Progress
from tfnmf.engine.sizing import resized
from tfnmf.errors import InputError
from tfnmf.inputs.finding import FACTORS_SUFFIX, Source
from tfnmf.models import load
from tfnmf.separation import Separator

Watch = Callable[[Iterable[Tensor]], Iterator[Tensor]]
_ANY_LENGTH = 2**20
_PAGE = "report.html"


@dataclass(frozen=True)
class Job:
    """`decompose`, or with `stems`, `separate`. `words` are the settings on a command line."""

    recipe: Recipe
    output: Path
    stems: Separator | None = None
    report: bool = False
    words: tuple[str, ...] | None = None
    single: bool = False  # one input, whose page is also the folder's

    @property
    def command(self) -> str:
        return "decompose" if self.stems is None else "separate"

    @cached_property
    def _separator(self) -> Separator:
        recipe = self.recipe
        return self.stems or Separator(dictionaries=recipe.dictionaries, free=recipe.free)

    @cached_property
    def model(self) -> Model:
        """The model with room for its dictionaries, which decides how much memory a file takes."""
        model, stft = self.recipe.model, self.recipe.stft
        return self._separator.prepare(model, stft, 1)[0] if self.recipe.dictionaries else model

    @property
    def one_at_a_time(self) -> bool:
        return self.model.is_auto or bool(self._separator.score)

    def settings(self) -> dict[str, Any]:
        settings = {"command": self.command, **self.recipe.settings()}
        if self.stems is not None:
            settings |= self.stems.settings() | {"report": self.report}
            settings["dictionary_names"] = list(self.stems.dictionaries)
            settings["score"] = settings["score"] and digest({"notes": settings["score"]})
        return settings

    @cached_property
    def digest(self) -> str:
        return digest(self.settings())

    def stft_at(self, sample_rate: int) -> STFT:
        """The STFT for files of this rate, checked against the model and the stems."""
        stft = self.recipe.stft_at(sample_rate)
        resized(self.model).check_input(stft.bins, _ANY_LENGTH, stft)
        if self.stems is not None:
            self.stems.check(self.model, stft)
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
        model, given = self._separator.prepare(self.recipe.model, stft, V.shape[-1])
        options = {**self.recipe.fit_options, **given, "stft": stft, "progress": progress}
        if len(V) == 1:
            return [model.fit(V[0], **options).to("cpu")]
        fit = model.fit(V, lengths=lengths, **options).to("cpu")
        return [fit[item] for item in range(len(V))]

    def write(
        self, source: Source, fit: Fit, found: dict[str, Any], watch: Watch
    ) -> dict[str, Any]:
        """Write a file's results and return their `info`. `watch` passes blocks on, or cancels."""
        info = found | {
            "source": source.path,
            "name": source.name,
            "settings": self.digest,
            "fit": self.recipe.settings()["fit"],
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
            names, groups, blocks = self.stems.stems(
                fit, lambda: watch(file.blocks()), file.sample_rate
            )
            files = _file_names(names)
            save_stems([self.output / source.name / f for f in files], blocks, file.sample_rate)
            info |= {"stems": files, "groups": groups, "report": self.report}
            if self.report:
                pages = [self.output / source.name / _PAGE] + [self.output / _PAGE] * self.single
                self._write_page(pages, replace(fit, info=info))
        fit.save(factors_path(self.output, source), info)
        return info

    def _remove_outdated(self, source: Source, info: dict[str, Any]) -> None:
        """Old stems must not stay among new ones. What a run beside this one wrote is not old."""
        old = stored_info(self.output, source)
        outputs = stored_outputs(self.output, source, old)
        if outputs and any(old.get(key) != info[key] for key in ("settings", "stamp")):
            for path in (*outputs, factors_path(self.output, source)):
                path.unlink(missing_ok=True)

    def _write_page(self, paths: list[Path], fit: Fit) -> None:
        from tfnmf.report import write_report

        folder = self.output / fit.info["name"]
        stems = {name.removesuffix(".wav"): folder / name for name in fit.info["stems"]}
        write_report(paths, fit, stems=stems, groups=fit.info["groups"])

    def finish(self, rows: list[Row]) -> None:
        """Give the folder its page: its only recording's, or else a list of them all."""
        front = self.output / _PAGE
        if not self.report:
            return
        if len(rows) == 1 and rows[0].status == "ok":
            if not (front.exists() and _is_copy(front, self.output / _page_of(rows[0]))):
                self._write_page([front], load(self.output / rows[0].factors))
            return
        from tfnmf.report import write_index

        listed = [
            asdict(row)
            | {"name": row.factors.removesuffix(FACTORS_SUFFIX) or row.path}
            | {"href": _page_of(row) if row.factors else None}
            for row in rows
        ]
        write_index(front, listed)


def _page_of(row: Row) -> str:
    return f"{row.factors.removesuffix(FACTORS_SUFFIX)}/{_PAGE}"


def _is_copy(front: Path, page: Path) -> bool:
    """Whether the folder's page was written with this one. A list of pages has no players."""
    return front.stat().st_mtime >= page.stat().st_mtime and b"<audio" in front.read_bytes()


def _file_names(stems: list[str]) -> list[str]:
    """Stems are named by users; make each name one plain, visible file of its own."""
    names: list[str] = []
    for stem in stems:
        name = re.sub(r'^\.|[\x00-\x1f/\\:*?"<>|]', "_", stem)[:50] or "_"
        while f"{name}.wav".casefold() in map(str.casefold, names):
            name += "_"
        names.append(f"{name}.wav")
    return names
