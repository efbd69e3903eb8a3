"""Source-filter NMF: the excitations, the filters, and each pair's gain."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from tfnmf.report.charts import Axis, Chart
from tfnmf.report.model_charts.base import ModelCharts
from tfnmf.report.summaries import SpectrogramSummary

_MOST_CURVES = 6


class SourceFilterCharts(ModelCharts):
    def details(
        self, whole: SpectrogramSummary, names: Sequence[str]
    ) -> tuple[list[Chart], list[str]]:
        charts = []
        for part, most in (("excitation", 1), ("filter", _MOST_CURVES)):
            spectra, title = self.drawn_spectra(f"{part}s"), f"{part.title()}s"
            if spectra.shape[1] <= most:
                charts.append(self.grid.spectrum_chart(title, spectra, each=part))
            else:
                charts.append(self.spectra_image(title, part, spectra))
        return [charts[0], _in_hertz(charts[1])], []

    def label(self, index: int, note: str | None, band: str) -> str:
        # A filter is no note, even if the notes that pass through it are all one.
        sound = band if self._split == "filter" else note or band
        return ", ".join(filter(None, (f"{self._split} {index}", sound)))

    def spectra(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        own = self.drawn_spectra(f"{self._split}s")[:, index]
        chart = self.grid.spectrum_chart(self._split.title(), own, self.colours[index])
        charts = [chart, *self.mean_spectrum(index, summary)]
        return list(map(_in_hertz, charts)) if self._split == "filter" else charts

    def timelines(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        gains, other = self._own_gains(index), "excitation" if self._split == "filter" else "filter"
        axis = Axis.counting(other, len(gains))
        image = self.gains_image(f"Gain of each {other}", axis, gains, self.colours[index])
        return [image, *super().timelines(index, summary)]

    def _own_gains(self, index: int) -> Tensor:
        return self.factors["activations"].select(int(self._split == "filter"), index)

    @property
    def _split(self) -> str:
        return self.fit.model.settings()["split"]


def _in_hertz(chart: Chart) -> Chart:
    """A filter stays where it is as the notes change, so note names would say nothing of it."""
    x, y = (replace(a, unit="Hz") if a.unit == "note" else a for a in (chart.x, chart.y))
    return replace(chart, x=x, y=y)
