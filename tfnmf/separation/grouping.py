"""Blind grouping: from the cues for each pair of components to each source's shares."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from tfnmf.separation.cues import cosines, pair_cues, remoteness
from tfnmf.separation.profile import EPS, Profile, place

MAX_COMPONENTS = 1024

WEIGHTS = {
    "overlap": -6.4,
    "same_note": 5.3,
    "rivals": 5.3,
    "onsets": 3.2,
    "succession": 0.6,
    "envelope": -0.9,
    "formants": -1.2,
    "attack": -1.4,
    "speed": -1.0,
    "swell": -3.1,
    "position": -1.1,
}
"""Each cue's part in the log-odds of a common source, as fitted by scripts/tune_grouping.py."""

_CONFIDENCE = 2.0  # of the shares in the affinities
_EXCLUSION = 10.0  # against a source that is busy with another note
_NEARNESS = 2.0  # towards the source whose place the component has at that moment
_NOTE_SECONDS = 0.8
_STARTS = 24


def blind_shares(
    profile: Profile, sources: int, weights: Mapping[str, float] = WEIGHTS, *, local: bool = True
) -> Tensor:
    """Each source's share of each component over time, [sources, R, T], loudest source first.

    local: lets a component change hands over time, as when two instruments play the same pitch.
    """
    cues = pair_cues(profile)
    affinity = torch.stack([weights[name] * cue for name, cue in cues.items()]).sum(0)
    # The cues do not apply to a component and itself, which counts as its closest kin.
    affinity.fill_diagonal_(float(affinity.min()))
    affinity.diagonal().copy_(affinity.amax(1))
    members = torch.nn.functional.one_hot(partition(affinity, profile.weights, sources), sources)
    centres = members * profile.weights[:, None]
    centres = centres / centres.sum(0)
    closeness = affinity @ centres
    evidence = _CONFIDENCE * (closeness - (centres * closeness).sum(0) / 2).T[..., None]
    if local:
        evidence = evidence + _local_evidence(profile, members.T.bool())
    shares = evidence.softmax(0)
    loudness = (shares * profile.levels).square().sum((1, 2))
    return shares[loudness.argsort(descending=True, stable=True)].float()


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
        now = place(profile.smooth(profile.places.mT, _NOTE_SECONDS / 4).mT)
        evidence -= _NEARNESS * remoteness(now, homes).movedim(-1, 0)
    return evidence


def partition(affinity: Tensor, weights: Tensor, count: int) -> Tensor:
    """Weighted kernel k-means: an owner for each of R items, such that no group is empty.

    It maximises Σ_groups (Σ_ij w_i·w_j·affinity_ij) / Σ_i w_i, by moving the best item at a time
    from several starts at once. A constant added to the affinities changes nothing.
    """
    w = weights.numpy()
    pull, items, runs = affinity.numpy() * np.outer(w, w), len(w), np.arange(_STARTS)
    own, w = pull.diagonal()[:, None], w[:, None]
    owners = np.random.default_rng(0).permuted(
        np.tile(np.arange(items) % count, (_STARTS, 1)), axis=1
    )
    inside = np.eye(count)[owners]  # [starts, R, count]
    links = pull @ inside
    for _ in range(4 * items):
        total, mass = ((x * inside).sum(1, keepdims=True) for x in (links, w))
        joining = (total + 2 * links + own) / (mass + w) - total / mass
        leaving = (total - 2 * links + own) / np.maximum(mass - w, EPS) - total / mass
        gain = joining + (leaving * inside).sum(-1, keepdims=True)
        alone = (inside * inside.sum(1, keepdims=True)).sum(-1, keepdims=True) == 1
        gain = np.where((inside > 0) | alone, 0, gain).reshape(_STARTS, -1)
        moving = runs[gain.max(1) > 1e-9]
        if not len(moving):
            break
        item, group = np.divmod(gain[moving].argmax(1), count)
        change = np.eye(count)[group] - inside[moving, item]
        inside[moving, item] += change
        links[moving] += pull[item, :, None] * change[:, None]
    scores = ((links * inside).sum(1) / (w * inside).sum(1)).sum(1)
    return torch.from_numpy(inside[scores.argmax()].argmax(1))
