"""The end of a sweep: sweep.csv, the printed ranking and the plot."""

import math
import sys
from dataclasses import dataclass, field
from pathlib import Path

from tfnmf.cli.call import Call, Outcome
from tfnmf.files import atomic_path
from tfnmf.tables import write_table
from tfnmf.terminal import printable

_MOST_BARS = 40
_MOST_PRINTED_SCORES = 5
_CHANGE_THE_COSTS_UNITS = ("model", "divergence", "stft", "experiment")


@dataclass
class JobResult:
    folder: str
    overrides: dict[str, str]
    outcome: Outcome = field(default_factory=Outcome)
    error: str = ""

    @property
    def status(self) -> str:
        return "failed" if self.error else "ok"

    @property
    def score(self) -> float:
        value = self.outcome.scores.get(self.outcome.rank_by)
        return math.nan if value is None else value


def conclude(root: Path, results: list[JobResult], call: Call) -> None:
    scored = [result for result in results if math.isfinite(result.score)]
    ranked = sorted(scored, key=lambda r: -r.score if r.outcome.higher_is_better else r.score)
    places = {result.folder: place for place, result in enumerate(ranked, 1)}
    scores = list(dict.fromkeys(name for result in results for name in result.outcome.scores))
    rows = [
        {key.lstrip("+"): _plain(value) for key, value in result.overrides.items()}
        | {"status": result.status, "place": places.get(result.folder)}
        | {name: result.outcome.scores.get(name) for name in scores}
        | {"folder": result.folder, "error": result.error}
        for result in results
    ]
    write_table(root / "sweep.csv", rows)
    if ranked:
        call.say(_ranking(ranked))
        _plot(root / "sweep.png", ranked)
    else:
        (root / "sweep.png").unlink(missing_ok=True)
    for result in results:
        if result.error:
            print(printable(f"failed: {result.folder}: {result.error}"), file=sys.stderr)
    call.say(f"See {root / 'sweep.csv'}" + f" and {root / 'sweep.png'}" * bool(ranked))


def _plain(value: str) -> str | float:
    """A negative number stays a number; as text it would be guarded like a formula."""
    return float(value) if value.startswith("-") and _is_number(value) else value


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _title(outcome: Outcome) -> str:
    return f"{outcome.rank_by} ({'higher' if outcome.higher_is_better else 'lower'} is better)"


def _ranking(ranked: list[JobResult]) -> str:
    best = ranked[0]
    names = list(dict.fromkeys([best.outcome.rank_by, *best.outcome.scores]))[:_MOST_PRINTED_SCORES]
    table = [["", *best.overrides, *names]] + [
        [f"{place}.", *result.overrides.values()]
        + [f"{result.outcome.scores.get(name, math.nan):.6g}" for name in names]
        for place, result in enumerate(ranked, 1)
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    varied = {key.partition(".")[0] for key in best.overrides if not key.startswith("model.")}
    if best.outcome.rank_by == "cost" and varied.intersection(_CHANGE_THE_COSTS_UNITS):
        lines.append("Costs compare only between jobs with the same divergence and spectrogram.")
    return "\n".join(["", f"Ranking by {_title(best.outcome)}:", *lines])


def _plot(path: Path, ranked: list[JobResult]) -> None:
    """Curves over the numeric key with the most values; without one, a bar for each job."""
    from matplotlib.figure import Figure

    def label(result: JobResult, without: str = "") -> str:
        pairs = [f"{key}={value}" for key, value in result.overrides.items() if key != without]
        return ", ".join(pairs).replace("$", r"\$")

    values = {key: {result.overrides[key] for result in ranked} for key in ranked[0].overrides}
    numeric = [key for key, seen in values.items() if len(seen) > 2 and all(map(_is_number, seen))]
    title = _title(ranked[0].outcome)
    if numeric:
        along = max(numeric, key=lambda key: len(values[key]))
        curves: dict[str, list[tuple[float, float]]] = {}
        for result in ranked:
            point = float(result.overrides[along]), result.score
            curves.setdefault(label(result, along), []).append(point)
        figure = Figure(figsize=(8, 4.5), layout="constrained")
        axes = figure.add_subplot(xlabel=along, ylabel=title)
        for name, points in curves.items():
            axes.plot(*zip(*sorted(points), strict=True), marker="o", label=name)
        ticks = sorted(map(float, values[along]))
        if ticks[0] > 0 and ticks[-1] >= 8 * ticks[0] and ticks[-1] - ticks[-2] > ticks[1]:
            axes.set_xscale("log")
        if len(ticks) <= 12:
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.set_xticks([], minor=True)
        if 1 < len(curves) <= 20:
            figure.legend(loc="outside right upper", fontsize="small")
        axes.grid(alpha=0.3)
    else:
        shown = ranked[:_MOST_BARS]
        figure = Figure(figsize=(8, 1.2 + 0.35 * len(shown)), layout="constrained")
        axes = figure.add_subplot(xlabel=title)
        bars = axes.barh(range(len(shown)), [result.score for result in shown])
        axes.set_yticks(range(len(shown)), [label(result) for result in shown])
        axes.bar_label(bars, fmt="%.4g", padding=3)
        axes.invert_yaxis()
        axes.margins(x=0.15)
    with atomic_path(path) as partial:
        figure.savefig(partial, format="png", dpi=110)
