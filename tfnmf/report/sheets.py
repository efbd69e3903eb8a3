"""From a fit to its charts, in one pass over its frames."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from torch import Tensor

from tfnmf.audio import AudioFile
from tfnmf.engine import Fit
from tfnmf.engine.inputs import as_tensor
from tfnmf.engine.loop import CHECK_EVERY
from tfnmf.errors import InputError
from tfnmf.report.canvas import Canvas
from tfnmf.report.charts import Axis, Chart, Curve, Row, Sheet, colour, component_name, number
from tfnmf.report.tallies import Tally, tally_model, tally_recording, tally_spectrogram
from tfnmf.report.views import view_of

PathLike = str | os.PathLike[str]
Groups = Sequence[Sequence[int]]

MAX_ITEMS = 8
MAX_ROWS = 128
_DEPTH = 80  # dB


def items_of(fit: Fit, V: Any = None) -> dict[str, tuple[Fit, Tensor | None]]:
    """The first items of a batch with their data, by index: "[0]", or "" for a lone item."""
    if not isinstance(fit, Fit):
        raise InputError(f"expected the result of a fit or of tfnmf.load, got {type(fit).__name__}")
    if fit.cost.is_meta:
        raise InputError("a fit on the meta device has no values to draw")
    if V is not None:
        V = as_tensor("V", V).detach()
        if V.is_complex() or V.shape != (wanted := (*fit.cost.shape, fit.bins, fit.frames)):
            raise InputError(
                f"V must be the real {list(wanted)} that was fitted, got {V.dtype} {list(V.shape)}"
            )
    items = {}
    for index in islice(np.ndindex(*fit.cost.shape), MAX_ITEMS):
        item = (fit[index] if index else fit).to("cpu")
        item = replace(item, factors={k: value.detach() for k, value in item.factors.items()})
        data = None if V is None else V[index][:, : item.frames]
        items[str(list(index)) if index else ""] = item, data
    return items


def draw(
    fit: Fit,
    V: Tensor | None = None,
    recording: PathLike | None = None,
    stems: Mapping[str, PathLike] | None = None,
    groups: Groups | None = None,
) -> Sheet:
    """The charts of one item. The input is V, or else is computed from the `recording`."""
    # At unit scale, no energy overflows.
    gains = fit.factors["activations"]
    unit = (float(gains.max()) if fit.frames else 0) or 1.0
    fit = replace(fit, factors=fit.factors | {"activations": gains / unit})
    canvas = Canvas(fit)
    view = view_of(fit, canvas)
    whole, tallies = tally_model(fit, canvas)

    notes, heard = [], None
    if V is not None:
        pieces = (V[:, span].cpu().double() / unit for span in canvas.spans())
        heard = tally_spectrogram((p.nan_to_num(0, 0, 0).clamp_min(0) for p in pieces), canvas)
    elif recording is not None and fit.frames:
        try:
            heard = tally_recording(open_recording(recording, fit), fit, canvas, unit)
        except InputError as error:
            notes.append(f"The input is not shown. {error}.")

    stems = dict(stems or {})
    own_stems = _stems_by_component(stems, groups, fit.n_components)
    grouped = zip(stems, groups or (), strict=False) if not own_stems else ()
    owners = {index: f"in {name}" for name, group in grouped for index in group}
    shares = _shares(tallies)
    components = []
    for index in np.argsort(-shares, kind="stable")[:MAX_ROWS].tolist():
        tally, stem = tallies[index], own_stems.get(index)
        courses = view.courses(index, tally) if fit.frames else []
        name, spectra = stem or component_name(index), view.spectra(index, tally)
        row = Row(name, colour(index), spectra, courses, note=owners.get(index, ""))
        components.append(_measured(row, canvas, tally, shares[index], stem) if fit.frames else row)
    if fit.n_components > MAX_ROWS:
        notes.append(f"Only {MAX_ROWS} of the {fit.n_components} components are shown.")
    return Sheet(
        _spectrograms(canvas, heard, whole) if fit.frames else [],
        view.details(whole),
        _cost_chart(fit),
        components,
        [] if own_stems else _sources(fit, canvas, unit, stems, groups),
        notes,
    )


def _stems_by_component(
    stems: Mapping[str, Any], groups: Groups | None, count: int
) -> dict[int, str]:
    """Each component's stem, if the stems are the components one by one."""
    if groups is None or not stems:
        return {}
    if len(groups) != len(stems):
        raise InputError(f"expected a group for each of {len(stems)} stems, got {len(groups)}")
    if sorted(map(list, groups)) != [[index] for index in range(count)]:
        return {}
    return {group[0]: name for name, group in zip(stems, groups, strict=True)}


