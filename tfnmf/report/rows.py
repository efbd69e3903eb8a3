"""Sorting a fit's components into sources and notes, with a row of charts for each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import TypeVar

import numpy as np
import torch

from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.report.canvas import Canvas
from tfnmf.report.charts import Row, colour, counted, listed, note_name
from tfnmf.report.naming import band, fundamental, named_pitch
from tfnmf.report.places import balance
from tfnmf.report.tallies import Tally
from tfnmf.report.views import View

T = TypeVar("T")
Groups = Sequence[Sequence[int]]

MAX_ROWS = 128
DEPTH_DB = 80
_SILENT = 1e-5  # A silent component's loudest frame has less than this of the model's energy.


def stored(fit: Fit, key: str, kind: type[T]) -> T:
    """An entry of `fit.info`, where users may keep anything under the same name."""
    return value if isinstance(value := fit.info.get(key), kind) else kind()


def named_groups(fit: Fit, stems: Sequence[str], groups: Groups | None) -> dict[str, list[int]]:
    """Each stem's components. Without stems, those of the run that stored the factors."""
    if not stems:
        stems = [PurePath(name).stem for name in stored(fit, "stems", list)]
        groups = stored(fit, "groups", list)
        if not (stems and groups) or sum(map(len, groups)) != fit.n_components:
            return {}  # `split_by` changes what the components are.
    groups = [[] for _ in stems] if groups is None else groups
    if len(groups) != len(stems):
        raise InputError(f"expected a group for each of {len(stems)} stems, got {len(groups)}")
    return {name: list(group) for name, group in zip(stems, groups, strict=True)}


class Layout:
    """Which source each component is in, and so its colour.

    Stems that `separate` named after the components are no sources: each is its component's row.
    """

    def __init__(self, fit: Fit, groups: Mapping[str, list[int]]) -> None:
        count = fit.n_components
        self.owners = {index: name for name, group in groups.items() for index in group}
        plain = all(name.startswith("component_") and len(g) == 1 for name, g in groups.items())
        self.sources = {} if plain else groups
        places = {index: n for n, group in enumerate(self.sources.values()) for index in group}
        self.colours = [colour(places.get(index, index)) for index in range(count)]
        self.names = [self.owners.get(index, f"component {index}") for index in range(count)]
        labels = stored(fit, "labels", list)
        self.labels = [str(label) for label in labels] if len(labels) == count else [""] * count


