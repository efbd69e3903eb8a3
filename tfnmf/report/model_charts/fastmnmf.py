"""FastMNMF: where each source is among the channels."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from tfnmf.models.fastmnmf import SpatialFit
from tfnmf.report.charts import Axis, Chart, Curve
from tfnmf.report.model_charts.base import WholeSourcesCharts
from tfnmf.report.summaries import SpectrogramSummary
from tfnmf.report.wording import join_words

_CENTRE_DB = 1.0
_CENTRE_MS = 0.03


class FastMNMFCharts(WholeSourcesCharts):
    def details(
        self, whole: SpectrogramSummary, names: Sequence[str]
    ) -> tuple[list[Chart], list[str]]:
        if not (self.fit.frames and self.grid.has_units):
            return [], []
        shares, delays = (values.numpy() for values in cast(SpatialFit, self.fit).places())
        return position_charts(shares, delays, names, self.colours)


def position_charts(
    shares: np.ndarray, delays: np.ndarray, names: Sequence[str], colours: Sequence[str]
) -> tuple[list[Chart], list[str]]:
    """From each source's share of power and its delay in seconds, [sources, channels] each."""
    order = sorted(range(len(names)), key=lambda n: (len(names[n]), names[n]))
    names, colours = [names[n] for n in order], [colours[n] for n in order]
    shares, delays, count = shares[order], delays[order], shares.shape[1]
    titles = ("left", "right") if count == 2 else tuple(f"ch {n + 1}" for n in range(count))
    channels = Axis("", -0.3, count - 0.7, names=titles)
    levels = 10 * np.log10(np.maximum(shares * count, 1e-3))
    lags = 1000 * (delays - delays.min(1, keepdims=True))

    def chart(title: str, unit: str, values: np.ndarray, least_margin: float) -> Chart:
        margin = max(0.1 * float(np.ptp(values)), least_margin)
        y = Axis(unit, float(values.min()) - margin, float(values.max()) + margin)
        curves = [
            Curve(np.arange(count), row, shade, "marks", name)
            for row, name, shade in zip(values, names, colours, strict=True)
        ]
        return Chart(title, channels, y, curves)

    charts = [
        chart("Level in each channel", "dB, against the source's mean", levels, _CENTRE_DB),
        chart("Arrival at each channel", "ms after the first to hear it", lags, _CENTRE_MS),
    ]
    sides = [f"on the {t}" if count == 2 else f"nearest {t}" for t in titles]
    found = []
    for name, level, lag in zip(names, levels, lags, strict=True):
        # Sound reaches the nearer microphone first. A panned source differs only in level.
        nearest = lag.argmin() if lag.max() > _CENTRE_MS else level.argmax()
        central = lag.max() <= _CENTRE_MS and np.ptp(level) < _CENTRE_DB
        found.append(f"{name} is {'in the centre' if central else sides[nearest]}")
    return charts, [f"Among the channels, {join_words(found, len(found))}."]
