"""Templates with vibrato: each component's pitch curve."""

import math
from functools import cached_property
from typing import cast

import numpy as np

from tfnmf.models.vibrato import VibratoFit
from tfnmf.report.charts import Axis, Chart, Curve
from tfnmf.report.model_charts.base import ModelCharts
from tfnmf.report.summaries import SpectrogramSummary


class VibratoCharts(ModelCharts):
    def timelines(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        grid, limit = self.grid, 1.05 * self.fit.model.max_cents
        # A line through one frame in several would show a vibrato at a false rate.
        style = "line" if grid.stride == 1 else "dots"
        curve = Curve(grid.times, self._cents[index], self.colours[index], style)  # type: ignore[arg-type]
        chart = Chart(
            "Pitch curve, where audible",
            grid.time,
            Axis("cents", -limit, limit),
            [curve],
            caption="above the template's pitch",
        )
        return [chart, *super().timelines(index, summary)]

    @cached_property
    def _cents(self) -> np.ndarray:
        fit = cast(VibratoFit, self.thinned_fit)
        return fit.cents().where(fit.sounding(), math.nan).numpy()
