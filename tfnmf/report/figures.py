"""The charts as matplotlib figures."""

import io
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from tfnmf.engine import Fit
from tfnmf.report.charts import COLOURMAP, Chart, Curve, Row
from tfnmf.report.contents import FitCharts, batch_items, find_recording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 11.0  # inches
_ROWS_A_FIGURE = 16


def plot(fit: Fit, V: Any = None) -> dict[str, "Figure"]:
    """Draw the report's charts as pyplot figures: {"overview": …, "components": …}.

    V is the matrix that was fitted. Without it, the input is shown only if `fit.info["source"]`
    names a recording that is still there. Past 16 components the rows go on in "components 2"
    and so on. A batch gives its first 8 items, as "overview[0]", "components[0]", ….
    """
    from matplotlib import pyplot

    figures = {}
    for index, (item, data) in batch_items(fit, V).items():
        fit_charts = FitCharts(item, data, find_recording(fit)[0])
        figures[f"overview{index}"] = overview = _overview(fit_charts, pyplot.figure)
        overview.suptitle(repr(item).strip("<>"), fontsize=10, wrap=True)
        contents = fit_charts.page_contents()
        rows = [
            *(part for source in contents.sources for part in source.parts),
            *contents.components,
        ]
        for page, first in enumerate(range(0, len(rows), _ROWS_A_FIGURE), 1):
            name = "components" if page == 1 else f"components {page}"
            figures[name + index] = _rows(rows[first : first + _ROWS_A_FIGURE], pyplot.figure)
        if not rows:
            figures[f"components{index}"] = pyplot.figure(figsize=(_WIDTH, 0.5))
            figures[f"components{index}"].suptitle(contents.findings[0], fontsize=10)
    return figures


def overview_png(fit_charts: FitCharts) -> bytes:
    """Drawn apart from pyplot, which would show the figure a second time and keep it open."""
    from matplotlib.figure import Figure

    _overview(fit_charts, Figure).savefig(encoded := io.BytesIO(), format="png", dpi=90)
    return encoded.getvalue()


def _overview(fit_charts: FitCharts, new_figure: Callable[..., "Figure"]) -> "Figure":
    every = (fit_charts.spectrograms, fit_charts.factors(), [*fit_charts.details, fit_charts.cost])
    lines = [line for line in every if line]
    figure = new_figure(figsize=(_WIDTH, 2.3 * len(lines) + 0.3), layout="constrained")
    grid = figure.add_gridspec(len(lines))
    for cell, charts in zip(grid, lines, strict=True):  # type: ignore[call-overload]
        for place, chart in zip(cell.subgridspec(1, len(charts)), charts, strict=True):
            draw_chart(figure.add_subplot(place), chart)
    return figure


def _rows(rows: Sequence[Row], new_figure: Callable[..., "Figure"]) -> "Figure":
    depth = max(1, *(len(charts) for row in rows for charts in (row.spectra, row.timelines)))
    figure = new_figure(figsize=(_WIDTH, len(rows) * (0.5 + depth) + 0.3), layout="constrained")
    columns = 2 if rows[0].timelines else 1
    grid = figure.add_gridspec(len(rows) * depth, columns, width_ratios=[1, 2.2][:columns])
    for number, row in enumerate(rows):
        about = ", ".join(
            filter(None, (row.subtitle, f"{row.share:.1%}" * math.isfinite(row.share)))
        )
        title = f"{row.name}\n({about}): " if about else f"{row.name}: "
        for column, charts in enumerate((row.spectra, row.timelines)):
            for line, chart in enumerate(charts):
                first = number * depth + line
                last = (number + 1) * depth if chart is charts[-1] else first + 1
                prefix = title if line == column == 0 else ""
                draw_chart(figure.add_subplot(grid[first:last, column]), chart, prefix)
    return figure


def draw_chart(axes: "Axes", chart: Chart, prefix: str = "") -> None:
    from matplotlib.colors import LinearSegmentedColormap

    if chart.image is not None and chart.shades:
        rows, columns = chart.image.shape
        mesh = axes.pcolormesh(
            chart.x.edges(columns),
            chart.y.edges(rows),
            chart.image,
            cmap=LinearSegmentedColormap.from_list("", ["w", chart.tint])
            if chart.tint
            else COLOURMAP,
            vmin=chart.shades.low,
            vmax=chart.shades.high,
            rasterized=True,
        )
        # Inset, so that an image keeps the width of the curves below it.
        bar = axes.figure.colorbar(mesh, cax=axes.inset_axes((1.01, 0, 0.015, 1)))
        bar.set_label(chart.shades.unit, fontsize=8)
        bar.ax.tick_params(labelsize=8)
    for curve in chart.curves:
        _draw_curve(axes, curve, chart)
    lines = zip(chart.curves, axes.lines, strict=True)
    keys = {curve.label: line for curve, line in lines if curve.label and not curve.lane}
    if 0 < len(keys) <= 8:
        style: dict[str, Any] = {"fontsize": 7, "handlelength": 1, "labelspacing": 0.2}
        axes.legend(handles=keys.values(), frameon=chart.image is not None, loc=1, **style)
    for name, axis, most in (("x", chart.x, 4 if chart.x.knee else 7), ("y", chart.y, 4)):
        if axis.knee:
            getattr(axes, f"set_{name}scale")("asinh", linear_width=axis.knee)
        ticks = axis.ticks(most)
        getattr(axes, f"set_{name}ticks")(
            [value for value, _ in ticks], [text for _, text in ticks]
        )
        getattr(axes, f"set_{name}label")(axis.unit, fontsize=8, labelpad=1)
        axes.set(**{f"{name}lim": (axis.low, axis.high)})
    axes.set_title(prefix + chart.title, loc="left", fontsize=9, pad=3, parse_math=False)
    axes.set_title(chart.caption, loc="right", fontsize=7, pad=3, parse_math=False)
    axes.minorticks_off()
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_curve(axes: "Axes", curve: Curve, chart: Chart) -> None:
    edge = 0 if chart.image is None else 0.4
    styles: dict[str, dict[str, Any]] = {
        "line": {"linewidth": 1},
        "area": {"linewidth": 0.8},
        "dots": {
            "linestyle": "",
            "marker": "o",
            "markersize": 2 + 2 * edge,
            "mec": "k",
            "mew": edge,
        },
        "marks": {"linewidth": 1, "marker": "o"},
        "bars": {"linewidth": 5, "solid_capstyle": "butt"},
    }
    axes.plot(
        curve.x,
        curve.y,
        color=curve.colour,
        label=curve.label.replace("$", r"\$"),
        **styles[curve.style],
    )
    if curve.style == "area":
        floor = curve.lane[0] if curve.lane else chart.y.low
        axes.fill_between(curve.x, floor, curve.y, color=curve.colour, alpha=0.3, linewidth=0)
    if curve.lane:
        axes.text(chart.x.high, curve.lane[1], curve.label, ha="right", va="top", fontsize=7)
