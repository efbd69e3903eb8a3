"""The charts as matplotlib figures."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from tfnmf.engine import Fit
from tfnmf.report.charts import COLOURMAP, Axis, Chart, Curve, Row, Sheet
from tfnmf.report.sheets import draw, items_of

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
    figures = {}
    for index, (item, data) in items_of(fit, V).items():
        sheet = draw(item, data, None if index else item.info.get("source"))
        figures[f"overview{index}"] = _overview(sheet, repr(item).strip("<>"))
        for page, first in enumerate(range(0, len(sheet.components), _ROWS_A_FIGURE), 1):
            name = "components" if page == 1 else f"components {page}"
            figures[name + index] = _rows(sheet.components[first : first + _ROWS_A_FIGURE])
    return figures


def _figure(height: float) -> "Figure":
    from matplotlib import pyplot

    return pyplot.figure(figsize=(_WIDTH, height), layout="constrained")


def _overview(sheet: Sheet, title: str) -> "Figure":
    lines = [line for line in (sheet.spectrograms, [*sheet.details, sheet.cost]) if line]
    figure = _figure(3 * len(lines) + 0.3)
    figure.suptitle(title, fontsize=10, wrap=True)
    grid = figure.add_gridspec(len(lines))
    for cell, charts in zip(grid, lines, strict=True):  # type: ignore[call-overload]
        for place, chart in zip(cell.subgridspec(1, len(charts)), charts, strict=True):
            draw_chart(figure.add_subplot(place), chart)
    return figure


def _rows(rows: Sequence[Row]) -> "Figure":
    depth = max(len(rows[0].spectra), len(rows[0].courses))
    figure = _figure(len(rows) * (0.5 + depth) + 0.3)
    columns = 2 if rows[0].courses else 1
    grid = figure.add_gridspec(len(rows) * depth, columns, width_ratios=[1, 2.2][:columns])
    for number, row in enumerate(rows):
        share = "" if math.isnan(row.share) else f" ({row.share:.1%})"
        for column, charts in enumerate((row.spectra, row.courses)):
            for line, chart in enumerate(charts):
                first = number * depth + line
                last = (number + 1) * depth if chart is charts[-1] else first + 1
                prefix = f"{row.name}{share}: " if line == column == 0 else ""
                draw_chart(figure.add_subplot(grid[first:last, column]), chart, prefix)
    return figure


def draw_chart(axes: "Axes", chart: Chart, prefix: str = "") -> None:
    if chart.image is not None and chart.shades:
        rows, columns = chart.image.shape
        mesh = axes.pcolormesh(
            chart.x.edges(columns),
            chart.y.edges(rows),
            chart.image,
            cmap=COLOURMAP,
            vmin=chart.shades.low,
            vmax=chart.shades.high,
            rasterized=True,
        )
        # Inset, so that an image keeps the width of the curves below it.
        bar = axes.figure.colorbar(mesh, cax=axes.inset_axes((1.01, 0, 0.015, 1)))
        bar.set_label(chart.shades.unit, fontsize=8)
        bar.ax.tick_params(labelsize=8)
    for curve in chart.curves:
        _draw_curve(axes, curve, chart.y)
    if 1 < sum(bool(curve.label) for curve in chart.curves) <= 8:
        axes.legend(fontsize=7, frameon=False, loc="upper right", handlelength=1, labelspacing=0.2)
    for name, axis, most in (("x", chart.x, 4 if chart.x.knee else 7), ("y", chart.y, 4)):
        if axis.knee:
            getattr(axes, f"set_{name}scale")("asinh", linear_width=axis.knee)
        ticks = axis.ticks(most)
        getattr(axes, f"set_{name}ticks")(
            [value for value, _ in ticks], [text for _, text in ticks]
        )
        getattr(axes, f"set_{name}label")(axis.unit, fontsize=8, labelpad=1)
        axes.set(**{f"{name}lim": (axis.low, axis.high)})
    axes.set_title(prefix + chart.title, loc="left", fontsize=9, pad=3)
    axes.minorticks_off()
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_curve(axes: "Axes", curve: Curve, y: Axis) -> None:
    styles: dict[str, dict[str, Any]] = {
        "line": {"linewidth": 1},
        "area": {"linewidth": 0.8},
        "dots": {"linestyle": "", "marker": ".", "markersize": 3},
        "bars": {"linewidth": 5, "solid_capstyle": "butt"},
    }
    axes.plot(curve.x, curve.y, color=curve.colour, label=curve.label, **styles[curve.style])
    if curve.style == "area":
        axes.fill_between(curve.x, y.low, curve.y, color=curve.colour, alpha=0.3, linewidth=0)
