"""The resonant model: its one filter over time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from tfnmf.report.charts import ON_IMAGE, Chart, Curve
from tfnmf.report.model_charts.base import AUDIBLE, ModelCharts
from tfnmf.report.summaries import SpectrogramSummary


class ResonantCharts(ModelCharts):
    def details(
        self, whole: SpectrogramSummary, names: Sequence[str]
    ) -> tuple[list[Chart], list[str]]:
        if not self.fit.frames:
            return [], []
        grid, factors = self.grid, self.thinned_fit.factors
        flat = {name: torch.ones_like(factors[name]) for name in ("templates", "activations")}
        gains = grid.pool_bins(replace(self.thinned_fit, factors=factors | flat).component(0))
        centres = factors["centres"][0].numpy() / (1 if grid.has_units else self.fit.model.bin_hz)
        centres = np.where(grid.amplitude(whole.level) > AUDIBLE, centres, np.nan)
        chart = grid.image_chart("The filter, with its resonance", grid.decibels(gains), 40)
        chart = replace(chart, curves=[Curve(grid.times, centres, ON_IMAGE, "dots", "resonance")])
        if not (grid.has_units and np.isfinite(centres).any()):
            return [chart], []
        low, high = np.nanquantile(centres, [0.05, 0.95]).round(-1)
        return [chart], [f"The resonance is mostly between {low:,.0f} and {high:,.0f} Hz."]
