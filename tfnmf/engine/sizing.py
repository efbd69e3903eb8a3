"""Choosing a rank or a number of states from the error on held-out bins.

That error alone keeps falling past the true size, because real notes are not stationary. So
each unit of size has a price, as a share of the error at size 1, and the cheapest total wins.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine.batch import Batch
from tfnmf.engine.equations import Equations, auto_sizes
from tfnmf.engine.fitting import Options, fit_batch
from tfnmf.engine.names import MODELS
from tfnmf.errors import InputError
from tfnmf.ops.divergence import beta_divergence

LARGEST = {"rank": 12, "states": 8}
_PRICE = {"rank": 0.08, "states": 0.04}
_PATIENCE = 3  # sizes tried past the best so far
_HELD_OUT = 0.15
_PATCH = (3, 2)  # bins × frames hidden together, since a window makes neighbours alike
_MOST_FRAMES, _EXCERPT = 2048, 64
_Model = TypeVar("_Model", bound=Equations)


def resized(model: _Model, **settings: Any) -> _Model:
    """`model` with other settings, and size 1 for whatever is still "auto"."""
    return replace(model, **dict.fromkeys(auto_sizes(model), 1) | settings)


def _cheapest(name: str, error: Callable[[int], float], most: int) -> int:
    first = error(1)
    best, lowest = 1, first * (1 + _PRICE[name])
    for size in range(2, min(most, LARGEST[name]) + 1):
        if size > best + _PATIENCE or first * _PRICE[name] * size >= lowest:
            break
        total = error(size) + first * _PRICE[name] * size
        if total < lowest:
            best, lowest = size, total
    return best


def _sample(batch: Batch, power: float) -> tuple[Tensor, Tensor]:
    """Mean-1 magnitudes and their mask: the whole item, or excerpts of a long one."""
    frames = batch.V.shape[-1] if batch.lengths is None else int(batch.lengths[0])
    index = torch.arange(min(frames, _MOST_FRAMES), device=batch.V.device)
    index = index + index // _EXCERPT * ((frames - len(index)) // (_MOST_FRAMES // _EXCERPT))
    V = batch.V[..., index].double()
    seen = torch.ones_like(V, dtype=torch.bool) if batch.mask is None else batch.mask[..., index]
    V = V.where(seen, 0) ** (1 / power)
    return (V / V.mean().clamp_min(1e-300)).float(), seen


def choose_size(model: _Model, batch: Batch, seed: int, stft: STFT | None) -> _Model:
    """`model`, with a number in place of each "auto"."""
    if len(batch.V) > 1:
        raise InputError("a size of 'auto' is chosen for one item at a time: fit each by itself")
    V, seen = _sample(batch, stft.power if stft else model.preset.power)
    _, bins, frames = V.shape
    patches = np.random.default_rng(seed).random((frames // _PATCH[1] + 1, bins // _PATCH[0] + 1))
    hidden = torch.from_numpy(np.kron(patches.T < _HELD_OUT, np.ones(_PATCH, bool))[:bins, :frames])
    hidden = hidden.to(V.device) & seen
    training = replace(batch, V=V, lengths=None, mask=seen & ~hidden)

    def error(candidate: Equations) -> float:
        fit = fit_batch(candidate, training, Options(n_iter=40, tol=1e-3, seed=seed, restarts=2))
        # Bounded, so that one wild guess in a hidden patch cannot decide.
        L = fit.reconstruct().view_as(V).clamp(max=V.max())
        return float(beta_divergence(V + 1e-2, L + 1e-2, 1)[hidden].sum())

    chosen = model.settings()
    if chosen["rank"] == "auto":
        name = model.preset.rank_probe
        probe = resized(MODELS[name]() if name else model, beta=1.0)
        rank = _cheapest("rank", lambda n: error(resized(probe, rank=n)), min(bins, frames))
        chosen["rank"] = rank
    if chosen.get("states") == "auto":
        probe = resized(model, rank=chosen["rank"], beta=1.0)
        chosen["states"] = _cheapest("states", lambda n: error(resized(probe, states=n)), frames)
    return replace(model, **chosen)
