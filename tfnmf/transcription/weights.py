"""The regressions that weigh cues. `scripts/transcription/fit_weights.py` writes their weights."""

import json
from collections.abc import Mapping
from functools import cache
from importlib.resources import files

import numpy as np
from scipy.special import expit

Cues = dict[str, np.ndarray]
"""Name → a value for each candidate."""

Regression = Mapping[str, float]
"""A cue's name, or "bias" → its weight."""

Weights = Mapping[str, Regression]
"""By the regression's name, such as "piano onsets"."""


@cache
def shipped_weights() -> Weights:
    return json.loads(files("tfnmf.transcription").joinpath("weights.json").read_text())


def blend(weights: Weights, stage: str, shares: Mapping[str, float]) -> Regression:
    """The weighted mean of some instruments' regressions for a stage."""
    parts = [(share, weights[f"{name} {stage}"]) for name, share in shares.items()]
    return {cue: sum(share * own[cue] for share, own in parts) for cue in parts[0][1]}


def weigh(cues: Cues, regression: Regression) -> np.ndarray:
    """bias + Σ weight·cue."""
    terms = [weight * cues[name] for name, weight in regression.items() if name != "bias"]
    return np.sum(terms, 0) + regression["bias"]


def probability(cues: Cues, regression: Regression) -> np.ndarray:
    return expit(weigh(cues, regression))
