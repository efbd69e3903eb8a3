"""Sorting a fit's components into sources and notes, with a row of charts for each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import TypeVar

import numpy as np
import torch

from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.report.charts import Row, colour, note_name
from tfnmf.report.display_grid import AMPLITUDES, DisplayGrid
from tfnmf.report.labels import band_label, fundamental, label_frequency
from tfnmf.report.model_charts.base import ModelCharts
from tfnmf.report.summaries import SpectrogramSummary
from tfnmf.report.wording import count_of, join_words

T = TypeVar("T")
Groups = Sequence[Sequence[int]]

MAX_ROWS = 128
DEPTH_DB = 80
_SILENT = 1e-5  # A silent component's loudest frame has less than this of the model's energy.


def info_entry(fit: Fit, key: str, kind: type[T]) -> T:
    """An entry of `fit.info`, where users may keep anything under the same name."""
    return value if isinstance(value := fit.info.get(key), kind) else kind()


def named_groups(fit: Fit, stems: Sequence[str], groups: Groups | None) -> dict[str, list[int]]:
    """Each stem's components. Without stems, those of the run that stored the factors."""
    if not stems:
        stems = [PurePath(name).stem for name in info_entry(fit, "stems", list)]
        groups = info_entry(fit, "groups", list)
        if not (stems and groups) or sum(map(len, groups)) != fit.n_components:
            return {}  # `split_by` changes what the components are.
    groups = [[] for _ in stems] if groups is None else groups
    if len(groups) != len(stems):
        raise InputError(f"expected a group for each of {len(stems)} stems, got {len(groups)}")
    return {name: list(group) for name, group in zip(stems, groups, strict=True)}


class Grouping:
    """Which source each component is in, and so its colour.

    When `separate` wrote one stem a component, there are no sources: each component has a row.
    """

    def __init__(self, fit: Fit, groups: Mapping[str, list[int]]) -> None:
        count = fit.n_components
        self.owners = {index: name for name, group in groups.items() for index in group}
        one_each = all(name.startswith("component_") and len(g) == 1 for name, g in groups.items())
        self.sources = {} if one_each else groups
        source_of = {index: n for n, group in enumerate(self.sources.values()) for index in group}
        self.colours = [colour(source_of.get(index, index)) for index in range(count)]
        self.names = [self.owners.get(index, f"component {index}") for index in range(count)]
        labels = info_entry(fit, "labels", list)
        self.labels = [str(label) for label in labels] if len(labels) == count else [""] * count


