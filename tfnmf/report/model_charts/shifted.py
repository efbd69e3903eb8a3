"""The shifted models: the pitch track, and the gains as a piano roll."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from tfnmf.models.shifted import ShiftedFit
from tfnmf.report.charts import Axis, Chart
from tfnmf.report.labels import fundamental
from tfnmf.report.model_charts.base import AUDIBLE, ModelCharts
from tfnmf.report.model_charts.source_filter import SourceFilterCharts
from tfnmf.report.summaries import SpectrogramSummary

_IN_USE = 0.05  # of a spectrum's total gain
_SELDOM = 0.01  # of the gain of the shift that is used most
_MARGIN = 6  # shifts drawn beyond those in use


class ShiftedCharts(ModelCharts):
    def details(
        self, whole: SpectrogramSummary, names: Sequence[str]
    ) -> tuple[list[Chart], list[str]]:
        if not (self.fit.frames and self._per_octave):
            return [], []
        audible = self.grid.amplitude(whole.level) > AUDIBLE
        pitch = cast(ShiftedFit, self.thinned_fit).pitch().numpy()
        return self.pitch_track("Pitch track", np.where(audible, pitch, np.nan))

    def drawn_spectra(self, name: str) -> Tensor:
        """Without the top that the shifts in use push past the edge: no data ever shaped it."""
        spectra = self.factors[name]
        if name == "filters" or not self.fit.frames:
            return spectra
        gains = self.factors["activations"].sum(-1)
        use = gains.reshape(len(gains), -1, gains.shape[-1]).sum(1).T  # [shifts, spectra]
        room = torch.arange(len(spectra), device="cpu").flip(0).clamp_max(len(use) - 1)
        return spectra * (use.cumsum(0)[room] >= _IN_USE * use.sum(0))

    def timelines(self, index: int, summary: SpectrogramSummary) -> list[Chart]:
        gains = self._shift_gains(index)
        use = gains.sum(1)
        used = np.flatnonzero((use >= _SELDOM * use.max()).numpy())
        first, end = max(used[0] - _MARGIN, 0), min(used[-1] + _MARGIN + 1, len(gains))
        low, high, octave = first - 0.5, end - 0.5, self._per_octave
        shifts = Axis("bins", low, high, whole=True)
        if octave and (
            unshifted := fundamental(self._unshifted_spectrum(index).numpy(), self.grid)
        ):
            shifts = Axis.pitches(unshifted * 2 ** (low / octave), unshifted * 2 ** (high / octave))
        elif octave:
            shifts = Axis("semitones", 12 * low / octave, 12 * high / octave)
        image = self.gains_image(
            "Gain of each shift", shifts, gains[first:end], self.colours[index]
        )
        return [image, *ModelCharts.timelines(self, index, summary)]

    def _shift_gains(self, index: int) -> Tensor:
        return self.factors["activations"][index]

    def _unshifted_spectrum(self, index: int) -> Tensor:
        """The spectrum that a component's shifts move."""
        return self.drawn_spectra("templates")[:, index]

    @property
    def _per_octave(self) -> int | None:
        stft = self.fit.stft
        return stft.bins_per_octave if stft and stft.sample_rate else None


class ShiftedSourceFilterCharts(ShiftedCharts, SourceFilterCharts):
    def details(
        self, whole: SpectrogramSummary, names: Sequence[str]
    ) -> tuple[list[Chart], list[str]]:
        charts, findings = ShiftedCharts.details(self, whole, names)
        return charts + SourceFilterCharts.details(self, whole, names)[0], findings

    def _shift_gains(self, index: int) -> Tensor:
        return self._own_gains(index).sum(0)

    def _unshifted_spectrum(self, index: int) -> Tensor:
        excitations = self.drawn_spectra("excitations")
        if self._split == "excitation":
            return excitations[:, index]
        return excitations[:, self._own_gains(index).sum((1, 2)).argmax()]
