"""Blind and dictionary separation of real multitracks, beside scikit-learn and the ideal mask.

    python -m scripts.benchmarks.routes DATASET... [--only blind dictionaries] [--without-peer]

tfnmf's figures are those of `evaluate` with default settings. A dictionary is learned from the
first half of each true stem, and the second half is separated. Each figure is the mean SI-SDR
improvement of the stems of a track, and then of the tracks, in dB.
"""

import argparse
import csv
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean

import numpy as np
import sklearn.decomposition
import torch
from torch import Tensor

from scripts.benchmarks.separation import gain, magnitude, masked, scikit_learn
from tfnmf import NMF, STFT, corpus
from tfnmf.audio import save_audio, spectrogram
from tfnmf.audio.blocks import resampled
from tfnmf.separation import Separator, Track, find_tracks

Scores = Iterator[tuple[str, float]]

# The peer is fitted and scored at this rate, which saves it many minutes.
PEER_RATE = 16_000


def evaluated(track: Path, output: Path, stems: Separator | None, grouping: str) -> Scores:
    summary = corpus.evaluate(track, output, stems=stems, grouping=grouping, measures=["si_sdr"])
    assert not summary.failed, summary.failed
    with open(output / "summary.csv", newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            if row["source"] == "(all)":
                name = "oracle grouping" if row["grouping"] == "oracle" else "tfnmf"
                yield name, float(row["si_sdr_improvement"])


def ideal(true: Tensor, rate: int) -> float:
    stft = magnitude(rate)
    parts = torch.stack([spectrogram(stem, stft) for stem in true])
    return gain(true, masked(true.sum(0), parts, stft), ordered=True)


def at_peer_rate(stems: Tensor, rate: int) -> Tensor:
    return torch.stack([resampled(stem, rate, PEER_RATE) for stem in stems])


def blind(path: Path, track: Track, work: Path, with_peer: bool) -> Scores:
    true = torch.stack(list(track.stems.values()))
    yield from evaluated(path, work / "blind", None, "both")
    if with_peer:
        low = at_peer_rate(true, track.sample_rate)
        yield "scikit-learn", scikit_learn(low, PEER_RATE, 16 * len(true), 128)
    yield "ideal mask", ideal(true, track.sample_rate)


def dictionaries(path: Path, track: Track, work: Path, with_peer: bool) -> Scores:
    """Stems that are silent in either half are left out."""
    halves = {name: stem.tensor_split(2, -1) for name, stem in track.stems.items()}
    heard = {
        k: v for k, v in halves.items() if min(x.norm() for x in v) > track.stems[k].norm() / 30
    }
    if len(heard) < 2:
        return
    rate, known = track.sample_rate, {}
    for name, (first, second) in heard.items():
        save_audio(work / "first" / f"{name}.wav", first, rate)
        save_audio(work / "second" / f"{name}.wav", second, rate)
        known[name] = corpus.learn(work / "first" / f"{name}.wav")
    yield from evaluated(work / "second", work / "known", Separator(dictionaries=known), "own")
    first, second = (torch.stack(half) for half in zip(*heard.values(), strict=True))
    if with_peer:
        yield (
            "scikit-learn",
            supervised(at_peer_rate(first, rate), at_peer_rate(second, rate), rate),
        )
    yield "ideal mask", ideal(second, rate)


def supervised(examples: Tensor, true: Tensor, rate: int) -> float:
    """KL NMF of each example, at tfnmf's default rank and window, held fixed on the mixture."""
    stft, rank = magnitude(PEER_RATE, 1000 * STFT.n_fft / rate), NMF.rank
    options = {"solver": "mu", "beta_loss": 1, "random_state": 0}
    factorize = sklearn.decomposition.non_negative_factorization
    spectra = [
        factorize(spectrogram(x, stft).T.numpy(), n_components=rank, **options)[1] for x in examples
    ]
    mixture, known = true.sum(0), np.concatenate(spectra)
    V = spectrogram(mixture, stft).T.numpy()
    gains = factorize(V, H=known, n_components=len(known), update_H=False, **options)[0]
    parts = [(own @ x).T for own, x in zip(np.hsplit(gains, len(spectra)), spectra, strict=True)]
    return gain(true, masked(mixture, torch.from_numpy(np.stack(parts)), stft), ordered=True)


def main(argv: Sequence[str] | None = None) -> None:
    routes = {"blind": blind, "dictionaries": dictionaries}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("datasets", type=Path, nargs="+")
    parser.add_argument("--only", nargs="+", choices=routes, default=list(routes))
    parser.add_argument("--without-peer", action="store_true")
    options = parser.parse_args(argv)
    for name in options.only:
        for dataset in options.datasets:
            scores: dict[str, list[float]] = defaultdict(list)
            for path in find_tracks(dataset):
                track = Track.load(path)
                with (
                    tempfile.TemporaryDirectory() as work,
                    warnings.catch_warnings(action="ignore"),
                ):
                    found = dict(routes[name](path, track, Path(work), not options.without_peer))
                print(f"  {path.name}:", *(f"{k} {v:.1f};" for k, v in found.items()), flush=True)
                for method, score in found.items():
                    scores[method].append(score)
            means = (f"{method} {fmean(values):.1f}" for method, values in scores.items())
            print(f"{name}, {len(scores['tfnmf'])} of {dataset.name}: {', '.join(means)}")


if __name__ == "__main__":
    main()