class Rows:
    """The rows of one item. Past MAX_ROWS only the loudest components are drawn."""

    def __init__(self, layout: Layout, view: View, tallies: Sequence[Tally]) -> None:
        self._layout, self._view, self._tallies = layout, view, tallies
        self._energies = [float(tally.energies.sum()) for tally in tallies]
        self.silent: set[int] = set()
        if view.fit.frames:
            least = _SILENT * float(Tally.sum(tallies).energies.max())
            self.silent = {n for n, tally in enumerate(tallies) if tally.energies.max() <= least}
        self._pitches = [fundamental(self._spectrum([n]), view.canvas) for n in range(len(tallies))]
        alike: dict[tuple[str | None, str | int], list[int]] = {}
        for index, (label, pitch) in enumerate(zip(layout.labels, self._pitches, strict=True)):
            # A source's components of one note share a row, unless each has more to show.
            if not label and pitch and layout.sources and type(view) is View:
                label = note_name(pitch)
            if index not in self.silent:
                alike.setdefault((layout.owners.get(index), label or index), []).append(index)
        power = view.canvas.power
        for members in alike.values():  # Their spectra are alike, so they add in V's units.
            together = torch.stack([tallies[n].energies ** (power / 2) for n in members]).sum(0)
            for index in members:
                self._energies[index] = float((together ** (2 / power)).sum()) / len(members)
        loudest = sorted(alike.values(), key=lambda members: -self._share(members))
        self._drawn = [self._component(members) for members in loudest[:MAX_ROWS]]
        self.undrawn = {index for members in loudest[MAX_ROWS:] for index in members}

    def loose(self) -> list[Row]:
        """The components that are in no source."""
        owned = {index for group in self._layout.sources.values() for index in group}
        return [row for row in self._drawn if row.members[0] not in owned]

    def sources(self, heard: Mapping[str, Tally]) -> list[Row]:
        """Measured from their files if those were `heard`, so that a row shows what it plays."""
        canvas, rows = self._view.canvas, []
        total = sum(float(tally.energies.sum()) for tally in heard.values()) or 1
        peak = max((float(tally.image.max()) for tally in heard.values()), default=0)
        for place, (name, group) in enumerate(self._layout.sources.items()):
            parts = [row for row in self._drawn if row.members[0] in group]
            left_out = {"silent": self.silent, "too quiet to draw": self.undrawn}
            counts = [f"{n} {why}" for why, some in left_out.items() if (n := len(some & {*group}))]
            count = ", ".join([counted(len(group), "component"), *counts])
            row = Row(name, colour(place), group, stem=name, parts=parts, count=count, share=0)
            if tally := heard.get(name):
                row = _summed_up(row, canvas, tally, float(tally.energies.sum()) / total)
                picture = canvas.picture(
                    "Spectrogram", canvas.decibels(tally.image, peak), DEPTH_DB
                )
                # A stem may hold parts of other components too. Its own are scaled to its share.
                scale = row.share / (self._share(group) or 1)
                parts = [replace(part, share=scale * part.share) for part in parts]
                row = replace(row, courses=[picture, *row.courses], parts=parts)
                row = replace(row, note=balance(tally.channels))
            elif group:
                row = _summed_up(row, canvas, self._tally(group), self._share(group))
            rows.append(row if self._view.has_parts else replace(row, count=""))
        return rows

    def _share(self, members: Sequence[int]) -> float:
        return sum(self._energies[index] for index in members) / (sum(self._energies) or 1)

    def _tally(self, members: Sequence[int]) -> Tally:
        return Tally.sum([self._tallies[index] for index in members])

    def _spectrum(self, members: Sequence[int]) -> np.ndarray:
        """As it sounds; in a dictionary, which does not, its template."""
        templates = self._view.factors.get("templates")
        if not self._view.fit.frames and templates is not None and templates.ndim == 2:
            return templates[:, members[0]].numpy()
        return self._tally(members).spectrum.numpy()

    def _component(self, members: list[int]) -> Row:
        layout, view, index, tally = self._layout, self._view, members[0], self._tally(members)
        timed, owner, pitch = view.fit.frames > 0, layout.owners.get(index), self._pitches[index]
        found = note_name(pitch) if pitch else band(self._spectrum(members), view.canvas)
        kind = layout.labels[index] or found
        numbers = f"component{'s' * (len(members) > 1)} {listed([*map(str, members)])}"
        row = Row(kind or numbers, layout.colours[index], members, note=numbers if kind else "")
        if owner and not layout.sources:
            row = replace(row, name=owner, stem=owner, note=kind)
        elif owner and kind and not layout.labels[index]:
            row = replace(row, name=f"{owner} {kind}")
        if timed:
            row = _summed_up(row, view.canvas, tally, self._share(members))
            row = replace(row, centroid=named_pitch(kind) or row.centroid)
        if len(members) > 1 and timed:
            return row
        courses = view.courses(index, tally) if timed else []
        return replace(row, spectra=view.spectra(index, tally), courses=courses)


def _summed_up(row: Row, canvas: Canvas, tally: Tally, share: float) -> Row:
    return replace(
        row,
        spectra=[canvas.spectra("Mean spectrum", tally.spectrum, row.colour)],
        courses=[canvas.envelope("Level", tally.level, row.colour)],
        share=share,
        centroid=tally.centroid(canvas),
        entry=tally.entry(canvas),
    )
