"""The end of a sweep: sweep.csv, the printed ranking and the plot."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.messages import complain
from tfnmf.files import atomic_path
from tfnmf.tables import write_table

_MOST_BARS = 40
_MOST_PRINTED_SCORES = 5
_MOST_PANELS = 6
_APART = "Costs of different divergences or spectrograms are not ranked against each other."


@dataclass
class JobResult:
    folder: str
    overrides: dict[str, str]
    outcome: Outcome = field(default_factory=Outcome)
    error: str = ""
    call: Call | None = None  # None if it cannot run

    @property
    def status(self) -> str:
        return "failed" if self.error else "ok"

    @property
    def score(self) -> float:
        value = self.outcome.scores.get(self.outcome.rank_by)
        return math.nan if value is None else value


def write_results(root: Path, results: list[JobResult], call: Call, searched: bool) -> None:
    if not results:
        return
    jobs = list({result.folder: result for result in results}.values())  # Trials may repeat.
    groups = _ranked_groups(jobs)
    apart = len(groups) > 1
    places = {
        result.folder: {"place": place if len(group) > 1 or not apart else None, "group": number}
        for number, group in enumerate(groups, 1)
        for place, result in enumerate(group, 1)
    }
    scores = list(dict.fromkeys(name for result in results for name in result.outcome.scores))
    rows = [
        {key.lstrip("+"): _plain(value) for key, value in result.overrides.items()}
        | {"status": result.status, "place": None, "group": None}
        | places.get(result.folder, {})
        | {name: result.outcome.scores.get(name) for name in scores}
        | {"folder": result.folder, "error": result.error}
        for result in results
    ]
    write_table(root / "sweep.csv", rows)
    if groups:
        alone = [group[0] for group in groups if apart and len(group) == 1]
        for group in (group for group in groups if len(group) > 1 or not apart):
            among = f", among those with {_shared(group)}" if apart and _shared(group) else ""
            call.say(f"\nRanking by {_title(group[0].outcome)}{among}:\n{_table(group, True)}")
        if alone:
            call.say(f"\nWith no other job to compare:\n{_table(alone, False)}")
        if apart and groups[0][0].outcome.units:
            call.say(_APART)
        figure = _trials(max(groups, key=len)) if searched else _panels(groups)
        with atomic_path(root / "sweep.png") as partial:
            figure.savefig(partial, format="png", dpi=110)
    else:
        (root / "sweep.png").unlink(missing_ok=True)
    for result in jobs:
        if result.error:
            complain(f"failed: {result.folder}: {result.error}")
    call.say(f"See {root / 'sweep.csv'}" + f" and {root / 'sweep.png'}" * bool(groups))


def _ranked_groups(results: list[JobResult]) -> list[list[JobResult]]:
    """The jobs whose scores can be compared, best first."""
    groups: dict[tuple[str, str], list[JobResult]] = {}
    for result in (result for result in results if math.isfinite(result.score)):
        groups.setdefault((result.outcome.rank_by, result.outcome.units), []).append(result)
    return [
        sorted(group, key=lambda r: -r.score if r.outcome.higher_is_better else r.score)
        for group in groups.values()
    ]


def _shared(group: list[JobResult]) -> str:
    pairs = group[0].overrides.items()
    return ", ".join(f"{k}={v}" for k, v in pairs if all(r.overrides[k] == v for r in group))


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


def _table(results: list[JobResult], numbered: bool) -> str:
    best = results[0]
    names = list(dict.fromkeys([best.outcome.rank_by, *best.outcome.scores]))[:_MOST_PRINTED_SCORES]
    table = [["", *best.overrides, *names]] + [
        [f"{place}." * numbered, *result.overrides.values()]
        + [f"{result.outcome.scores.get(name, math.nan):.6g}" for name in names]
        for place, result in enumerate(results, 1)
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def _trials(ranked: list[JobResult]) -> Any:
    """The score against each key in turn. A search moves them all at once, so it has no curves."""
    from matplotlib.figure import Figure

    keys, scores = list(ranked[0].overrides), [result.score for result in ranked]
    figure = Figure(figsize=(min(12, 3.5 + 3 * len(keys)), 3.5), layout="constrained")
    panels = figure.subplots(1, len(keys), sharey=True, squeeze=False)[0]
    for axes, key in zip(panels, keys, strict=True):
        texts = [result.overrides.get(key, "").replace("$", r"\$") for result in ranked]
        values: list[Any] = list(map(float, texts)) if all(map(_is_number, texts)) else texts
        axes.scatter(values, scores, alpha=0.7, label="trial")
        axes.scatter(values[:1], scores[:1], marker="*", s=180, label="best")
        if values is not texts and 0 < 50 * min(values) <= max(values):
            axes.set_xscale("log")
        axes.set(xlabel=key)
        axes.grid(alpha=0.3)
    panels[0].set_ylabel(_title(ranked[0].outcome), fontsize="small")
    panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return figure


def _panels(groups: list[list[JobResult]]) -> Any:
    """A panel for each group. Too many, or groups of one, share a panel that claims no order."""
    from matplotlib.figure import Figure

    titles = [_title(group[0].outcome) for group in groups]
    if len(groups) > 1 and (len(groups) > _MOST_PANELS or max(map(len, groups)) == 1):
        groups = [[result for group in groups for result in group]]
        titles = [f"{groups[0][0].outcome.rank_by} (not comparable between all jobs)"]
    heights = [max(3.5, 1.2 + 0.35 * min(len(group), _MOST_BARS)) for group in groups]
    figure = Figure(figsize=(8, sum(heights)), layout="constrained")
    panels = figure.subplots(len(groups), squeeze=False, height_ratios=heights)[:, 0]
    for axes, group, title in zip(panels, groups, titles, strict=True):
        _draw(axes, group, title)
    return figure


def _draw(axes: Any, ranked: list[JobResult], title: str) -> None:
    """Curves over the numeric key with the most values; without one, a bar for each job."""

    def label(result: JobResult, without: str = "") -> str:
        pairs = [f"{key}={value}" for key, value in result.overrides.items() if key != without]
        return ", ".join(pairs).replace("$", r"\$")

    values = {key: {result.overrides[key] for result in ranked} for key in ranked[0].overrides}
    numeric = [key for key, seen in values.items() if len(seen) > 2 and all(map(_is_number, seen))]
    if numeric:
        along = max(numeric, key=lambda key: len(values[key]))
        curves: dict[str, list[tuple[float, float]]] = {}
        for result in ranked:
            point = float(result.overrides[along]), result.score
            curves.setdefault(label(result, along), []).append(point)
        axes.set(xlabel=along, ylabel=title)
        for name, points in curves.items():
            axes.plot(*zip(*sorted(points), strict=True), marker="o", label=name)
        ticks = sorted(map(float, values[along]))
        if ticks[0] > 0 and ticks[-1] >= 8 * ticks[0] and ticks[-1] - ticks[-2] > ticks[1]:
            axes.set_xscale("log")
        if len(ticks) <= 12:
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.set_xticks([], minor=True)
        if any(curves) and len(curves) <= 20:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
        axes.grid(alpha=0.3)
    else:
        shown = ranked[:_MOST_BARS]
        axes.set(xlabel=title)
        bars = axes.barh(range(len(shown)), [result.score for result in shown])
        axes.set_yticks(range(len(shown)), [label(result) for result in shown])
        axes.bar_label(bars, fmt="%.4g", padding=3)
        axes.invert_yaxis()
        axes.margins(x=0.15)
