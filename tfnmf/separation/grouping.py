"""Blind grouping: from the cues for each pair of components to each source's shares."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from tfnmf.separation.cues import cosines, pair_cues, remoteness
from tfnmf.separation.profile import EPS, Profile, place

MAX_COMPONENTS = 1024

WEIGHTS = {
    "overlap": -6.4,
    "same_note": 6.0,
    "rivals": 4.8,
    "onsets": 3.2,
    "succession": 0.5,
    "envelope": -0.9,
    "formants": -1.1,
    "loudness": -0.5,
    "attack": -1.4,
    "speed": -0.7,
    "swell": -1.7,
    "position": -2.5,
}
"""Each cue's part in the log-odds of a common source, from scripts/benchmarks/tune_grouping.py."""

_CONFIDENCE = 2.5  # of the shares in the affinities
_EXCLUSION = 7.0  # against a source that is busy with another note
_NEARNESS = 2.0  # towards the source whose place the component has at that moment
_NOTE_SECONDS = 0.8
_STARTS = 24
_CELLS_AT_ONCE = 2**18  # components × frames


def blind_shares(
    profile: Profile, sources: int, weights: Mapping[str, float] = WEIGHTS, *, local: bool = True
) -> Tensor:
    """Each source's share of each component over time, [sources, R, T], loudest source first.

    local: lets a component change hands over time, as when two instruments play the same pitch.
    """
    cues = pair_cues(profile)
    affinity = torch.stack([weights[name] * cue for name, cue in cues.items()]).sum(0)
    affinity = _log_odds(affinity, profile.weights, sources)
    members = torch.nn.functional.one_hot(partition(affinity, profile.weights, sources), sources)
    votes = affinity @ (members * profile.weights[:, None])
    evidence = _CONFIDENCE * sources * votes.T[..., None]
    if local:
        evidence = evidence + _local_evidence(profile, members.T.bool())
    shares = evidence.softmax(0)
    loudness = (shares * profile.levels).square().sum((1, 2))
    return shares[loudness.argsort(descending=True, stable=True)].float()


def _log_odds(affinity: Tensor, weights: Tensor, sources: int) -> Tensor:
    """Shifted so that an average pair has the odds of chance, 1 : (sources − 1). No diagonal."""
    pairs = torch.outer(weights, weights).fill_diagonal_(0)
    mean = (affinity * pairs).sum() / pairs.sum().clamp_min(EPS)
    return (affinity - mean - math.log(max(1, sources - 1))).fill_diagonal_(0)


def _local_evidence(profile: Profile, members: Tensor) -> Tensor:
    """For members [K, R]: what the moment adds to the log-odds of each source → [K, R, T]."""
    levels = profile.levels
    foreign = (1 - cosines(profile.spectra.sqrt())) * (1 - cosines(levels))
    presence = levels.square() / (levels.square().sum(0) + EPS)
    busy = torch.stack([foreign[:, group] @ presence[group] for group in members])
    support = profile.smooth(levels, _NOTE_SECONDS) + EPS
    evidence = -_EXCLUSION * profile.smooth(busy * levels, _NOTE_SECONDS) / support
    if profile.places is not None:
        homes = place(members.to(levels) @ profile.places.sum(1))
        weight, step = _NEARNESS * profile.dryness, max(1, _CELLS_AT_ONCE // levels.shape[1])
        for own, places in zip(evidence.split(step, 1), profile.places.split(step), strict=True):
            now = place(profile.smooth(places.mT, _NOTE_SECONDS / 4).mT)
            own -= weight * remoteness(now, homes).movedim(-1, 0)
    return evidence


def partition(affinity: Tensor, weights: Tensor, count: int) -> Tensor:
    """Correlation clustering: an owner for each of R items, such that no group is empty.

    It maximises Σ w_i·w_j·affinity_ij over the pairs within groups, by moving the best item at a
    time from several starts at once. Unlike k-means it has no liking for groups of equal weight,
    which would cut a loud source in two and lose a quiet one.
    """
    pull = (affinity * torch.outer(weights, weights)).fill_diagonal_(0).numpy()
    items, runs = len(pull), np.arange(_STARTS)
    owners = np.random.default_rng(0).permuted(
        np.tile(np.arange(items) % count, (_STARTS, 1)), axis=1
    )
    inside = np.eye(count)[owners]  # [starts, R, count]
    links = pull @ inside
    for _ in range(4 * items):
        gain = links - (links * inside).sum(-1, keepdims=True)
        alone = (inside * inside.sum(1, keepdims=True)).sum(-1, keepdims=True) == 1
        gain = np.where(alone, 0, gain).reshape(_STARTS, -1)
        moving = runs[gain.max(1) > EPS]
        if not len(moving):
            break
        item, group = np.divmod(gain[moving].argmax(1), count)
        change = np.eye(count)[group] - inside[moving, item]
        inside[moving, item] += change
        links[moving] += pull[item, :, None] * change[:, None]
    return torch.from_numpy(inside[(links * inside).sum((1, 2)).argmax()].argmax(1))
