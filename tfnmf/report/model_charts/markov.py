"""Markov NMF: each state's spectrum, and the path through the states."""

from dataclasses import replace

import numpy as np

from tfnmf.report.charts import Axis, Chart, Curve, colour
from tfnmf.report.model_charts.base import AUDIBLE, ModelCharts
from tfnmf.report.summaries import SpectrogramSummary

_LANE = 0.9  # of the height that each state has
_TICKS = ((0, "0"), (-30, "−30"))


class MarkovCharts(ModelCharts):
    def spectra(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        templates = self.factors["templates"][:, index]
        peaks = templates.amax(0).clamp_min(1e-30)  # A state's level is in the activation.
        chart = self.grid.spectrum_chart("State spectra", templates / peaks)
        # One above the other, as in the path's chart: overlaid, they would hide each other.
        lanes, marks = [], []
        for state, curve in enumerate(chart.curves):
            heights = state + _LANE * chart.y.fraction(curve.y)
            span = (state, state + _LANE)
            lanes.append(Curve(curve.x, heights, colour(state), "area", f"state {state}", span))
            marks += [(state + _LANE * float(chart.y.fraction(x)), text) for x, text in _TICKS]
        return [replace(chart, y=Axis("dB", 0, len(lanes), marks=tuple(marks)), curves=lanes)]

    def timelines(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        grid, states = self.grid, self.factors["templates"].shape[-1]
        path, level = (
            self.thinned_fit.factors["states"][index].numpy(),
            grid.amplitude(summary.level),
        )
        edges = grid.column_edges.repeat(2)[1:-1]
        bars, areas = [], []
        for state in range(states):
            visits = np.where((path == state) & (level > AUDIBLE), state, np.nan)
            bars.append(Curve(edges, visits.repeat(2), colour(state), "bars"))
            heights = np.where(path == state, level, np.nan).repeat(2)
            areas.append(Curve(edges, heights, colour(state), "area"))
        return [
            Chart("State path, where audible", grid.time, Axis.counting("state", states), bars),
            grid.timeline_chart("Activation, by state", areas),
        ]
