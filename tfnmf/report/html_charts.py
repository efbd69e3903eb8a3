"""A chart's image and curves for the page.

The page lays out its own axes around them: its labels then stay legible at any width, and it
costs milliseconds where matplotlib would take longer than the fit of a short clip.
"""

import base64
import io
from functools import cache

import numpy as np

from tfnmf.report.charts import Chart, Curve

GRID = 4000  # Curves are drawn on a square of this side, which is stretched to the chart.
_SHADES = 64
# Even steps along the figures' colour map, which spare the page the import of matplotlib.
_STOPS = "000004 120d31 331067 59157e 7e2482 a3307e c83e73 e95462 fa7d5e fea973 fed395 fcfdbf"


def data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


@cache
def _palette() -> np.ndarray:
    stops = np.frombuffer(bytes.fromhex(_STOPS), np.uint8).reshape(-1, 3)
    places = np.linspace(0, len(stops) - 1, _SHADES)
    shades = [np.interp(places, np.arange(len(stops)), channel) for channel in stops.T]
    return np.stack(shades, 1).round().astype(np.uint8)


def gradient(tint: str = "") -> str:
    """A chart's colour scale, as the stops of a CSS gradient."""
    return f"{tint}00, {tint}" if tint else "#" + ", #".join(_STOPS.split())


def image_url(chart: Chart) -> str:
    from PIL import Image

    assert chart.image is not None
    assert chart.shades
    shades = np.nan_to_num(chart.shades.fraction(chart.image[::-1])).clip(0, 1) * (_SHADES - 1)
    cells = shades.round().astype(np.uint8)
    for axis, size in enumerate(cells.shape):  # A browser would blur a few large cells together.
        cells = cells.repeat(max(1, 256 // size), axis)
    image, encoded = Image.fromarray(cells), io.BytesIO()
    if chart.tint:
        opacities = np.linspace(0, 255, _SHADES).astype(np.uint8)
        colours = (bytes.fromhex(f"{chart.tint[1:]}{opacity:02x}") for opacity in opacities)
        image.putpalette(b"".join(colours), "RGBA")
    else:
        image.putpalette(_palette().tobytes())
    image.save(encoded, "PNG", compress_level=1)
    return data_url("image/png", encoded.getvalue())


def svg_path(curve: Curve, chart: Chart, dots: bool = False) -> str:
    known = np.flatnonzero(np.isfinite(curve.y))
    xs = (GRID * chart.x.fraction(curve.x[known])).round().astype(int).tolist()
    ys = (GRID * (1 - chart.y.fraction(curve.y[known]).clip(0, 1))).round().astype(int).tolist()
    points = [f"{x} {y}" for x, y in zip(xs, ys, strict=True)]
    if dots or curve.style == "dots" or not points:
        return "".join(f"M{point}h0" for point in points)
    floor = round(GRID * (1 - float(chart.y.fraction(curve.lane[0])))) if curve.lane else GRID
    starts = [0, *(np.flatnonzero(np.diff(known) > 1) + 1).tolist()]
    pieces = []
    for first, end in zip(starts, [*starts[1:], len(points)], strict=True):
        line = " ".join(points[first:end])
        closed = f"M{xs[first]} {floor} {line}V{floor}"
        pieces.append(closed if curve.style == "area" else f"M{line}h0")  # h0 shows a lone point.
    return "".join(pieces)
