"""The charts that any model gets, and helpers for the subclasses that add to them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from tfnmf.engine import Fit
from tfnmf.engine.axes import crop_frames
from tfnmf.report.charts import Axis, Chart, Curve, note_name
from tfnmf.report.display_grid import DisplayGrid
from tfnmf.report.summaries import SpectrogramSummary
from tfnmf.report.wording import count_of

AUDIBLE = 0.02  # of a component's peak amplitude
_HELD_SECONDS = 0.15  # A pitch that lasts so long is a note, however far from the others.
_SEMITONE = 2 ** (1 / 12)


class ModelCharts:
    """A template and an activation for each component.

    A subclass overrides `details` (the whole fit), `spectra` or `timelines` (one component).
    """

    has_parts = True  # False if a component is a whole source, with nothing to unfold

    def __init__(self, fit: Fit, grid: DisplayGrid, colours: Sequence[str]) -> None:
        self.fit, self.factors, self.grid, self.colours = fit, fit.factors, grid, colours

    def details(
        self, whole: SpectrogramSummary, names: Sequence[str]
    ) -> tuple[list[Chart], list[str]]:
        """Charts of the fit as a whole, and what they say in words. `names` are the components'."""
        return [], []

    def label(self, index: int, note: str | None, band: str) -> str:
        """What a component is called, given the note that it sounds like, if any, and its band."""
        return note or band

    def spectra(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        if "templates" not in self.factors:
            return [
                self.grid.spectrum_chart("Mean spectrum", summary.spectrum, self.colours[index])
            ]
        return [
            self.grid.spectrum_chart(
                "Template", self.drawn_spectra("templates")[:, index], self.colours[index]
            )
        ]

    def drawn_spectra(self, name: str) -> Tensor:
        """A factor of spectra [bins, n], as it is drawn."""
        return self.factors[name]

    def timelines(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        return [self.grid.level_chart("Activation", summary.level, self.colours[index])]

    def mean_spectrum(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        """How a component sounds, where no single factor says so. A dictionary has none."""
        chart = self.grid.spectrum_chart("Mean spectrum", summary.spectrum, self.colours[index])
        return [chart] if self.fit.frames else []

    @cached_property
    def thinned_fit(self) -> Fit:
        """The fit at one frame a column."""
        frames = slice(None, None, self.grid.stride)
        factors = {
            k: crop_frames(self.fit.model, k, value, frames) for k, value in self.factors.items()
        }
        return replace(self.fit, factors=factors)

    def spectra_image(self, title: str, unit: str, spectra: Tensor) -> Chart:
        """Spectra [bins, n] side by side, as an image."""
        chart = self.grid.image_chart(title, self.grid.decibels(self.grid.pool_bins(spectra)))
        return replace(chart, x=Axis.counting(unit, spectra.shape[1]))

    def gains_image(self, title: str, y: Axis, gains: Tensor, tint: str) -> Chart:
        """Gains [n, frames] as an image, in which a few loud moments do not pale the rest."""
        peaks = self.grid.pool_frames(gains).numpy()
        loud = max(np.quantile(peaks.max(0), 0.8), AUDIBLE**self.grid.power * peaks.max())
        chart = self.grid.image_chart(title, self.grid.decibels(peaks, loud), 30)
        return replace(chart, y=y, tint=tint)

    def pitch_track(self, title: str, hertz: np.ndarray) -> tuple[list[Chart], list[str]]:
        """From a pitch for each column, which is NaN where nothing is sung or played."""
        voiced = np.isfinite(hertz)
        if not voiced.any():
            return [], [f"No {title.lower()} was found."]
        usual = np.nanquantile(hertz, [0.05, 0.95])
        melody = np.concatenate([usual, self._held_pitches(hertz)])
        axis = Axis.pitches(melody.min() / _SEMITONE**2, melody.max() * _SEMITONE**2)
        stray = (hertz < axis.low) | (hertz > axis.high)
        track = Curve(self.grid.times, np.where(stray, np.nan, hertz), self.colours[0], "dots")
        caption = f"{count_of(int(stray.sum()), 'stray point')} off the axis" if stray.any() else ""
        low, high = map(note_name, usual)
        span = f"at {low}" if low == high else f"between {low} and {high}"
        finding = f"The {title.lower()} covers {voiced.mean():.0%} of the time, mostly {span}."
        return [Chart(title, self.grid.time, axis, [track], caption=caption)], [finding]

    def _held_pitches(self, hertz: np.ndarray) -> np.ndarray:
        """The pitch of each run of columns that stays within a semitone."""
        step = self.grid.column_edges[1] - self.grid.column_edges[0]
        length = max(2, math.ceil(_HELD_SECONDS / step))
        runs = sliding_window_view(np.pad(hertz, (0, length), constant_values=np.nan), length)
        return runs[runs.max(1) <= _SEMITONE * runs.min(1), 0]


class WholeSourcesCharts(ModelCharts):
    has_parts = False

    def spectra(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        return self.mean_spectrum(index, summary)
