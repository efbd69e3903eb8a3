"""What each model shows of itself. A model with no view of its own gets the plain one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from tfnmf.engine import Fit
from tfnmf.models.arma import ARMAFit
from tfnmf.models.fastmnmf import SpatialFit
from tfnmf.models.lead import LeadFit
from tfnmf.models.shifted import ShiftedFit
from tfnmf.report.canvas import Canvas
from tfnmf.report.charts import ON_IMAGE, Axis, Chart, Curve, colour, note_name
from tfnmf.report.naming import fundamental
from tfnmf.report.places import place_charts
from tfnmf.report.tallies import Tally

_AUDIBLE = 0.02  # of a component's peak amplitude
_IN_USE = 0.05  # of a spectrum's gain
_MOST_CURVES = 6
_SELDOM = 0.01  # of the gain of the shift that is used most
_MARGIN = 6  # shifts


class View:
    """A template and an activation for each component."""

    has_parts = True  # False if a component is a whole source, with nothing to unfold

    def __init__(self, fit: Fit, canvas: Canvas, colours: Sequence[str]) -> None:
        self.fit, self.factors, self.canvas, self.colours = fit, fit.factors, canvas, colours

    def details(self, whole: Tally, names: Sequence[str]) -> tuple[list[Chart], list[str]]:
        """Charts of the fit as a whole, and what they say in words. `names` are the components'."""
        return [], []

    def spectra(self, index: int, tally: Tally) -> list[Chart]:
        if "templates" not in self.factors:
            return [self.canvas.spectra("Mean spectrum", tally.spectrum, self.colours[index])]
        return [
            self.canvas.spectra("Template", self.shape("templates")[:, index], self.colours[index])
        ]

    def shape(self, name: str) -> Tensor:
        """A factor of spectra [bins, n], as it is drawn."""
        return self.factors[name]

    def courses(self, index: int, tally: Tally) -> list[Chart]:
        return [self.canvas.envelope("Activation", tally.level, self.colours[index])]

    def mean_spectrum(self, index: int, tally: Tally) -> list[Chart]:
        """How a component sounds, where no single factor says so. A dictionary has none."""
        chart = self.canvas.spectra("Mean spectrum", tally.spectrum, self.colours[index])
        return [chart] if self.fit.frames else []

    @cached_property
    def sampled(self) -> Fit:
        """The fit at one frame a column."""
        frames = slice(None, None, self.canvas.stride)
        factors = {k: self.fit.model.crop(k, value, frames) for k, value in self.factors.items()}
        return replace(self.fit, factors=factors)

    def columns(self, title: str, unit: str, spectra: Tensor) -> Chart:
        """Spectra [bins, n] side by side, as an image."""
        chart = self.canvas.picture(title, self.canvas.decibels(self.canvas.rows(spectra)))
        return replace(chart, x=Axis.counting(unit, spectra.shape[1]))

    def gains(self, title: str, y: Axis, gains: Tensor, tint: str) -> Chart:
        """Gains [n, frames] as an image, in which a few loud moments do not pale the rest."""
        peaks = self.canvas.peaks(gains).numpy()
        loud = max(np.quantile(peaks.max(0), 0.8), _AUDIBLE**self.canvas.power * peaks.max())
        chart = self.canvas.picture(title, self.canvas.decibels(peaks, loud), 30)
        return replace(chart, y=y, tint=tint)

    def pitch_track(self, title: str, hertz: np.ndarray) -> tuple[list[Chart], list[str]]:
        """From a pitch for each column, which is NaN where nothing is sung or played."""
        voiced = np.isfinite(hertz)
        if not voiced.any():
            return [], [f"No {title.lower()} was found."]
        axis = Axis.pitches(float(np.nanmin(hertz)) / 1.15, float(np.nanmax(hertz)) * 1.15)
        track = Curve(self.canvas.times, hertz, self.colours[0], "dots")
        low, high = map(note_name, np.nanquantile(hertz, [0.05, 0.95]))
        span = f"at {low}" if low == high else f"between {low} and {high}"
        finding = f"The {title.lower()} covers {voiced.mean():.0%} of the time, mostly {span}."
        return [Chart(title, self.canvas.time, axis, [track])], [finding]


