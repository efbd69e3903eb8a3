"""`decompose`, and for each input a folder with its stems and its page."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

from tfnmf.audio import STFT
from tfnmf.corpus.jobs.base import Record
from tfnmf.corpus.jobs.decompose import Decompose
from tfnmf.corpus.jobs.stages import Work
from tfnmf.corpus.results import warning_lines
from tfnmf.corpus.stem_files import write_stems
from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.inputs import FACTORS_SUFFIX, PathLike, Source
from tfnmf.models import load
from tfnmf.separation.plan import Plan
from tfnmf.separation.stems import stems_of

_PAGE = "report.html"
_CHECKED_NAMES = 1000  # of a long list, before the start


@dataclass(frozen=True, kw_only=True)
class Separate(Decompose):
    report: bool | None = None
    single: bool = False  # one input, whose page is also the folder's

    command: ClassVar = "separate"

    @cached_property
    def has_pages(self) -> bool:
        return self.stored.get("report", True) if self.report is None else self.report

    def own_settings(self) -> dict[str, Any]:
        return self.plan.stem_settings() | {"report": self.has_pages}

    def shown_settings(self) -> dict[str, Any]:
        return super().shown_settings() | {"report": self.has_pages}

    def checked_stft(self, plan: Plan, sample_rate: int) -> STFT:
        plan.route.check(plan.model, plan.stft_at(sample_rate))
        return super().checked_stft(plan, sample_rate)

    def found(self, exclude: Sequence[PathLike]) -> tuple[Self, Sequence[Source]]:
        job, sources = super().found(exclude)
        for source in sources[:_CHECKED_NAMES]:
            if os.path.isfile(self.output / source.name):
                raise InputError(
                    f"the stems need a folder where {self.output / source.name} is a file; "
                    "choose an output apart from the inputs"
                )
        return replace(job, single=len(sources) == 1), sources

    @property
    def front_files(self) -> list[str]:
        return super().front_files + [_PAGE] * self.has_pages

    def write_companions(self, work: Work, info: dict[str, Any]) -> dict[str, Any]:
        fit, recording, source = work.fit, work.recording, work.item.source
        assert fit
        assert recording
        on_device = work.fit_on_device() if work.fit_on_device else fit
        stems, work.analysis = stems_of(on_device, recording, work.analysis), None
        split, folder = stems.split, self.output / source.name
        files = write_stems(folder, stems)
        warnings = warning_lines(source.key, [info["warning"], *split.warnings])
        found = {"labels": split.labels, "remarks": split.remarks, "files": split.files}
        info = info | {name: list(values) for name, values in found.items() if values}
        info |= {"stems": files, "groups": split.groups, "report": self.has_pages}
        info |= {"route": stems.route.name, "warning": warnings}
        if self.has_pages:
            pages = [folder / _PAGE] + [self.output / _PAGE] * self.single
            self._write_page(pages, replace(fit, info=info))
        return info

    def _write_page(self, paths: list[Path], fit: Fit) -> None:
        from tfnmf.report import write_report

        folder = self.output / fit.info["name"]
        stems = {name.removesuffix(".wav"): folder / name for name in fit.info["stems"]}
        write_report(paths, fit, stems=stems, groups=fit.info["groups"], index=self.output / _PAGE)

    def finish(self, rows: Sequence[Record]) -> None:
        """Give the folder its page: its only recording's, or else a list of them all."""
        front = self.output / _PAGE
        if not self.has_pages:
            return
        if len(rows) == 1 and rows[0]["status"] == "ok":
            if not (front.exists() and _is_copy(front, self.output / _page_of(rows[0]))):
                self._write_page([front], load(self.output / rows[0]["factors"]))
            return
        from tfnmf.report import write_index

        listed = (
            row
            | {"name": row["factors"].removesuffix(FACTORS_SUFFIX) or row["path"]}
            | {"href": _page_of(row) if row["factors"] else None}
            for row in rows
        )
        write_index(front, listed)


def _page_of(row: Record) -> str:
    return f"{row['factors'].removesuffix(FACTORS_SUFFIX)}/{_PAGE}"


def _is_copy(front: Path, page: Path) -> bool:
    """Whether the folder's page was written with this one. A list of pages has no players."""
    return front.stat().st_mtime >= page.stat().st_mtime and b"<audio" in front.read_bytes()
