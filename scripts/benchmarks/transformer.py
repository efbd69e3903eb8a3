"""Time tfnmf.sklearn.NMF beside scikit-learn's own, with the same arguments for both.

    python -m scripts.benchmarks.transformer RECORDING [--rounds 5] [--seconds 30]

The matrices are the recording's spectrogram and the handwritten digits that scikit-learn ships.
"""

import argparse
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn import decomposition
from sklearn.datasets import load_digits

import tfnmf
from scripts.benchmarks.speed.measuring import race
from tfnmf.nn import BetaDivergence
from tfnmf.sklearn import NMF

RATE, RANK = 22050, 16
KL = {"solver": "mu", "beta_loss": 1}
LOSSES: dict[str, dict[str, Any]] = {
    "Frobenius": {"beta_loss": 2},
    "KL": KL,
    "Frobenius, L1": {"beta_loss": 2, "alpha_W": 0.01, "l1_ratio": 1},
    "Frobenius, L1 and L2": {"beta_loss": 2, "alpha_W": 0.01, "l1_ratio": 0.5},
    "Frobenius, L1 on W alone": {"beta_loss": 2, "alpha_W": 0.01, "alpha_H": 0, "l1_ratio": 1},
    "KL, L1 and L2": KL | {"alpha_W": 0.01, "l1_ratio": 0.5},
}


def objective(nmf: Any, X: np.ndarray, W: np.ndarray) -> float:
    """What the original lowers: the divergence, and the penalties."""
    W, H = W.astype(float), nmf.components_.astype(float)
    total = float(BetaDivergence(nmf.beta_loss, "sum")(torch.from_numpy(W @ H), X.astype(float)))
    alpha_H = nmf.alpha_W if nmf.alpha_H == "same" else nmf.alpha_H
    for x, weight in ((W, nmf.alpha_W * X.shape[1]), (H, alpha_H * len(X))):
        total += weight * (nmf.l1_ratio * x.sum() + (1 - nmf.l1_ratio) * (x**2).sum() / 2)
    return total


def compare(X: Any, arguments: dict[str, Any], rounds: int) -> str:
    kinds = {"original": decomposition.NMF, "tfnmf": NMF}
    results: dict[str, list[tuple[Any, np.ndarray]]] = {name: [] for name in kinds}

    def fit(name: str, kind: Any, seed: int) -> None:
        nmf = kind(RANK, random_state=seed, **arguments)
        results[name].append((nmf, nmf.fit_transform(X)))

    times = race({name: partial(fit, name, kind) for name, kind in kinds.items()}, rounds)
    theirs, ours = (np.mean([objective(nmf, X, W) for nmf, W in own]) for own in results.values())
    return (
        f"original {times['original']}, tfnmf {times['tfnmf']}: "
        f"{times['original'].median / times['tfnmf'].median:.1f} times as fast, "
        f"objective {ours / theirs - 1:+.1%}"
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=30)
    arguments = parser.parse_args(argv)
    audio = tfnmf.load_audio(arguments.recording, RATE, duration=arguments.seconds)[0].mean(0)
    matrices = {"spectrogram": tfnmf.STFT(power=1)(audio).numpy().T, "digits": load_digits().data}
    with warnings.catch_warnings(action="ignore"):  # of having used all 200 iterations
        for name, X in matrices.items():
            for loss, own in LOSSES.items():
                print(f"{name} {X.shape}, {loss}: {compare(X, own, arguments.rounds)}", flush=True)


if __name__ == "__main__":
    main()