class ARMAView(View):
    def spectra(self, index: int, tally: Tally) -> list[Chart]:
        # The template alone is not what is heard: it can trade any fixed spectrum with the filters.
        return self.mean_spectrum(index, tally) or super().spectra(index, tally)

    def courses(self, index: int, tally: Tally) -> list[Chart]:
        canvas = self.canvas
        flat = self.sampled.factors | {"templates": torch.ones_like(self.factors["templates"])}
        image = canvas.rows(replace(self.sampled, factors=flat).component(index))
        # Template and filters can trade any fixed spectrum, which would drown what moves.
        levels = canvas.decibels(image)
        levels -= np.quantile(levels, 0.95, axis=1, keepdims=True)
        audible = canvas.amplitude(tally.level) > _AUDIBLE
        tracks = [
            Curve(canvas.times, np.where(audible, track, np.nan), ON_IMAGE, "dots")
            for track in self._resonances[index].T.numpy()
        ]
        title = f"Time-frequency activation{', with resonances' if tracks else ''}"
        return [
            replace(canvas.picture(title, levels, 40), curves=tracks),
            *super().courses(index, tally),
        ]

    @cached_property
    def _resonances(self) -> Tensor:
        fit = self.sampled
        assert isinstance(fit, ARMAFit)
        in_bins = fit.model.n_fft or max(2 * (fit.bins - 1), 1)
        return fit.resonances(None if self.canvas.has_units else in_bins)


class MarkovView(View):
    def spectra(self, index: int, tally: Tally) -> list[Chart]:
        templates = self.factors["templates"][:, index]
        chart = self.canvas.spectra("State spectra", templates)
        # One above the other, as in the path's chart: overlaid, they would hide each other.
        ridges = [
            Curve(curve.x, state - 0.5 + chart.y.place(curve.y), colour(state))
            for state, curve in enumerate(chart.curves)
        ]
        return [replace(chart, y=Axis.counting("state", len(ridges)), curves=ridges)]

    def courses(self, index: int, tally: Tally) -> list[Chart]:
        canvas, states = self.canvas, self.factors["templates"].shape[-1]
        path, level = self.sampled.factors["states"][index].numpy(), canvas.amplitude(tally.level)
        edges = canvas.column_edges.repeat(2)[1:-1]
        bars, areas = [], []
        for state in range(states):
            visits = np.where((path == state) & (level > _AUDIBLE), state, np.nan)
            bars.append(Curve(edges, visits.repeat(2), colour(state), "bars"))
            heights = np.where(path == state, level, np.nan).repeat(2)
            areas.append(Curve(edges, heights, colour(state), "area"))
        return [
            Chart("State path, where audible", canvas.time, Axis.counting("state", states), bars),
            canvas.course("Activation, by state", areas),
        ]


class ConvolutiveView(View):
    def spectra(self, index: int, tally: Tally) -> list[Chart]:
        patch, time = self.factors["templates"][:, index], self.canvas.time
        lags = replace(time, high=-time.low * (2 * patch.shape[1] - 1))
        return [replace(self.columns("Template", "", patch), x=lags)]

    def courses(self, index: int, tally: Tally) -> list[Chart]:
        return [
            self.canvas.envelope(
                "Activation", self.factors["activations"][index], self.colours[index]
            )
        ]


class ShiftedView(View):
    def details(self, whole: Tally, names: Sequence[str]) -> tuple[list[Chart], list[str]]:
        if not (self.fit.frames and self._per_octave):
            return [], []
        audible = self.canvas.amplitude(whole.level) > _AUDIBLE
        pitch = cast(ShiftedFit, self.sampled).pitch().numpy()
        return self.pitch_track("Pitch track", np.where(audible, pitch, np.nan))

    def shape(self, name: str) -> Tensor:
        """Without the top that the shifts in use push past the edge: no data ever shaped it."""
        spectra = self.factors[name]
        if name == "filters" or not self.fit.frames:
            return spectra
        gains = self.factors["activations"].sum(-1)
        use = gains.reshape(len(gains), -1, gains.shape[-1]).sum(1).T  # [shifts, spectra]
        room = torch.arange(len(spectra)).flip(0).clamp_max(len(use) - 1)
        return spectra * (use.cumsum(0)[room] >= _IN_USE * use.sum(0))

    def courses(self, index: int, tally: Tally) -> list[Chart]:
        gains = self._shift_gains(index)
        use = gains.sum(1)
        used = np.flatnonzero((use >= _SELDOM * use.max()).numpy())
        first, end = max(used[0] - _MARGIN, 0), min(used[-1] + _MARGIN + 1, len(gains))
        low, high, octave = first - 0.5, end - 0.5, self._per_octave
        shifts = Axis("bins", low, high, whole=True)
        if octave and (unshifted := fundamental(self._moved(index).numpy(), self.canvas)):
            shifts = Axis.pitches(unshifted * 2 ** (low / octave), unshifted * 2 ** (high / octave))
        elif octave:
            shifts = Axis("semitones", 12 * low / octave, 12 * high / octave)
        image = self.gains("Gain of each shift", shifts, gains[first:end], self.colours[index])
        return [image, *View.courses(self, index, tally)]

    def _shift_gains(self, index: int) -> Tensor:
        return self.factors["activations"][index]

    def _moved(self, index: int) -> Tensor:
        """The spectrum that a component's shifts move."""
        return self.shape("templates")[:, index]

    @property
    def _per_octave(self) -> int | None:
        stft = self.fit.stft
        return stft.bins_per_octave if stft and stft.sample_rate else None


