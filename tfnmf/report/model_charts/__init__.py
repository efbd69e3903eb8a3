"""What each model shows of itself: a file a model, and a line in `_CHARTS`."""

from collections.abc import Sequence

import tfnmf.models as models
from tfnmf.engine import Fit, Model
from tfnmf.report.display_grid import DisplayGrid
from tfnmf.report.model_charts import (
    arma,
    convolutive,
    fastmnmf,
    lead,
    markov,
    resonant,
    shifted,
    source_filter,
    vibrato,
)
from tfnmf.report.model_charts.base import ModelCharts

_CHARTS: dict[type, type[ModelCharts]] = {
    Model: ModelCharts,
    models.ARMANMF: arma.ARMACharts,
    models.ConvolutiveNMF: convolutive.ConvolutiveCharts,
    models.FastMNMF: fastmnmf.FastMNMFCharts,
    models.LeadNMF: lead.LeadCharts,
    models.MarkovNMF: markov.MarkovCharts,
    models.ResonantNMF: resonant.ResonantCharts,
    models.ShiftedNMF: shifted.ShiftedCharts,
    models.ShiftedSourceFilterNMF: shifted.ShiftedSourceFilterCharts,
    models.SourceFilterNMF: source_filter.SourceFilterCharts,
    models.VibratoNMF: vibrato.VibratoCharts,
}


def charts_for(fit: Fit, grid: DisplayGrid, colours: Sequence[str]) -> ModelCharts:
    """The charts of the model's class, or of its nearest base class that has some."""
    nearest = next(base for base in type(fit.model).__mro__ if base in _CHARTS)
    return _CHARTS[nearest](fit, grid, colours)
