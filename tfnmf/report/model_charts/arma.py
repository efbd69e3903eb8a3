"""ARMA: each component's filter over time, with its resonances."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tfnmf.models.arma import ARMAFit
from tfnmf.report.charts import ON_IMAGE, Chart, Curve
from tfnmf.report.model_charts.base import AUDIBLE, ModelCharts
from tfnmf.report.summaries import SpectrogramSummary

_SMOOTHING = np.hanning(63)  # over the image's rows: about an octave at half its height


class ARMACharts(ModelCharts):
    def spectra(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        # The template alone is not what is heard: it can trade any fixed spectrum with the filters.
        return self.mean_spectrum(index, summary) or super().spectra(index, summary)

    def timelines(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        grid = self.grid
        flat = self.thinned_fit.factors | {"templates": torch.ones_like(self.factors["templates"])}
        image = grid.pool_bins(replace(self.thinned_fit, factors=flat).component(index))
        # Template and filters can trade any fixed tilt, so the template's envelope is put back.
        template = grid.pool_bins(self.factors["templates"][:, index, None])[:, 0]
        envelope = np.convolve(np.pad(template, len(_SMOOTHING) // 2, "edge"), _SMOOTHING, "valid")
        levels = grid.decibels(image * envelope[:, None])
        audible = grid.amplitude(summary.level) > AUDIBLE
        tracks = [
            Curve(grid.times, np.where(audible, track, np.nan), ON_IMAGE, "dots", "resonance")
            for track in self._resonances[index].T.numpy()
        ]
        title = f"Time-frequency activation{', with resonances' if tracks else ''}"
        return [
            replace(grid.image_chart(title, levels, 50), curves=tracks),
            *super().timelines(index, summary),
        ]

    @cached_property
    def _resonances(self) -> Tensor:
        fit = self.thinned_fit
        assert isinstance(fit, ARMAFit)
        in_bins = fit.model.n_fft or max(2 * (fit.bins - 1), 1)
        return fit.resonances(None if self.grid.has_units else in_bins)
