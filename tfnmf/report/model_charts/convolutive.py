"""Convolutive NMF: each template as a short spectrogram."""

from dataclasses import replace

from tfnmf.report.charts import Chart
from tfnmf.report.model_charts.base import ModelCharts
from tfnmf.report.summaries import SpectrogramSummary


class ConvolutiveCharts(ModelCharts):
    def spectra(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        patch, time = self.factors["templates"][:, index], self.grid.time
        lags = replace(time, high=-time.low * (2 * patch.shape[1] - 1))
        return [replace(self.spectra_image("Template", "", patch), x=lags)]

    def timelines(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        return [
            self.grid.level_chart(
                "Activation", self.factors["activations"][index], self.colours[index]
            )
        ]
