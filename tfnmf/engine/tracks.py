"""What a fit found over time, laid out as the columns of a table."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

from torch import Tensor

Tracks = dict[str, Callable[[], Mapping[str, Tensor]]]
"""For each kind of track, a function that gives its values by name.

They are [T] for the whole fit, [components, T], or [components, T, n] for several of each.
"""


def columns(values: Mapping[str, Tensor], info: Mapping[str, Any]) -> Iterator[tuple[str, Tensor]]:
    """Each column [T] with its title. A component's title has its note or source, if known."""
    for word, tracks in values.items():
        if tracks.ndim == 1:
            yield word, tracks
            continue
        for index, (track, known) in enumerate(zip(tracks, _names(info, len(tracks)), strict=True)):
            suffix = f" ({known})" if known else ""
            if track.ndim == 1:
                yield f"{word}_{index}{suffix}", track
            else:
                yield from ((f"{word}_{index}_{n}{suffix}", x) for n, x in enumerate(track.T))


def _names(info: Mapping[str, Any], count: int) -> Sequence[str]:
    """From a fit's `info`, where users may keep anything under the same keys."""
    labels, stems, groups = (
        value if isinstance(value := info.get(key), list) else []
        for key in ("labels", "stems", "groups")
    )
    owners = {
        index: PurePath(stem).stem
        for stem, group in zip(stems, groups, strict=False)
        for index in group
    }
    # `split_by` changes what the components are.
    if len(owners) != count or all(name.startswith("component_") for name in owners.values()):
        owners = {}
    labels = labels if len(labels) == count else [""] * count
    return [str(label) or owners.get(index, "") for index, label in enumerate(labels)]
