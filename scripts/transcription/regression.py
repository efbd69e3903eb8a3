"""Logistic regression by Newton's method, drawn towards a prior, and the choice of its cues."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from tfnmf.transcription.weights import Cues, Regression


@dataclass(frozen=True)
class Examples:
    """One recording's candidates, the right answer for each, and how much each counts."""

    cues: Cues
    answers: np.ndarray
    weight: float = 1.0


def _stack(examples: Sequence[Examples], names: Sequence[str]) -> tuple[np.ndarray, ...]:
    """The cues with a column of ones, the answers and the weights."""
    X = np.vstack([np.column_stack([x.cues[name] for name in names]) for x in examples])
    weights = np.concatenate([np.full(len(x.answers), x.weight) for x in examples])
    answers = np.concatenate([x.answers for x in examples]).astype(float)
    return np.column_stack([X, np.ones(len(X))]), answers, weights


def _newton(
    X: np.ndarray, answers: np.ndarray, weights: np.ndarray, prior: np.ndarray, penalty: float
) -> np.ndarray:
    ridge, b = np.diag([penalty] * (len(prior) - 1) + [1e-3]), np.zeros(len(prior))
    for _ in range(50):
        q = expit(X @ b)
        curvature = (X.T * (weights * q * (1 - q))) @ X + ridge
        step = np.linalg.solve(curvature, X.T @ (weights * (answers - q)) - ridge @ (b - prior))
        b += step
        if abs(step).max() < 1e-3:
            return b
    raise RuntimeError("the regression does not converge")


def _named(names: Sequence[str], values: np.ndarray, digits: int) -> Regression:
    return dict(zip([*names, "bias"], values.round(digits).tolist(), strict=True))


def fit_logistic(
    examples: Sequence[Examples], penalty: float, prior: Regression | None = None
) -> Regression:
    """With all their cues, and ½·penalty·‖weights − prior‖² added to the loss."""
    names = list(examples[0].cues)
    start = np.array([prior[name] if prior else 0 for name in [*names, "bias"]])
    X, answers, weights = _stack(examples, names)
    return _named(names, _newton(X, answers, weights, start, penalty), 2)


def fit_best_cues(
    examples: Sequence[Examples], penalty: float, count: int, first: Sequence[str]
) -> Regression:
    """With the `first` cues and then, one by one, whichever promises most by the score test."""
    pool = list(examples[0].cues)
    X, answers, weights = _stack(examples, pool)
    chosen = [pool.index(name) for name in first]
    while True:
        Z = X[:, [*chosen, -1]]
        b = _newton(Z, answers, weights, np.zeros(Z.shape[1]), penalty)
        if len(chosen) == count:
            return _named([pool[index] for index in chosen], b, 2)
        q = expit(Z @ b)
        spread = weights * q * (1 - q)
        news = X - Z @ np.linalg.solve((Z.T * spread) @ Z, (Z.T * spread) @ X)
        promise = (news.T @ (weights * (answers - q))) ** 2 / (spread @ news**2 + 1)
        promise[[*chosen, -1]] = 0
        chosen.append(int(promise.argmax()))


def fit_linear(examples: Sequence[Examples]) -> Regression:
    names = list(examples[0].cues)
    X, answers, _ = _stack(examples, names)
    return _named(names, np.linalg.lstsq(X, answers, rcond=None)[0], 4)
