"""The ranking that a sweep prints."""

import math
from collections.abc import Iterator, Sequence

from tfnmf.cli.sweeps.comparison import SEED, Configuration
from tfnmf.cli.sweeps.results import differing_keys
from tfnmf.report.wording import count_of, join_words

_APART = "Costs of different divergences or spectrograms are not ranked against each other."
_TIED = "= cannot be told from the best: the interval of the difference, paired by track, holds 0."


def ranking_text(groups: Sequence[Sequence[Configuration]]) -> str:
    apart = len(groups) > 1
    blocks = []
    for group in (group for group in groups if len(group) > 1 or not apart):
        among = f", among those with {_shared(group)}" if apart and _shared(group) else ""
        outcome = group[0].outcome
        order = f"{outcome.rank_by} ({'higher' if outcome.higher_is_better else 'lower'} is better)"
        blocks.append(f"\nRanking by {order}{among}:\n{_table(group, numbered=True)}")
    if alone := [group[0] for group in groups if apart and len(group) == 1]:
        blocks.append(f"\nWith no other job to compare:\n{_table(alone, numbered=False)}")
    return "\n".join([*blocks, *_notes(groups)])


def sample_size(entries: Sequence[Configuration]) -> str:
    """Such as "10 tracks and 4 seeds"."""
    words = []
    for noun, counts in (
        ("track", {entry.tracks for entry in entries}),
        ("seed", {len(entry.jobs) for entry in entries}),
    ):
        words.append(f"{min(counts)} to " * (len(counts) > 1) + count_of(max(counts), noun))
    return " and ".join(words)


def _notes(groups: Sequence[Sequence[Configuration]]) -> Iterator[str]:
    entries = [entry for group in groups for entry in group]
    if any(math.isfinite(entry.score.margin) for entry in entries):
        yield f"Over {sample_size(entries)}. The intervals resample the tracks."
    elif all(entry.tracks == 1 for entry in entries):
        yield "With one track there is no interval, so the order may not hold for other tracks."
    if any(entry.is_tied for entry in entries):
        yield _TIED
    if len(groups) > 1 and entries[0].outcome.units:
        yield _APART
    shown = {SEED, *entries[0].values, *["divergence.beta"] * ("divergence" in entries[0].values)}
    jobs = [job for entry in entries for job in entry.jobs]
    if others := [key for key in differing_keys(jobs, lacking=False) if key not in shown]:
        yield f"The jobs also differ in {join_words(others)}: see the last columns of sweep.csv."
    if any(job.old_defaults for job in jobs) and not all(job.old_defaults for job in jobs):
        yield "Some jobs keep an earlier version's defaults. In a new output, all get today's."
    if any(x for job in jobs for name, x in job.outcome.scores.items() if "empty_" in name):
        yield "Some jobs left a stem empty: sweep.csv counts those tracks."


def _shared(group: Sequence[Configuration]) -> str:
    pairs = group[0].values.items()
    return ", ".join(f"{k}={v}" for k, v in pairs if all(x.values[k] == v for x in group))


def _table(entries: Sequence[Configuration], *, numbered: bool) -> str:
    columns = {"": [f"{place}." * numbered for place in range(1, len(entries) + 1)]}
    columns |= {key: [entry.values[key] for entry in entries] for key in entries[0].values}
    for name in dict.fromkeys(entry.outcome.rank_by for entry in entries):
        columns[name] = [_number(entry.mean(name)) for entry in entries]
    if any(math.isfinite(entry.score.margin) for entry in entries):
        columns["95% interval"] = [_interval(*entry.interval) for entry in entries]
    if numbered and len(entries) > 1:
        columns["from the best"] = [_from_best(entry) for entry in entries]
    if len({entry.tracks for entry in entries}) > 1:
        columns["tracks"] = [str(entry.tracks) for entry in entries]
    for name in (name for name in ("parameters", "seconds") if name in entries[0].outcome.scores):
        columns.setdefault(name, [_number(entry.mean(name)) for entry in entries])
    cells = [[title, *values] for title, values in columns.items()]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _from_best(entry: Configuration) -> str:
    if entry.best is None:
        return ""
    difference = entry.difference
    words = (_number(difference.value), _interval(difference.low, difference.high))
    return " ".join(filter(None, (*words, "=" * entry.is_tied)))


def _interval(low: float, high: float) -> str:
    return "" if math.isnan(low) else f"[{_number(low)}, {_number(high)}]"


def _number(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
