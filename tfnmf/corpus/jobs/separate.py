"""`decompose`, and for each input a folder with its stems and its page."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar, Self

from tfnmf.audio import STFT
from tfnmf.audio.encoding import check_format
from tfnmf.corpus.batching import Item
from tfnmf.corpus.folder import read_state, write_state
from tfnmf.corpus.jobs.base import Record
from tfnmf.corpus.jobs.decompose import Decompose
from tfnmf.corpus.jobs.stages import WRITING, Work
from tfnmf.corpus.results import warning_lines
from tfnmf.corpus.stem_files import CLIPPING, file_names, read_stems, write_stems, write_texts
from tfnmf.engine import Fit
from tfnmf.engine.sizing import resized
from tfnmf.errors import InputError
from tfnmf.inputs import FACTORS_SUFFIX, PathLike, Source
from tfnmf.models import load
from tfnmf.separation.plan import Plan
from tfnmf.separation.stems import stems_of

_PAGE = "report.html"
_FLOAT_WAV = "wav"  # the default, and the format of every folder that names none
_CHECKED_NAMES = 1000  # of a long list, before the start


@dataclass(frozen=True, kw_only=True)
class Separate(Decompose):
    report: bool | None = None
    format: str | None = None
    single: bool = False  # one input, whose page is also the folder's

    command: ClassVar = "separate"

    @cached_property
    def has_pages(self) -> bool:
        return self.stored.get("report", True) if self.report is None else self.report

    @cached_property
    def stem_format(self) -> str:
        """Not among the folder's settings, since a change of it keeps the fits."""
        if self.format is None and self.stored:
            return read_state(self.output, "stems.json").get("format", _FLOAT_WAV)
        return _FLOAT_WAV if self.format is None else self.format

    def check(self) -> None:
        check_format(self.stem_format)
        super().check()

    def claim(self, overwrite: bool, shared: bool) -> None:
        super().claim(overwrite, shared)
        if read_state(self.output, "stems.json").get("format", _FLOAT_WAV) != self.stem_format:
            write_state(self.output, "stems.json", format=self.stem_format)

    def own_settings(self) -> dict[str, Any]:
        return self.plan.stem_settings() | {"report": self.has_pages}

    def shown_settings(self) -> dict[str, Any]:
        return super().shown_settings() | {"report": self.has_pages, "format": self.stem_format}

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

    def measure(self, source: Source) -> Item:
        item = super().measure(source)
        check_format(self.stem_format, item.channels)
        model = resized(self.plan.route.sized(self.plan.model))
        has_fit = self._is_current(source, self.stored_info(source))
        return replace(item, stems=self.plan.route.most_stems(model), has_fit=has_fit)

    def has_companions(self, source: Source, info: dict[str, Any]) -> bool:
        is_same = info.get("format", _FLOAT_WAV) == self.stem_format
        return is_same and super().has_companions(source, info)

    def stored_fit(self, source: Source) -> Fit | None:
        if self._is_current(source, self.stored_info(source)):
            with suppress(InputError):  # A damaged one is fitted again.
                fit = load(self._factors(source))
                return fit if fit.stem_settings or self._float_stems(source, fit) else None
        return None

    def _float_stems(self, source: Source, fit: Fit) -> list[Path]:
        """Those of a stored fit, if they are all there."""
        names = _formats(fit.info).get(_FLOAT_WAV, ())
        paths = [self.output / source.name / os.path.basename(name) for name in names]
        return paths if all(map(Path.exists, paths)) else []

    def write_companions(self, work: Work, info: dict[str, Any]) -> dict[str, Any]:
        fit, source, format = work.fit, work.item.source, self.stem_format
        assert fit
        assert work.recording
        folder, formats = self.output / source.name, _formats(fit.info)
        warnings = [line for line in info["warning"].splitlines() if CLIPPING not in line]
        if fit.stem_settings is None:  # Format 1 cannot give stems again, so they are converted.
            originals = self._float_stems(source, fit)
            names, blocks = [path.stem for path in originals], read_stems(originals)
        else:
            on_device = work.fit_on_device() if work.fit_on_device else fit
            stems, work.analysis = stems_of(on_device, work.recording, work.analysis), None
            split, names, blocks = stems.split, stems.split.names, stems.blocks()
            write_texts(folder, split.files)
            warnings += split.warnings
            found = {"labels": split.labels, "remarks": split.remarks, "files": split.files}
            info = info | {name: list(values) for name, values in found.items() if values}
            info |= {"groups": split.groups, "route": stems.route.name}
        files = formats.get(format) or file_names(names, format, list(chain(*formats.values())))
        paths = {name: folder / os.path.basename(x) for name, x in zip(names, files, strict=True)}
        warnings += write_stems(paths, work.with_progress(blocks, WRITING), source.open(), format)
        info = info | {"stems": files, "format": format, "formats": formats | {format: files}}
        info |= {"report": self.has_pages, "warning": warning_lines(source.key, warnings)}
        if self.has_pages:
            pages = [folder / _PAGE] + [self.output / _PAGE] * self.single
            self._write_page(pages, replace(fit, info=info))
        return info

    def _write_page(self, paths: list[Path], fit: Fit) -> None:
        from tfnmf.report import write_report

        folder = self.output / fit.info["name"]
        stems = {Path(name).stem: folder / name for name in fit.info["stems"]}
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


def _formats(info: dict[str, Any]) -> dict[str, list[str]]:
    """The stems' files in each format that has been written."""
    return info.get("formats") or ({_FLOAT_WAV: info["stems"]} if "stems" in info else {})


def _page_of(row: Record) -> str:
    return f"{row['factors'].removesuffix(FACTORS_SUFFIX)}/{_PAGE}"


def _is_copy(front: Path, page: Path) -> bool:
    """Whether the folder's page was written with this one. A list of pages has no players."""
    return front.stat().st_mtime >= page.stat().st_mtime and b"<audio" in front.read_bytes()
