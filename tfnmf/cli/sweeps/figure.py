"""A sweep's figure, as a PNG and as a PDF."""

import math
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tfnmf.cli.sweeps.comparison import Configuration
from tfnmf.cli.sweeps.measures import score_label
from tfnmf.cli.sweeps.ranking import sample_size
from tfnmf.cli.sweeps.results import is_number
from tfnmf.files import atomic_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 40
_MOST_PANELS = 6
_MOST_CURVES = 12
_MOST_TICKS = 12
_MARKERS = "os^DvPX*<>ph"
_DASHES = ("-", "--", ":", "-.")
_SPREAD = 0.06  # of the axis, over which the curves' bars at one value are set side by side
_KEY_LABELS = {
    "model.rank": "Rank (components)",
    "model.states": "States of each component",
    "model.frames": "Length of a template (frames)",
    "model.ar_order": "Autoregressive order",
    "model.ma_order": "Moving-average order",
    "model.continuity": "Weight of temporal continuity",
    "model.sparseness": "Weight of sparseness",
    "divergence.beta": "β of the divergence",
    "stft.n_fft": "Window length (samples)",
    "stft.hop": "Hop (samples)",
    "stft.window_ms": "Window length (ms)",
    "stft.hop_ms": "Hop (ms)",
    "stft.sample_rate": "Sample rate (Hz)",
    "stft.f_min": "Lowest frequency (Hz)",
    "stft.f_max": "Highest frequency (Hz)",
    "stft.attenuation": "Side-lobe attenuation (dB)",
    "stft.n_mels": "Mel bands",
    "stft.power": "Exponent of the magnitudes",
    "fit.n_iter": "Most iterations",
    "fit.tol": "Stopping tolerance",
    "start": "Start (s)",
    "duration": "Duration (s)",
    "free": "Free components",
    "misi": "Iterations of phase estimation",
    "exponent": "Exponent of the masks",
}

Ranking = Sequence[Configuration]


def write_figure(root: Path, groups: Sequence[Ranking], *, searched: bool) -> None:
    from matplotlib import rc_context

    paths = {kind: root / f"sweep.{kind}" for kind in ("png", "pdf")}
    if not groups:
        for path in paths.values():
            path.unlink(missing_ok=True)
        return
    # Publishers refuse the Type 3 fonts that matplotlib embeds by default.
    with rc_context({"pdf.fonttype": 42}):
        figure = draw_sweep(groups, searched=searched)
        for kind, path in paths.items():
            with atomic_path(path) as partial:
                figure.savefig(partial, format=kind, dpi=130)


def draw_sweep(groups: Sequence[Ranking], *, searched: bool = False) -> "Figure":
    if searched and groups[0][0].values:
        return _draw_trials(max(groups, key=len))
    return _draw_grid(groups)


def _draw_trials(ranked: Ranking) -> "Figure":
    """The score against each key in turn. A search moves them all at once, so it has no curves."""
    from matplotlib.figure import Figure

    keys = list(ranked[0].values)
    figure = Figure(figsize=(min(12, 3.5 + 3 * len(keys)), 3.7), layout="constrained")
    panels = figure.subplots(1, len(keys), sharey=True, squeeze=False)[0]
    scores, errors = _points(ranked, paired=False)
    for axes, key in zip(panels, keys, strict=True):
        texts = [_plain(entry.values[key]) for entry in ranked]
        values: list[Any] = texts
        if all(map(is_number, texts)):
            values = list(map(float, texts))
            axes.set_xscale("log" if 0 < 50 * min(values) <= max(values) else "linear")
        axes.errorbar(values, scores, errors, fmt="o", alpha=0.6, elinewidth=0.6, label="trial")
        axes.plot(values[:1], scores[:1], "*", markersize=14, label="best")
        axes.set(xlabel=_key_label(key))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel(score_label(ranked[0].outcome.rank_by), fontsize="small")
    panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    figure.suptitle(_caption(ranked), fontsize="small")
    return figure


