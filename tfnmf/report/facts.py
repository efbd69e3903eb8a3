"""What the page says of a fit in words: its audio, model, cost, end and settings."""

from typing import Any

from tfnmf.engine import Fit
from tfnmf.report.components import info_entry
from tfnmf.report.wording import count_of, format_duration, format_number

_MODELS = {
    "nmf": "non-negative matrix factorization",
    "arma": "NMF with ARMA time-frequency activations",
    "markov": "NMF with Markov-chained bases",
    "source_filter": "source-filter NMF",
    "shifted": "shift-invariant NMF",
    "shifted_source_filter": "shift-invariant source-filter NMF",
    "convolutive": "convolutive NMF",
    "vibrato": "NMF with templates that bend in pitch",
    "resonant": "NMF with one moving resonance",
    "lead": "a source-filter lead over an NMF accompaniment",
    "fastmnmf": "multichannel NMF",
}
_SETTLED = 0.1  # No model stops by itself while a check still lowers its cost by more.
_DIVERGENCES: dict[float, str] = {
    0: "Itakura–Saito divergence",
    1: "Kullback–Leibler divergence",
    2: "half the squared Euclidean distance",
}


def describe_audio(fit: Fit) -> str:
    """Such as "18 s of stereo audio, from 30 s into the recording"."""
    if not (fit.frames and fit.stft and fit.stft.sample_rate):
        return ""
    seconds = fit.info.get("seconds") or fit.frames * fit.stft.hop / fit.stft.sample_rate
    channels, start = fit.info.get("channels"), info_entry(fit, "item", dict).get("start")
    kind = {None: "", 1: "mono ", 2: "stereo "}.get(channels, f"{channels}-channel ")
    offset = f", from {format_duration(start)} into the recording" if start else ""
    return f"{format_duration(seconds)} of {kind}audio{offset}"


def facts_of(fit: Fit) -> dict[str, str]:
    kind, words = type(fit.model).__name__, _MODELS.get(fit.model.name)
    size = f"{count_of(fit.n_components, 'component')}, {count_of(fit.bins, 'bin')}"
    facts = {"fitted": f"{words} ({kind})" if words else kind, "size": size}
    if fit.frames:
        divergence = _DIVERGENCES.get(fit.model.beta, f"β-divergence, β = {fit.model.beta:g}")
        facts["size"] += f" × {count_of(fit.frames, 'frame')}, {fit.n_parameters:,} parameters"
        facts["cost"] = f"{format_number(float(fit.cost))} ({divergence})"
        facts["stopped"] = _ending(fit)
    return facts


def _ending(fit: Fit) -> str:
    """Why the fit stopped. Only the commands store their limit, so a Python fit gives the steps."""
    taken, options = int(fit.n_iter), info_entry(fit, "fit", dict)
    steps, limit, tol = count_of(taken, "iteration"), options.get("n_iter"), options.get("tol")
    before, after = fit.history[[max(0, len(fit.history) - 2), -1]].tolist()
    fall = (before - after) / (abs(before) or 1)
    if not isinstance(limit, int):
        text = f"after {steps}"
    elif taken == limit:
        text = f"at its limit of {steps} (fit.n_iter)"
    elif 0 < taken < limit and fall <= max(_SETTLED, tol if isinstance(tol, float) else 0):
        text = (
            f"converged after {steps} of at most {limit:,}: "
            f"the cost had fallen by only {100 * fall:.2g}% since the check before"
        )
    else:
        text = f"after the {steps} that this route gives it"
    if warmup := int(fit.warmup):
        text += f". A warm-up of {count_of(warmup, 'step')} came first"
    if rejected := int(fit.rejected):
        text += f". It undid {count_of(rejected, 'step')} that raised the cost"
    return text


def settings_of(fit: Fit) -> dict[str, dict[str, Any]]:
    stft = fit.stft.settings() if fit.stft else {}
    unused = ["f_min", "f_max"] if fit.stft and fit.stft.is_linear else []
    unused += [] if stft.get("window") == "chebyshev" else ["attenuation"]
    groups = {
        "route": {"name": route} if (route := fit.info.get("route")) else {},
        "model": {"name": fit.model.name} | fit.model.settings(),
        "stft": {key: value for key, value in stft.items() if key not in unused},
        "fit": options if isinstance(options := fit.info.get("fit"), dict) else {},
    }
    return {
        name: {key: value for key, value in group.items() if value is not None}
        for name, group in groups.items()
        if group
    }
