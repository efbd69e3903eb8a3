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

from sklearn import decomposition
from sklearn.datasets import load_digits

import tfnmf
from scripts.benchmarks.speed.measuring import race
from tfnmf.sklearn import NMF

RATE, RANK = 22050, 16
LOSSES: dict[str, dict[str, Any]] = {
    "Frobenius": {},
    "KL": {"solver": "mu", "beta_loss": "kullback-leibler"},
}


def compare(X: Any, arguments: dict[str, Any], rounds: int) -> str:
    errors = {"original": 0.0, "tfnmf": 0.0}

    def fit(name: str, kind: Any, seed: int) -> None:
        errors[name] += kind(RANK, random_state=seed, **arguments).fit(X).reconstruction_err_

    kinds = {"original": decomposition.NMF, "tfnmf": NMF}
    times = race({name: partial(fit, name, kind) for name, kind in kinds.items()}, rounds)
    return (
        f"original {times['original']}, tfnmf {times['tfnmf']}: "
        f"{times['original'].median / times['tfnmf'].median:.1f} times as fast, "
        f"error {errors['tfnmf'] / errors['original'] - 1:+.1%}"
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
