"""Everything that a page or a figure shows of a fit, from one pass over its frames."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio import AudioFile
from tfnmf.engine import Fit
from tfnmf.engine.inputs import as_tensor, mean_power
from tfnmf.engine.loop import CHECK_EVERY
from tfnmf.errors import InputError
from tfnmf.inputs import PathLike
from tfnmf.inputs.fitted import open_fitted
from tfnmf.report.charts import Axis, Chart, Curve, PageContents, Row, colour
from tfnmf.report.components import (
    DEPTH_DB,
    MAX_ROWS,
    Grouping,
    Groups,
    RowBuilder,
    named_groups,
)
from tfnmf.report.display_grid import DisplayGrid
from tfnmf.report.model_charts import charts_for
from tfnmf.report.previews import group_audio
from tfnmf.report.summaries import (
    SpectrogramSummary,
    summarize_model,
    summarize_recording,
    summarize_spectrogram,
)
from tfnmf.report.wording import count_of, format_number, join_words

MAX_ITEMS = 8
_MOST_RESYNTHESIZED = 16  # components, for their shares of the energy alone


def batch_items(fit: Fit, V: Any = None) -> dict[str, tuple[Fit, Tensor | None]]:
    """The first items of a batch with their data, by index: "[0]", or "" for a lone item."""
    if not isinstance(fit, Fit):
        raise InputError(f"expected the result of a fit or of tfnmf.load, got {type(fit).__name__}")
    if fit.cost.is_meta:
        raise InputError("a fit on the meta device has no values to draw")
    if V is not None:
        V = as_tensor("V", V).detach()
        if V.is_complex() and V.ndim >= len(fit.model.input_axes) > 2:
            V = mean_power(V)
        if V.is_complex() or V.shape != (wanted := (*fit.cost.shape, fit.bins, fit.frames)):
            raise InputError(
                f"V must be the real {list(wanted)} that was fitted, got {V.dtype} {list(V.shape)}"
            )
    items = {}
    for index in islice(np.ndindex(*fit.cost.shape), MAX_ITEMS):
        item = (fit[index] if index else fit).to("cpu")
        item = replace(item, factors={k: value.detach() for k, value in item.factors.items()})
        data = None if V is None else V[index][:, : item.frames]
        items[str(list(index)) if index else ""] = item, data
    return items


class FitCharts:
    """One item's charts. The input is V, or else is computed from the `recording`."""

    def __init__(
        self,
        fit: Fit,
        V: Tensor | None = None,
        recording: AudioFile | None = None,
        stems: Mapping[str, PathLike] | None = None,
        groups: Groups | None = None,
    ) -> None:
        # Scale the activations to a peak of 1, so that squaring them cannot overflow.
        gains = fit.factors["activations"]
        self._unit = (float(gains.max()) if fit.frames else 0) or 1.0
        self._fit = fit = replace(fit, factors=fit.factors | {"activations": gains / self._unit})
        self._grid = grid = DisplayGrid(fit)
        self._stems, self._recording = stems or {}, recording
        self._grouping = Grouping(fit, named_groups(fit, list(self._stems), groups))
        self._model_charts = charts_for(fit, grid, self._grouping.colours)
        self._whole, self._summaries = summarize_model(fit, grid)
        self._warnings, observed = [], None
        if V is not None:
            pieces = (V[:, span].cpu().double() / self._unit for span in grid.spans())
            observed = summarize_spectrogram(
                (p.nan_to_num(0, 0, 0).clamp_min(0) for p in pieces), grid
            )
        elif recording is not None and fit.frames:
            try:
                observed = self._summarize(recording)
            except InputError as error:
                self._warnings.append(f"The input is not shown. {error}.")
        self.spectrograms = _spectrograms(grid, observed, self._whole) if fit.frames else []
        self.details, self.findings = self._model_charts.details(self._whole, self._grouping.names)
        self.cost = _cost_chart(fit)

    def factors(self) -> list[Chart]:
        """All components in two images, as W and H are usually shown."""
        model_charts, templates = self._model_charts, self._fit.factors.get("templates")
        if not self._fit.frames:
            plain = templates is not None and templates.ndim == 2
            return (
                [
                    model_charts.spectra_image(
                        "Templates", "component", model_charts.drawn_spectra("templates")
                    )
                ]
                if plain
                else []
            )
        spectra = torch.stack([summary.spectrum for summary in self._summaries], 1)
        levels = torch.stack([summary.level for summary in self._summaries])
        return [
            model_charts.spectra_image(
                "Mean spectra", "component", spectra / spectra.amax(0).clamp_min(1e-30)
            ),
            model_charts.gains_image(
                "Levels", Axis.counting("component", len(levels)), levels, colour(0)
            ),
        ]

    def page_contents(self) -> PageContents:
        """With a row for each source and component."""
        fit, played = self._fit, self._played_energies()
        rows = RowBuilder(self._grouping, self._model_charts, self._summaries, played)
        names = self._grouping.sources if self._stems else ()
        stems = {name: self._summarize(AudioFile(self._stems[name])) for name in names}
        sources, ungrouped, warnings = rows.sources(stems), rows.ungrouped(), list(self._warnings)
        if rows.undrawn and not sources:
            warnings.append(f"Only {MAX_ROWS} of the {fit.n_components} components are shown.")
        findings = [_headline(fit, sources, ungrouped, len(rows.silent)), *self.findings]
        return PageContents(
            self.spectrograms, self.details, self.cost, sources, ungrouped, findings, warnings
        )

    def _played_energies(self) -> list[float]:
        """The energy of each component's audio, where the model's own would mislead.

        A stem need not be the model's component, and log or mel bands weigh the treble more.
        """
        fit, owners, count = self._fit, self._grouping.owners, self._fit.n_components
        if self._stems and not self._grouping.sources and len(owners) == count:
            files = (AudioFile(self._stems[owners[index]]) for index in range(count))
            return [sum(float(x.double().square().sum()) for x in file.blocks()) for file in files]
        in_bands = fit.stft and not fit.stft.is_linear
        if self._recording and in_bands and not self._stems and count <= _MOST_RESYNTHESIZED:
            with suppress(InputError):  # A window and hop may not be invertible.
                blocks = group_audio(self._recording, fit, [[index] for index in range(count)])
                return (
                    torch.stack([x.double().square().sum((1, 2)) for x in blocks]).sum(0).tolist()
                )
        return []

    def _summarize(self, file: AudioFile) -> SpectrogramSummary:
        return summarize_recording(file, self._fit, self._grid, self._unit)


