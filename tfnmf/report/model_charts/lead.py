"""The lead model: its melody."""

from collections.abc import Sequence
from typing import cast

from tfnmf.models.lead import LeadFit
from tfnmf.report.charts import Chart
from tfnmf.report.model_charts.base import WholeSourcesCharts
from tfnmf.report.summaries import SpectrogramSummary


class LeadCharts(WholeSourcesCharts):
    def details(
        self, whole: SpectrogramSummary, names: Sequence[str]
    ) -> tuple[list[Chart], list[str]]:
        if not (self.fit.frames and self.grid.has_units):
            return [], []
        melody = cast(LeadFit, self.fit).melody()
        charts, findings = self.pitch_track("Melody", melody[:: self.grid.stride].numpy())
        return charts, [] if self.fit.info.get("remarks") else findings  # which say the same
