"""Reducing factors and spectrograms of any length to the resolution of a screen."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tfnmf.engine import Fit
from tfnmf.report.charts import Axis, Chart, Curve, colour

COLUMNS = 1000
_ROWS = 256
_SPECTRUM_POINTS = 512
_CELLS_AT_ONCE = 2**19
_KNEE_HZ = 150.0
_LEVELS = Axis("dB", -60, 3)
AMPLITUDES = Axis("", 0, 1.05)  # of a row, relative to its own peak


class DisplayGrid:
    """One item's time and frequency axes as drawn. A column stands for `stride` frames."""

    def __init__(self, fit: Fit) -> None:
        stft, self.bins, self.frames = fit.stft, fit.bins, fit.frames
        self.power = stft.power if stft else 2.0
        self.stride = max(1, math.ceil(self.frames / COLUMNS))
        self.columns = math.ceil(self.frames / self.stride)
        self.has_units = bool(stft and stft.sample_rate)
        if stft and stft.sample_rate:
            self.frequencies = stft.frequencies().double().numpy()
            low, high = self.frequencies[[0, -1]].tolist()
            high = max(high, 1.01 * low)
            self.frequency = (
                Axis.pitches(low, high) if stft.bins_per_octave else Axis("Hz", low, high, _KNEE_HZ)
            )
            step = stft.hop / stft.sample_rate
            self.time = Axis("s", -step / 2, (max(self.frames, 1) - 0.5) * step)
        else:
            self.frequencies = np.arange(self.bins, dtype=float)
            self.frequency = Axis.counting("bin", self.bins)
            self.time = Axis.counting("frame", max(self.frames, 1))
        self.column_edges = self.time.edges(self.columns)
        self.times = (self.column_edges[1:] + self.column_edges[:-1]) / 2

    def spans(self) -> Iterator[slice]:
        """All frames, a cache-sized run at a time."""
        width = max(16, _CELLS_AT_ONCE // self.bins)
        return (slice(t, min(t + width, self.frames)) for t in range(0, self.frames, width))

    def pool_frames(self, series: Tensor) -> Tensor:
        """[..., frames] → [..., columns], keeping the peaks that a mean would flatten."""
        padded = torch.nn.functional.pad(series, (0, self.columns * self.stride - self.frames))
        return padded.unflatten(-1, (self.columns, self.stride)).amax(-1)

    def decibels(self, values: np.ndarray, peak: float | None = None) -> np.ndarray:
        """Relative to `peak`, by default their own."""
        ratio = values / ((values.max() if peak is None else peak) or 1)
        return 20 / self.power * np.log10(np.maximum(ratio, 1e-30))

    def _cells(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The first bin and the end of each of `count` cells; a cell has its nearest at least."""
        borders = np.interp(self.frequency.edges(count), self.frequencies, np.arange(self.bins))
        first = np.floor(borders[:-1] + 0.5).astype(int)
        return first, np.maximum(np.floor(borders[1:] + 0.5).astype(int), first + 1)

    @cached_property
    def _row_means(self) -> Tensor:
        first, end = self._cells(_ROWS)
        inside = (first[:, None] <= np.arange(self.bins)) & (np.arange(self.bins) < end[:, None])
        return torch.from_numpy(inside / inside.sum(1, keepdims=True)).float()

    def pool_bins(self, columns: Tensor) -> np.ndarray:
        """[bins, n] → [rows, n], evenly spaced on the frequency axis as drawn."""
        return (self._row_means @ columns.float()).numpy()

    def image_chart(self, title: str, decibels: np.ndarray, depth: float = 60) -> Chart:
        return Chart(title, self.time, self.frequency, (), decibels, Axis("dB", -depth, 0))

    def spectrum_chart(self, title: str, values: Tensor, shade: str = "", each: str = "") -> Chart:
        """Spectra [bins] or [bins, n] in dB below their peak; `each` labels one of several."""
        levels = self.decibels(values.reshape(self.bins, -1).double().numpy())
        curves = []
        for number, level in enumerate(levels.T):
            shown = np.arange(self.bins)
            if self.bins > _SPECTRUM_POINTS:
                cells = zip(*self._cells(_SPECTRUM_POINTS), strict=True)
                shown = np.unique([a + level[a:b].argmax() for a, b in cells])
            x, y = self.frequencies[shown], level[shown].clip(_LEVELS.low)
            if levels.shape[1] == 1:
                curves.append(Curve(x, y, shade or colour(0), "area"))
            else:
                curves.append(Curve(x, y, colour(number), label=f"{each} {number}"))
        return Chart(title, self.frequency, _LEVELS, curves)

    def amplitude(self, series: Tensor) -> np.ndarray:
        """[frames] in V's units → [columns], as an amplitude with a peak of 1."""
        values = self.pool_frames(series).double().numpy()
        return (values / (values.max() or 1)) ** (1 / self.power)

    def timeline_chart(self, title: str, curves: Sequence[Curve]) -> Chart:
        return Chart(title, self.time, AMPLITUDES, curves)

    def level_chart(self, title: str, series: Tensor, shade: str) -> Chart:
        return self.timeline_chart(title, [self.area_curve(self.amplitude(series), shade)])

    def area_curve(self, values: np.ndarray, shade: str) -> Curve:
        """An area under one value a column, flat across each where columns are wide."""
        if self.columns > COLUMNS // 4:
            return Curve(self.times, values, shade, "area")
        return Curve(self.column_edges.repeat(2)[1:-1], values.repeat(2), shade, "area")
