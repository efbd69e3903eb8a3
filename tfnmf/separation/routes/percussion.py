"""Harmonic or percussive: each component is judged by its own spectrum and level."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.separation.cues import pitch_salience, shapes
from tfnmf.separation.profile import EPS, Profile
from tfnmf.separation.routes.base import LONG_WINDOW, Defaults, Pools, Recording, Route
from tfnmf.separation.split import Split

WEIGHTS = {"bias": -0.3, "smoothness": 9.3, "pitch": -4.6, "bass": 2.0, "speed": 1.5}
"""Each trait's part in the log-odds of a drum, from scripts/benchmarks/tune_grouping.py."""


class Percussion(Route):
    name = "harmonic_percussive"
    words = (name,)

    def defaults(self) -> Defaults:
        return Defaults(components=32, stft=LONG_WINDOW)

    def split(self, fit: Fit, recording: Recording) -> Split:
        profile = Profile.of(fit)
        shares = percussive_shares(profile)
        return Split.of_shares(fit, ["harmonic", "percussive"], shares, profile.levels)

    def references(self, names: Sequence[str]) -> tuple[dict[str, Any], Pools]:
        drums = [name for name in names if re.search("drum|percuss", name, re.I)]
        if not 0 < len(drums) < len(names):
            raise InputError(
                f"its stems are {', '.join(names)}; {self.name} needs some, but not "
                "all, to have drum or percuss in their names"
            )
        return {}, {"harmonic": [name for name in names if name not in drums], "percussive": drums}


def traits(profile: Profile) -> dict[str, Tensor]:
    """Evidence on whether a component is a drum, [R] each.

    smoothness: how much of its spectrum outlasts a median filter, which removes partials.
    pitch: how well its spectrum fits a harmonic comb.
    bass: its share of energy below 120 Hz, where a kick drum is as narrow as a partial.
    speed: how fast its level rises.
    """
    spectra, hz = profile.spectra, profile.hz
    half = max(1, round(100 / float(hz.diff().median()))) if len(hz) > 1 else 1
    medians = torch.nn.functional.pad(spectra, (half, half)).unfold(1, 2 * half + 1, 1).median(2)
    total = spectra.sum(1) + EPS
    return {
        "bias": torch.ones_like(total),
        "smoothness": torch.minimum(medians.values, spectra).sum(1) / total,
        "pitch": pitch_salience(profile).amax(1) / total.sqrt(),
        "bass": spectra[:, hz < 120].square().sum(1),
        "speed": shapes(profile)["speed"],
    }


def percussive_shares(profile: Profile, weights: Mapping[str, float] = WEIGHTS) -> Tensor:
    """The harmonic and the percussive share of each component, [2, R, 1]."""
    found = traits(profile)
    drum = torch.stack([weight * found[name] for name, weight in weights.items()]).sum(0).sigmoid()
    return torch.stack([1 - drum, drum])[..., None].float()