class SourceFilterView(View):
    def details(self, whole: Tally, names: Sequence[str]) -> tuple[list[Chart], list[str]]:
        charts = []
        for part, most in (("excitation", 1), ("filter", _MOST_CURVES)):
            spectra, title = self.shape(f"{part}s"), f"{part.title()}s"
            if spectra.shape[1] <= most:
                charts.append(self.canvas.spectra(title, spectra, each=part))
            else:
                charts.append(self.columns(title, part, spectra))
        return charts, []

    def spectra(self, index: int, tally: Tally) -> list[Chart]:
        own = self.shape(f"{self._split}s")[:, index]
        chart = self.canvas.spectra(self._split.title(), own, self.colours[index])
        return [chart, *self.mean_spectrum(index, tally)]

    def courses(self, index: int, tally: Tally) -> list[Chart]:
        gains, other = self._own_gains(index), "excitation" if self._split == "filter" else "filter"
        axis = Axis.counting(other, len(gains))
        image = self.gains(f"Gain of each {other}", axis, gains, self.colours[index])
        return [image, *super().courses(index, tally)]

    def _own_gains(self, index: int) -> Tensor:
        return self.factors["activations"].select(int(self._split == "filter"), index)

    @property
    def _split(self) -> str:
        return self.fit.model.settings()["split"]


class ShiftedSourceFilterView(ShiftedView, SourceFilterView):
    def details(self, whole: Tally, names: Sequence[str]) -> tuple[list[Chart], list[str]]:
        charts, findings = ShiftedView.details(self, whole, names)
        return charts + SourceFilterView.details(self, whole, names)[0], findings

    def _shift_gains(self, index: int) -> Tensor:
        return self._own_gains(index).sum(0)

    def _moved(self, index: int) -> Tensor:
        excitations = self.shape("excitations")
        if self._split == "excitation":
            return excitations[:, index]
        return excitations[:, self._own_gains(index).sum((1, 2)).argmax()]


class WholeSourcesView(View):
    has_parts = False

    def spectra(self, index: int, tally: Tally) -> list[Chart]:
        return self.mean_spectrum(index, tally)


class LeadView(WholeSourcesView):
    def details(self, whole: Tally, names: Sequence[str]) -> tuple[list[Chart], list[str]]:
        if not (self.fit.frames and self.canvas.has_units):
            return [], []
        melody = cast(LeadFit, self.fit).melody()
        charts, findings = self.pitch_track("Melody", melody[:: self.canvas.stride].numpy())
        return charts, [] if self.fit.info.get("remarks") else findings  # which say the same


class SpatialView(WholeSourcesView):
    def details(self, whole: Tally, names: Sequence[str]) -> tuple[list[Chart], list[str]]:
        if not (self.fit.frames and self.canvas.has_units):
            return [], []
        shares, delays = (values.numpy() for values in cast(SpatialFit, self.fit).places())
        return place_charts(shares, delays, names, self.colours)


_VIEWS = {
    "arma": ARMAView,
    "markov": MarkovView,
    "convolutive": ConvolutiveView,
    "shifted": ShiftedView,
    "source_filter": SourceFilterView,
    "shifted_source_filter": ShiftedSourceFilterView,
    "lead": LeadView,
    "fastmnmf": SpatialView,
}


def view_of(fit: Fit, canvas: Canvas, colours: Sequence[str]) -> View:
    return _VIEWS.get(fit.model.name, View)(fit, canvas, colours)