def _draw_grid(groups: Sequence[Ranking]) -> "Figure":
    """A line of panels for each group: its scores, and their differences from the best.

    Too many groups, or groups of one, share a panel that claims no order.
    """
    from matplotlib.figure import Figure

    entries = [entry for group in groups for entry in group]
    labels = [score_label(group[0].outcome.rank_by) for group in groups]
    paired = any(x.best and math.isfinite(x.difference.margin) for x in entries)
    if len(groups) > 1 and (len(groups) > _MOST_PANELS or len(groups) == len(entries)):
        groups, paired = [entries], False
        labels = [f"{' or '.join(dict.fromkeys(labels))}: not comparable between all jobs"]
    keys = [_curve_key(group) for group in groups]
    heights = [
        3.6 if key else 1.3 + 0.3 * min(len(group), _MOST_ROWS)
        for group, key in zip(groups, keys, strict=True)
    ]
    figure = Figure(figsize=(11 if paired else 8, sum(heights) + 0.3), layout="constrained")
    panels = figure.subplots(len(groups), 1 + paired, squeeze=False, height_ratios=heights)
    for line, group, key, label in zip(panels, groups, keys, labels, strict=True):
        titles = (label, "Difference from the best, paired" + " (dB)" * label.endswith("(dB)"))
        for column, (axes, title) in enumerate(zip(line, titles, strict=False)):
            if key:
                _draw_curves(axes, group, key, title, paired=column == 1)
            else:
                _draw_rows(axes, group[:_MOST_ROWS], title, paired=column == 1)
        if line[-1].get_legend_handles_labels()[1]:
            line[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    figure.suptitle(_caption(entries), fontsize="small")
    return figure


def _curve_key(ranked: Ranking) -> str | None:
    """The numeric key with the most values, if curves over it can be read."""
    values = {key: {entry.values[key] for entry in ranked} for key in ranked[0].values}
    numeric = [key for key, seen in values.items() if len(seen) > 2 and all(map(is_number, seen))]
    key = max(numeric, key=lambda key: len(values[key]), default=None)
    return key if key and len({_label(x, key) for x in ranked}) <= _MOST_CURVES else None


def _draw_curves(axes: "Axes", ranked: Ranking, key: str, title: str, *, paired: bool) -> None:
    ticks = sorted({float(entry.values[key]) for entry in ranked})
    least = next((tick for tick in ticks if tick > 0), 0)
    if ticks[0] >= 0 and ticks[-1] >= 8 * least and ticks[-1] - ticks[-2] > 1.5 * least:
        axes.set_xscale("symlog", linthresh=least if ticks[0] == 0 else least / 10)
    curves: dict[str, list[Configuration]] = {}
    for entry in sorted(ranked, key=lambda entry: float(entry.values[key])):
        curves.setdefault(_label(entry, key), []).append(entry)
    scale = axes.xaxis.get_transform()
    has_bars = any(math.isfinite(entry.score.margin) for entry in ranked)
    gap = has_bars * _SPREAD * np.ptp(scale.transform(np.array(ticks))) / len(curves)
    styles = zip(sorted(curves), _MARKERS, cycle(_DASHES), strict=False)
    for number, (name, marker, dashes) in enumerate(styles):
        places = scale.transform(np.array([float(entry.values[key]) for entry in curves[name]]))
        x = scale.inverted().transform(places + gap * (number - (len(curves) - 1) / 2))
        scores, errors = _points(curves[name], paired=paired)
        style: dict[str, Any] = {"marker": marker, "linestyle": dashes, "label": name}
        axes.errorbar(x, scores, errors, capsize=3, elinewidth=1, **style)
    if len(ticks) <= _MOST_TICKS:
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xticks([], minor=True)
    if paired:
        axes.axhline(0, color="k", linewidth=0.8)
    axes.set(xlabel=_key_label(key), ylabel=title)
    axes.grid(alpha=0.3)


def _draw_rows(axes: "Axes", ranked: Ranking, title: str, *, paired: bool) -> None:
    scores, errors = _points(ranked, paired=paired)
    axes.errorbar(scores, range(len(ranked)), xerr=errors, fmt="o", capsize=3, elinewidth=1)
    names = ["" if paired else _label(entry) or "all seeds" for entry in ranked]
    axes.set_yticks(range(len(ranked)), names)
    if paired:
        axes.axvline(0, color="k", linewidth=0.8)
    axes.set(xlabel=title, ylim=(len(ranked) - 0.5, -0.5))
    axes.grid(alpha=0.3)


def _points(entries: Ranking, *, paired: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """The scores [n], and how far their intervals reach below and above [2, n]."""
    value, low, high = np.array(
        [
            (x.difference.value, x.difference.low, x.difference.high)
            if paired
            else (x.score.value, *x.interval)
            for x in entries
        ]
    ).T
    return value, None if np.isnan(low).all() else np.stack([value - low, high - value])


def _caption(entries: Ranking) -> str:
    has_bars = any(math.isfinite(entry.score.margin) for entry in entries)
    bars = "bars are 95% intervals over the tracks" if has_bars else "no interval"
    return f"{sample_size(entries)}; {bars}"


def _key_label(key: str) -> str:
    return _KEY_LABELS.get(key) or key.rpartition(".")[2].replace("_", " ").capitalize()


def _label(entry: Configuration, without: str = "") -> str:
    return _plain(", ".join(f"{k}={v}" for k, v in entry.values.items() if k != without))


def _plain(text: str) -> str:
    """Matplotlib would read what is between two dollar signs as a formula."""
    return text.replace("$", r"\$")
