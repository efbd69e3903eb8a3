"""Where each source is among the channels."""

from collections.abc import Sequence

import numpy as np

from tfnmf.report.charts import Axis, Chart, Curve, listed

_CENTRE_DB = 1.0
_CENTRE_MS = 0.03


def balance(energies: np.ndarray) -> str:
    """In words, from a stem's energy in each channel. Empty for mono and for silence."""
    if len(energies) < 2 or not energies.any():
        return ""
    levels = 10 * np.log10(np.maximum(energies / energies.max(), 1e-6))
    if (gap := float(np.ptp(levels))) < _CENTRE_DB:
        return "equally loud in each channel"
    if len(levels) > 2:
        return f"loudest in channel {levels.argmax() + 1}"
    side = ("left", "right")[levels.argmax()]
    return f"{gap:.0f} dB louder on the {side}" if gap < 59 else f"only on the {side}"


def place_charts(
    shares: np.ndarray, delays: np.ndarray, names: Sequence[str], colours: Sequence[str]
) -> tuple[list[Chart], list[str]]:
    """From each source's share of power and its delay in seconds, [sources, channels] each."""
    order = sorted(range(len(names)), key=lambda n: (len(names[n]), names[n]))
    names, colours = [names[n] for n in order], [colours[n] for n in order]
    shares, delays, count = shares[order], delays[order], shares.shape[1]
    titles = ("left", "right") if count == 2 else tuple(f"ch {n + 1}" for n in range(count))
    channels = Axis("", -0.3, count - 0.7, names=titles)
    levels = 10 * np.log10(np.maximum(shares * count, 1e-3))
    lags = 1000 * (delays - delays.min(1, keepdims=True))

    def chart(title: str, unit: str, values: np.ndarray, least_margin: float) -> Chart:
        margin = max(0.1 * float(np.ptp(values)), least_margin)
        y = Axis(unit, float(values.min()) - margin, float(values.max()) + margin)
        curves = [
            Curve(np.arange(count), row, shade, "marks", name)
            for row, name, shade in zip(values, names, colours, strict=True)
        ]
        return Chart(title, channels, y, curves)

    charts = [
        chart("Level in each channel", "dB, against the source's mean", levels, _CENTRE_DB),
        chart("Arrival at each channel", "ms after the first to hear it", lags, _CENTRE_MS),
    ]
    sides = [f"on the {t}" if count == 2 else f"nearest {t}" for t in titles]
    found = []
    for name, level, lag in zip(names, levels, lags, strict=True):
        # Sound reaches the nearer microphone first. A panned source differs only in level.
        nearest = lag.argmin() if lag.max() > _CENTRE_MS else level.argmax()
        central = lag.max() <= _CENTRE_MS and np.ptp(level) < _CENTRE_DB
        found.append(f"{name} is {'in the centre' if central else sides[nearest]}")
    return charts, [f"Among the channels, {listed(found, len(found))}."]
