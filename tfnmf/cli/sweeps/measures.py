"""The scores that a sweep can rank by: their names, their direction, and their words."""

from collections.abc import Collection
from dataclasses import replace

from tfnmf.cli.call import Outcome
from tfnmf.errors import chosen
from tfnmf.evaluation.tables import GROUPINGS

EXPENSES = ("cost", "parameters", "seconds")
"""Every command gives these. Less is better, and none is below 0."""

_WORDS = {
    "cost": ("Cost of the fit", ""),
    "parameters": ("Parameters", ""),
    "seconds": ("Time of the fit", "s"),
    "snr": ("Spectrogram SNR", "dB"),
    "si_sdr": ("SI-SDR", "dB"),
    "si_sdr_improvement": ("SI-SDR improvement", "dB"),
    **{name: (name.upper(), "dB") for name in ("sdr", "sir", "sar")},
    **{f"museval_{x}": (f"BSS Eval v4 {x.upper()}", "dB") for x in ("sdr", "isr", "sir", "sar")},
}


def split_name(name: str) -> tuple[str, str]:
    """The grouping, if any, and the measure: ("blind", "si_sdr") for blind_si_sdr."""
    grouping, _, measure = name.partition("_")
    return (grouping, measure) if grouping in GROUPINGS else ("", name)


def find_score(asked: str, names: Collection[str]) -> str:
    """The score of this name. A measure alone stands for the first grouping's."""
    full = (name for name in names if asked in (name, split_name(name)[1]))
    return next(full, None) or chosen("rank_by", asked, list(names))


def ranked_by(outcome: Outcome, asked: str | None) -> Outcome:
    """The outcome with the score that the user chose, or else with its own."""
    if asked and outcome.scores:
        name = find_score(asked, outcome.scores)
        outcome = replace(outcome, rank_by=name, higher_is_better=name not in EXPENSES)
    return outcome if outcome.rank_by == "cost" else replace(outcome, units="")


def score_label(name: str) -> str:
    """Such as "SI-SDR improvement, blind grouping (dB)"."""
    grouping, measure = split_name(name)
    words, unit = _WORDS.get(
        measure, (measure.replace("_", " ").capitalize().replace("f1", "F1"), "")
    )
    return words + f", {grouping} grouping" * bool(grouping) + f" ({unit})" * bool(unit)