def find_recording(fit: Fit, path: PathLike | None = None) -> tuple[AudioFile | None, str]:
    """The audio that was fitted, and what the page should say of it. A wrong `path` is refused."""
    if fit.cost.ndim or not fit.frames or not (path or fit.info.get("source")):
        return None, ""
    try:
        file = open_fitted(fit.info, fit.stft, fit.frames, path)
    except InputError as error:
        if path:
            raise
        return None, f"The input is not shown. {error}."
    return file, "" if (file.warning or "") in str(fit.info.get("warning")) else f"{file.warning}."


def _headline(fit: Fit, sources: Sequence[Row], ungrouped: Sequence[Row], silent: int) -> str:
    """The sentence that says what the fit found."""
    count = count_of(fit.n_components, "component")
    if not fit.frames:
        return f"A dictionary of {count}."
    if silent == fit.n_components:
        return "The recording is silent."
    if sources:
        shares = join_words([f"{row.name} ({row.share:.0%})" for row in sources])
        return f"{count_of(len(sources), 'source')}, with their shares of the energy: {shares}."
    count += f", {silent} of them silent" if silent else ""
    if len(ungrouped) == 1:
        return f"{count}."
    top = ungrouped[0]
    name = f"{top.name} ({top.subtitle})" if top.subtitle else top.name
    return f"{count}. The loudest is {name}, with {top.share:.0%} of the energy."


def _spectrograms(
    grid: DisplayGrid, observed: SpectrogramSummary | None, model: SpectrogramSummary
) -> list[Chart]:
    images = ({"Input": observed.image} if observed else {}) | {"Model": model.image}
    peak = max(float(image.max()) for image in images.values())
    levels = {title: grid.decibels(image, peak) for title, image in images.items()}
    # A matrix that is no spectrogram may span far less than audio does.
    span = -min(float(level.min()) for level in levels.values())
    depth = min(max(10, 10 * math.ceil(span / 10)), DEPTH_DB)
    return [grid.image_chart(title, level, depth) for title, level in levels.items()]


def _cost_chart(fit: Fit) -> Chart:
    costs = fit.history.double().numpy()
    if fit.frames:
        title, unit = "Cost", "iteration"
        x = np.minimum(CHECK_EVERY * np.arange(len(costs)), int(fit.n_iter))
        if len(costs) > 3 and costs[0] > 2 * costs[1]:  # It would flatten all the rest.
            title, x, costs = f"Cost, from {format_number(costs[0])} at the start", x[1:], costs[1:]
    else:
        title, unit, x = "Cost a frame", "mini-batch", np.arange(1, len(costs) + 1)
    positive = costs[np.isfinite(costs) & (costs > 0)]
    y = Axis("", 0, 1)
    if len(positive):
        low, high = float(positive.min()), float(positive.max())
        margin = max(high / low, 1.01) ** 0.08
        y = Axis("", low / margin, high * margin, knee=low / 100)
    curves = [Curve(x, costs.clip(y.low), colour(0), style) for style in ("line", "dots")]
    return Chart(title, Axis(unit, 0, max(int(x[-1]), 1), whole=True), y, curves)
