"""Fit the weights of blind and harmonic/percussive grouping, on the tuning instruments only.

    python -m scripts.benchmarks.tune_grouping AUDIO_FOLDER

It prints the two WEIGHTS tables of tfnmf/separation/grouping.py and percussion.py.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from scripts.inputs.mixtures import (
    RATE,
    STYLES,
    in_stereo,
    sounds,
    sources,
    transposed,
    tuning,
    uneven,
)
from tfnmf import NMF, STFT
from tfnmf.audio import spectrogram
from tfnmf.evaluation.mixtures import beat, melody
from tfnmf.separation.cues import pair_cues
from tfnmf.separation.profile import Profile
from tfnmf.separation.routes.percussion import traits

SPECTROGRAM = STFT.from_ms(128, sample_rate=RATE, power=1.0)
TRACKS = dict(zip(STYLES, (64, 24, 24, 24, 24, 8, 24), strict=True))
STEREO_TRACKS = 28  # panned, and as many in a room

Examples = tuple[dict[str, Tensor], Tensor, Tensor]  # features, labels and how much each counts


def analysed(parts: Tensor) -> tuple[Profile, Tensor]:
    """For sources [K, C, n]: the components, and how each is divided among the sources [R, K]."""
    mixture = parts.sum(0)
    fit = NMF(16 * len(parts)).fit(spectrogram(mixture, SPECTROGRAM), n_iter=100, stft=SPECTROGRAM)
    true = torch.stack([spectrogram(part, SPECTROGRAM) for part in parts]) + 1e-12
    held = (fit.factors["templates"].T @ (true / true.sum(0)) * fit.factors["activations"]).sum(-1)
    return Profile.of(fit, mixture), (held / held.sum(0)).T


def pairs(parts: Tensor) -> Examples:
    profile, division = analysed(parts)
    first, second = torch.triu_indices(len(division), len(division), 1)
    owners, purity = division.argmax(1), (2 * division.amax(1) - 1).clamp_min(0)
    loud = profile.weights[first] * profile.weights[second]
    cues = {name: cue[first, second] for name, cue in pair_cues(profile).items()}
    # Grouping ignores a constant added to a mixture's affinities, so the regression must too.
    centred = {name: cue - (cue * loud).sum() / loud.sum() for name, cue in cues.items()}
    centred.setdefault("position", torch.zeros_like(loud))
    return centred, owners[first] == owners[second], loud * purity[first] * purity[second]


def grouping_examples(folder: Path) -> Iterator[Examples]:
    for style, count in TRACKS.items():
        for index in range(count):
            parts = uneven(
                sources(folder, tuning(folder), style, index), index, 4 * (index // 2 % 4)
            )
            yield pairs(parts[:, None])
    for room in (False, True):
        for index in range(STEREO_TRACKS):
            parts = sources(folder, tuning(folder), STYLES[index % len(STYLES)], 100 + index)
            yield pairs(in_stereo(parts, index, room=room))


def percussion_examples(folder: Path) -> Iterator[Examples]:
    for index in range(48):
        rng = np.random.default_rng(index)
        parts = sources(folder, tuning(folder), ("melodies", "chords", "phrases")[index % 3], index)
        pitched, samples = parts[: 1 + index // 2 % 2].sum(0), parts.shape[1]
        if index % 4 == 0:  # A bass line, lest everything low pass for a kick drum.
            notes = [transposed(note, -24) for note in sounds(folder / "notes" / "piano")]
            bass = melody(notes, samples, RATE, rng)
            pitched = pitched + bass * pitched.std() / bass.std()
        drums = beat(sounds(folder / "drums"), samples, RATE, rng)
        profile, division = analysed(torch.stack([x / x.std() for x in (pitched, drums)])[:, None])
        amplitudes = profile.levels.norm(dim=1)
        yield traits(profile), division.argmax(1) == 1, amplitudes / amplitudes.sum()


def regression(examples: list[Examples], *, intercept: bool) -> dict[str, float]:
    names = list(examples[0][0])
    table = torch.cat([torch.stack([row[0][name] for name in names], 1) for row in examples])
    labels = torch.cat([row[1] for row in examples])
    counts = torch.cat([row[2] for row in examples])
    model = LogisticRegression(C=1e4, fit_intercept=intercept, max_iter=1000, tol=1e-7)
    model.fit(table, labels, sample_weight=counts / counts.sum())
    return dict(zip(names, model.coef_[0].tolist(), strict=True))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args(argv).folder
    percussion = regression(list(percussion_examples(folder)), intercept=False)
    print("percussion:", {name: round(value, 1) for name, value in percussion.items()}, flush=True)
    grouping = regression(list(grouping_examples(folder)), intercept=True)
    # Position is counted again from moment to moment.
    grouping["position"] /= 2
    print("grouping:", {name: round(value, 1) for name, value in grouping.items()})


if __name__ == "__main__":
    main()
