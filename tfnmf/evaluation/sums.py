"""Which of a track's files are mixes of the others, and so not sources."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

# What MUSDB18's tools and separators write beside the sources.
USUAL_SUMS = re.compile(r"accompaniment|instrumental|no_\w+|(linear_)?mix(ture)?", re.I)
# Shares of a file's energy. Lossy coding and mastering leave a sum this far off.
_UNEXPLAINED = 0.05
_COPY = 1e-7
_BLOCK = 2**18


def find_sums(stems: Mapping[str, Tensor]) -> dict[str, list[str]]:
    """Each file that is a sum of others, at any positive gains, with those others.

    Gains cannot be negative, so a source is never found as the mixture less the rest.
    """
    names = list(stems)
    blocks = zip(*(stem.flatten().split(_BLOCK) for stem in stems.values()), strict=True)
    gram = sum((x @ x.T).numpy() for x in (torch.stack(block).double() for block in blocks))
    norms = np.sqrt(np.diag(gram))
    similarity = gram / np.outer(norms, norms)
    left, sums = list(range(len(names))), {}
    while len(left) > 2:
        found = []
        for one in left:
            usual = USUAL_SUMS.fullmatch(names[one]) is not None
            if explained := _explain_as_sum(similarity, one, left, usual=usual):
                found.append((max(explained[0], _COPY), not usual, one, explained[1]))
        if not found:
            break
        *_, one, parts = min(found)
        sums[names[one]] = [names[part] for part in parts]
        left.remove(one)
    return sums


def _explain_as_sum(
    similarity: np.ndarray, one: int, left: Sequence[int], *, usual: bool
) -> tuple[float, list[int]] | None:
    """The share of a file that the others leave, and which they are, if it is their sum."""
    from scipy.optimize import nnls

    alone = 1 - similarity[one].clip(0) ** 2
    others = [x for x in left if x != one and (usual or alone[x] > _COPY)]
    if not others:
        return None
    values, vectors = np.linalg.eigh(similarity)
    root = np.sqrt(values.clip(0))[:, None] * vectors.T
    gains, distance = nnls(root[:, others], root[:, one], maxiter=100 * len(others))
    # A file that is just as like one other file may be either's source, unless its name tells.
    if distance**2 > _UNEXPLAINED or not (usual or 2 * distance**2 + _COPY < alone[others].min()):
        return None
    return distance**2, [
        x for x, gain in zip(others, gains, strict=True) if gain > distance / 10 + _COPY
    ]