class RowBuilder:
    """The rows of one item. Past MAX_ROWS only the loudest components are drawn.

    `played` are the energies of the components' audio. Without them, the model's are taken.
    """

    def __init__(
        self,
        grouping: Grouping,
        model_charts: ModelCharts,
        summaries: Sequence[SpectrogramSummary],
        played: Sequence[float] = (),
    ) -> None:
        self._grouping, self._model_charts, self._summaries = grouping, model_charts, summaries
        self._energies = [float(summary.energies.sum()) for summary in summaries]
        self.silent: set[int] = set()
        if model_charts.fit.frames:
            self._peak = float(SpectrogramSummary.sum(summaries).energies.max())
            least = _SILENT * self._peak
            self.silent = {
                n for n, summary in enumerate(summaries) if summary.energies.max() <= least
            }
        self._pitches = [
            fundamental(self._spectrum([n]), model_charts.grid) for n in range(len(summaries))
        ]
        alike: dict[tuple[str | None, str | int], list[int]] = {}
        for index, (label, pitch) in enumerate(zip(grouping.labels, self._pitches, strict=True)):
            # A source's components of one note share a row, unless each has more to show.
            if not label and pitch and grouping.sources and type(model_charts) is ModelCharts:
                label = note_name(pitch)
            if index not in self.silent:
                alike.setdefault((grouping.owners.get(index), label or index), []).append(index)
        power = model_charts.grid.power
        for members in alike.values():  # Their spectra are alike, so they add in V's units.
            together = torch.stack([summaries[n].energies ** (power / 2) for n in members]).sum(0)
            for index in members:
                self._energies[index] = float((together ** (2 / power)).sum()) / len(members)
        self._energies = list(played) or self._energies
        loudest = sorted(alike.values(), key=lambda members: -self._share(members))
        self._drawn = [self._component(members) for members in loudest[:MAX_ROWS]]
        self.undrawn = {index for members in loudest[MAX_ROWS:] for index in members}

    def ungrouped(self) -> list[Row]:
        """The components that are in no source."""
        owned = {index for group in self._grouping.sources.values() for index in group}
        return [row for row in self._drawn if row.members[0] not in owned]

    def sources(self, stems: Mapping[str, SpectrogramSummary]) -> list[Row]:
        """A row a source. `stems` sums up the stems' files, so a row shows what it plays."""
        grid, rows = self._model_charts.grid, []
        total = sum(float(summary.energies.sum()) for summary in stems.values()) or 1
        peak = max((float(summary.image.max()) for summary in stems.values()), default=0)
        loudest = float(np.max(sum(summary.energies.numpy() for summary in stems.values())))
        for number, (name, group) in enumerate(self._grouping.sources.items()):
            parts = [row for row in self._drawn if row.members[0] in group]
            left_out = {"silent": self.silent, "too quiet to draw": self.undrawn}
            counts = [f"{n} {why}" for why, some in left_out.items() if (n := len(some & {*group}))]
            count = ", ".join([count_of(len(group), "component"), *counts])
            row = Row(name, colour(number), group, stem=name, parts=parts, count=count, share=0)
            if summary := stems.get(name):
                row = _with_summary(row, grid, summary, float(summary.energies.sum()) / total)
                row = _with_scale(row, summary, loudest)
                picture = grid.image_chart(
                    "Spectrogram", grid.decibels(summary.image, peak), DEPTH_DB
                )
                # A stem may hold parts of other components too. Its own are scaled to its share.
                scale = row.share / (self._share(group) or 1)
                parts = [replace(part, share=scale * part.share) for part in parts]
                row = replace(row, timelines=[picture, *row.timelines], parts=parts)
                row = replace(row, subtitle=describe_balance(summary.channels))
            elif group:
                row = _with_summary(
                    row, grid, summary := self._summarize(group), self._share(group)
                )
                row = _with_scale(row, summary, self._peak)
            rows.append(row if self._model_charts.has_parts else replace(row, count=""))
        return rows

    def _share(self, members: Sequence[int]) -> float:
        return sum(self._energies[index] for index in members) / (sum(self._energies) or 1)

    def _summarize(self, members: Sequence[int]) -> SpectrogramSummary:
        return SpectrogramSummary.sum([self._summaries[index] for index in members])

    def _spectrum(self, members: Sequence[int]) -> np.ndarray:
        """The components' spectrum summed over time. A dictionary has no time, so its template."""
        templates = self._model_charts.factors.get("templates")
        if not self._model_charts.fit.frames and templates is not None and templates.ndim == 2:
            return templates[:, members[0]].numpy()
        return self._summarize(members).spectrum.numpy()

    def _component(self, members: list[int]) -> Row:
        grouping, charts, index = self._grouping, self._model_charts, members[0]
        owner, pitch = grouping.owners.get(index), self._pitches[index]
        note = note_name(pitch) if pitch else None
        band = band_label(self._spectrum(members), charts.grid)
        kind = grouping.labels[index] or charts.label(index, note, band)
        numbers = f"component{'s' * (len(members) > 1)} {join_words([*map(str, members)])}"
        row = Row(
            kind or numbers, grouping.colours[index], members, subtitle=numbers if kind else ""
        )
        if owner and not grouping.sources:
            row = replace(row, name=owner, stem=owner, subtitle=kind)
        elif owner and kind and not grouping.labels[index]:
            row = replace(row, name=f"{owner} {kind}")
        summary = self._summarize(members)
        if not charts.fit.frames:
            return replace(row, spectra=charts.spectra(index, summary))
        row = _with_summary(row, charts.grid, summary, self._share(members))
        row = replace(row, frequency=label_frequency(kind) or row.frequency)
        if len(members) == 1:
            spectra, timelines = charts.spectra(index, summary), charts.timelines(index, summary)
            row = replace(row, spectra=spectra, timelines=timelines)
        return _with_scale(row, summary, self._peak)


def _with_summary(row: Row, grid: DisplayGrid, summary: SpectrogramSummary, share: float) -> Row:
    return replace(
        row,
        spectra=[grid.spectrum_chart("Mean spectrum", summary.spectrum, row.colour)],
        timelines=[grid.level_chart("Level", summary.level, row.colour)],
        share=share,
        frequency=summary.centroid(grid),
        onset=summary.onset(grid),
    )


def _with_scale(row: Row, summary: SpectrogramSummary, loudest: float) -> Row:
    """Each level fills its chart, so the chart says how its peak compares with the whole's."""
    if not (peak := float(summary.energies.max())):
        return row
    level = round(10 * math.log10(peak / loudest))
    caption = f"amplitude; peak {level} dB, relative to the mix's"
    captioned = [
        replace(chart, caption=caption.replace("-", "−")) if chart.y == AMPLITUDES else chart
        for chart in row.timelines
    ]
    return replace(row, timelines=captioned)


def describe_balance(energies: np.ndarray) -> str:
    """In words, from a stem's energy in each channel. Empty for mono and for silence."""
    if len(energies) < 2 or not energies.any():
        return ""
    levels = 10 * np.log10(np.maximum(energies / energies.max(), 1e-6))
    if (gap := float(np.ptp(levels))) < 1:
        return "equally loud in each channel"
    if len(levels) > 2:
        return f"loudest in channel {levels.argmax() + 1}"
    side = ("left", "right")[levels.argmax()]
    return f"{gap:.0f} dB louder on the {side}" if gap < 59 else f"only on the {side}"
