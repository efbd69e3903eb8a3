"""What a fit found over time, as a table with a row for each frame."""

import csv
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.files import atomic_path
from tfnmf.report.components import Grouping, info_entry, named_groups
from tfnmf.report.display_grid import DisplayGrid
from tfnmf.report.summaries import summarize_model
from tfnmf.report.wording import join_words

Columns = Iterator[tuple[str, Tensor]]


def _each(word: str, fit: Fit, values: Sequence[Tensor] | Tensor) -> Columns:
    """A column [T], or several [T, n], for each component. It is named by what is known of it."""
    grouping = Grouping(fit, named_groups(fit, (), None))
    for index, track in enumerate(values):
        known = grouping.labels[index] or (grouping.owners.get(index) if grouping.sources else "")
        suffix = f" ({known})" if known else ""
        if track.ndim == 1:
            yield f"{word}_{index}{suffix}", track
        else:
            yield from ((f"{word}_{index}_{n}{suffix}", x) for n, x in enumerate(track.T))


def _activations(fit: Fit) -> Columns:
    """Where a component has several gains in a frame, its spectrogram's sum stands for them."""
    if fit.model.axes["activations"] == ("rank", "time") and "templates" in fit.factors:
        return _each("activation", fit, fit.factors["activations"])
    summaries = summarize_model(fit, DisplayGrid(fit))[1]
    return _each("activation", fit, [summary.level for summary in summaries])


def _is_pitched(fit: Any) -> bool:
    return hasattr(fit, "pitch") and bool(fit.stft.bins_per_octave)


# For each kind: whether a fit has it, and its columns.
_KINDS: dict[str, tuple[Callable[[Any], bool], Callable[[Any], Any]]] = {
    "melody": (lambda fit: hasattr(fit, "melody"), lambda fit: [("melody", fit.melody())]),
    "pitch": (_is_pitched, lambda fit: [("pitch", fit.pitch())]),
    "activations": (lambda fit: True, _activations),
    "states": (
        lambda fit: "states" in fit.factors,
        lambda fit: _each("state", fit, fit.factors["states"]),
    ),
    "resonances": (
        lambda fit: hasattr(fit, "resonances") and fit.model.ar_order > 1,
        lambda fit: _each("resonance", fit, fit.resonances()),
    ),
}


def kinds_of(fit: Fit) -> list[str]:
    if not (fit.frames and fit.stft and fit.stft.sample_rate):
        return []
    return [kind for kind, (has, _) in _KINDS.items() if has(fit)]


def tracks(fit: Fit, kinds: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """Times are those of the frames' centres, from the start of the whole recording."""
    if fit.cost.ndim:
        raise InputError("tracks belong to one item, and this is a batch: use fit[0].tracks()")
    if not fit.frames:
        raise InputError("this is a dictionary, which has no tracks over time")
    if not (fit.stft and fit.stft.sample_rate):
        raise InputError("times in seconds need the transform: fit with stft=STFT(sample_rate=…)")
    fit, known = fit.to("cpu"), kinds_of(fit)
    for kind in kinds:
        if kind not in known:
            raise InputError(f"this fit has no track {kind!r}; it has {join_words(known)}")
    assert fit.stft
    assert fit.stft.sample_rate
    start = info_entry(fit, "item", dict).get("start", 0)
    table = {"time": start + np.arange(fit.frames) * fit.stft.hop / fit.stft.sample_rate}
    for kind in kinds or known:
        table |= {name: values.detach().numpy().copy() for name, values in _KINDS[kind][1](fit)}
    return table


def write_tracks(path: str | os.PathLike[str], table: dict[str, np.ndarray]) -> None:
    """As CSV, with an empty cell where a track has no value."""
    columns = (table | {"time": table["time"].round(6)}).values()
    with (
        atomic_path(path) as partial,
        open(partial, "w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(table)
        for row in zip(*columns, strict=True):
            writer.writerow("" if math.isnan(value) else value for value in row)


def holds_tracks(path: str | os.PathLike[str]) -> bool:
    """Whether a file begins as `write_tracks` writes one."""
    with suppress(OSError), open(path, "rb") as file:
        return bool(re.match(rb'time,"?(melody|pitch|[a-z]+_0)', file.read(40)))
    return False
