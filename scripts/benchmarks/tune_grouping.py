"""Fit the weights of blind grouping, on the tuning instruments only.

    python -m scripts.benchmarks.tune_grouping AUDIO_FOLDER

It prints the WEIGHTS table of tfnmf/separation/grouping.py.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from scripts.inputs.mixtures import (
    RATE,
    STYLES,
    in_stereo,
    sources,
    tuning,
    uneven,
)
from tfnmf import NMF, STFT
from tfnmf.audio import spectrogram
from tfnmf.separation.cues import pair_cues
from tfnmf.separation.profile import Profile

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


def regression(examples: list[Examples]) -> dict[str, float]:
    names = list(examples[0][0])
    table = torch.cat([torch.stack([row[0][name] for name in names], 1) for row in examples])
    labels = torch.cat([row[1] for row in examples])
    counts = torch.cat([row[2] for row in examples])
    model = LogisticRegression(C=1e4, max_iter=1000, tol=1e-7)
    model.fit(table, labels, sample_weight=counts / counts.sum())
    return dict(zip(names, model.coef_[0].tolist(), strict=True))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args(argv).folder
    grouping = regression(list(grouping_examples(folder)))
    # Position is counted again from moment to moment.
    grouping["position"] /= 2
    print("grouping:", {name: round(value, 1) for name, value in grouping.items()})


if __name__ == "__main__":
    main()