def open_recording(path: PathLike, fit: Fit) -> AudioFile:
    """The file, if by its header it can be what was fitted."""
    if fit.stft is None:
        raise InputError(f"{path}: these factors do not say which STFT made them")
    file = AudioFile(path)
    rate = fit.stft.sample_rate or file.sample_rate
    seconds, fitted = file.samples / file.sample_rate, fit.frames * fit.stft.hop / rate
    # The headers of lossy and cut files give only a rough length.
    slack = fit.stft.hop / rate + 0.2 + 0.1 * fitted
    if abs(seconds - fitted) > slack and not fit.info.get("warning"):
        raise InputError(f"{path} lasts {seconds:.1f} s, but the factors cover {fitted:.1f} s")
    return file


def _sources(
    fit: Fit, canvas: Canvas, unit: float, stems: Mapping[str, PathLike], groups: Groups | None
) -> list[Row]:
    """Measured from their files, so that each row shows what its player plays."""
    tallies = [tally_recording(open_recording(p, fit), fit, canvas, unit) for p in stems.values()]
    images = [tally.image for tally in tallies]
    peak = max((float(image.max()) for image in images), default=0)
    rows = []
    for n, (name, tally, share) in enumerate(zip(stems, tallies, _shares(tallies), strict=True)):
        spectra = [canvas.spectra("Mean spectrum", tally.spectrum, colour(n))]
        picture = canvas.picture("Spectrogram", canvas.decibels(images[n], peak), _DEPTH)
        courses = [picture, canvas.envelope("Level", tally.level, colour(n))]
        members = ", ".join(map(str, groups[n])) if groups else ""
        row = Row(name, colour(n), spectra, courses, note=members and f"components {members}")
        rows.append(_measured(row, canvas, tally, share, name))
    return sorted(rows, key=lambda row: -row.share)


def _shares(tallies: Sequence[Tally]) -> np.ndarray:
    energies = np.array([float(tally.energies.sum()) for tally in tallies])
    return energies / (energies.sum() or 1)


def _measured(row: Row, canvas: Canvas, tally: Tally, share: float, stem: str | None) -> Row:
    centroid, entry = tally.centroid(canvas), tally.entry(canvas)
    return replace(row, share=float(share), centroid=centroid, entry=entry, stem=stem)


def _spectrograms(canvas: Canvas, heard: Tally | None, model: Tally) -> list[Chart]:
    images = ({"Input": heard.image} if heard else {}) | {"Model": model.image}
    peak = max(float(image.max()) for image in images.values())
    levels = {title: canvas.decibels(image, peak) for title, image in images.items()}
    # A matrix that is no spectrogram may span far less than audio does.
    span = -min(float(level.min()) for level in levels.values())
    depth = min(max(10, 10 * math.ceil(span / 10)), _DEPTH)
    return [canvas.picture(title, level, depth) for title, level in levels.items()]


def _cost_chart(fit: Fit) -> Chart:
    costs = fit.history.double().numpy()
    if fit.frames:
        title, unit = "Cost", "iteration"
        x = np.minimum(CHECK_EVERY * np.arange(len(costs)), int(fit.n_iter))
        if len(costs) > 3 and costs[0] > 2 * costs[1]:  # It would flatten all the rest.
            title, x, costs = f"Cost, from {number(costs[0])} at the start", x[1:], costs[1:]
    else:
        title, unit, x = "Cost a frame", "mini-batch", np.arange(1, len(costs) + 1)
    positive = costs[np.isfinite(costs) & (costs > 0)]
    y = Axis("", 0, 1)
    if len(positive):
        low, high = float(positive.min()), float(positive.max())
        margin = max(high / low, 1.01) ** 0.08
        y = Axis("", low / margin, high * margin, knee=low / 100)
    curves = [Curve(x, costs.clip(y.low), colour(0), style) for style in ("line", "dots")]
    return Chart(title, Axis(unit, 0, max(int(x[-1]), 1), whole=True), y, curves)
