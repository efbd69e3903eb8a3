"""The report: one HTML file that needs nothing but the stems beside it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from tfnmf.audio import AudioFile
from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.inputs import PathLike
from tfnmf.report.charts import Row
from tfnmf.report.components import Groups, info_entry
from tfnmf.report.contents import FitCharts, batch_items, find_recording
from tfnmf.report.figures import overview_png
from tfnmf.report.html_charts import data_url
from tfnmf.report.previews import Preview, is_sum, preview_groups, preview_input
from tfnmf.report.rendering import link_from, render, write_page
from tfnmf.report.tracks import kinds_of
from tfnmf.report.wording import count_of, format_duration, format_number, join_words


def write_report(
    path: PathLike | Sequence[PathLike],
    fit: Fit,
    *,
    stems: Mapping[str, PathLike] | None = None,
    groups: Groups | None = None,
    audio: PathLike | None = None,
    index: PathLike | None = None,
) -> None:
    """Write the page for a fit to `path`, or to each of several paths.

    Args:
        stems: name → an audio file that the page links to. Without them, it carries a short
            preview of each source or component.
        groups: the components in each stem.
        audio: the recording, by default `fit.info["source"]`. If that is gone, the page says so
            and shows the rest.
        index: the list of recordings to link back to.
    """
    items = {label: item for label, (item, _) in batch_items(fit).items()}
    if (stems or audio) and (fit.cost.ndim or not fit.frames):
        kind = "a batch: pick one item, as in fit[0]" if fit.cost.ndim else "a dictionary"
        raise InputError(f"audio belongs to the fit of one recording, and this is {kind}")
    recording, problem = find_recording(fit, audio)
    contents_by_item = {
        label: FitCharts(item, None, recording, stems, groups).page_contents()
        for label, item in items.items()
    }
    previews: list[Preview] = []
    strips, input_preview, input_plays = [], None, False
    if contents := contents_by_item.get(""):
        strips = [*contents.sources] or [*contents.components]
        if recording and strips and len(contents.spectrograms) == 2:
            with suppress(InputError):  # A window and hop may not be invertible.
                previews, input_preview = _embed_audio(recording, items[""], strips, stems)
                input_plays = True

    warnings = [text for text in (fit.info.get("warning"), problem) if text]
    if len(items) < fit.cost.numel():
        warnings.append(f"The first {len(items)} of {fit.cost.numel()} items are shown.")
    content = {
        "title": _title(fit, audio or fit.info.get("source")),
        "command": fit.info.get("command"),
        "settings": _settings(fit),
        "items": {label: (_describe_audio(item), _facts(item)) for label, item in items.items()},
        "contents_by_item": contents_by_item,
        "remarks": info_entry(fit, "remarks", list),
        "input_preview": input_preview,
        "input_plays": input_plays,
        "warnings": warnings,
    }
    for target in [path] if isinstance(path, str | os.PathLike) else path:
        links = {name: link_from(target, file) for name, file in (stems or {}).items()}
        sounds = [part.url for part in previews] or [
            links.get(row.stem or "", "") for row in strips
        ]
        write_page(target, "report.html", index, sounds=sounds, linked=bool(links), **content)


def _embed_audio(
    file: AudioFile, fit: Fit, strips: Sequence[Row], stems: Mapping[str, PathLike] | None
) -> tuple[list[Preview], Preview | None]:
    """The audio that the page carries for its rows, and for the input.

    Stems that add up to the input need none: played together at full level, they are the input.
    """
    if not stems:
        previews = preview_groups(file, fit, [row.members for row in strips])
        return previews, preview_input(file, previews[0].seconds)
    files = [AudioFile(stems[row.stem]) for row in strips if row.stem]
    return [], None if is_sum(file, files) else preview_input(file)


def notebook_html(fit: Fit) -> str:
    """A fit's summary and its overview picture. For a batch, the picture is the first item's."""
    index, (item, _) = next(iter(batch_items(fit).items()))
    fit_charts = FitCharts(item, None, find_recording(fit)[0])
    return render(
        "notebook.html",
        summary=repr(fit).strip("<>"),
        about=_describe_audio(item),
        index=index,
        findings=[*fit_charts.findings, *info_entry(fit, "remarks", list)],
        shapes={name: list(value.shape) for name, value in fit.factors.items()},
        kinds="" if index else join_words(kinds_of(fit)),
        picture=data_url("image/png", overview_png(fit_charts)),
    )


def write_index(
    path: PathLike, rows: Iterable[Mapping[str, Any]], title: str = "Separated recordings"
) -> None:
    """Write a page that lists many reports, the failures first.

    Each row has a `name` and a `status`, and may have `href` (its page's path, relative to this
    one), `error`, `cost` and `seconds`.
    """
    listed = sorted(rows, key=lambda row: row["status"] == "ok")
    failed = sum(row["status"] != "ok" for row in listed)
    write_page(path, "index.html", None, title=title, rows=listed, failed=failed)


def _title(fit: Fit, recording: PathLike | None) -> str:
    return fit.info.get("name") or Path(recording or "").name or type(fit.model).__name__


def _describe_audio(fit: Fit) -> str:
    """Such as "18 s of stereo audio, from 30 s into the recording"."""
    if not (fit.frames and fit.stft and fit.stft.sample_rate):
        return ""
    seconds = fit.info.get("seconds") or fit.frames * fit.stft.hop / fit.stft.sample_rate
    channels, start = fit.info.get("channels"), info_entry(fit, "item", dict).get("start")
    kind = {None: "", 1: "mono ", 2: "stereo "}.get(channels, f"{channels}-channel ")
    offset = f", from {format_duration(start)} into the recording" if start else ""
    return f"{format_duration(seconds)} of {kind}audio{offset}"


def _facts(fit: Fit) -> dict[str, str]:
    size = f"{count_of(fit.n_components, 'component')}, {count_of(fit.bins, 'bin')}"
    if not fit.frames:
        return {"size": size}
    return {
        "size": f"{size} × {count_of(fit.frames, 'frame')}, {fit.n_parameters:,} parameters",
        "cost": f"{format_number(float(fit.cost))} after {count_of(int(fit.n_iter), 'iteration')}",
    }


def _settings(fit: Fit) -> dict[str, dict[str, Any]]:
    stft = fit.stft.settings() if fit.stft else {}
    unused = ["f_min", "f_max"] if fit.stft and fit.stft.is_linear else []
    unused += [] if stft.get("window") == "chebyshev" else ["attenuation"]
    groups = {
        "route": {"name": route} if (route := fit.info.get("route")) else {},
        "model": {"name": fit.model.name} | fit.model.settings(),
        "stft": {key: value for key, value in stft.items() if key not in unused},
        "fit": options if isinstance(options := fit.info.get("fit"), dict) else {},
    }
    return {
        name: {key: value for key, value in group.items() if value is not None}
        for name, group in groups.items()
        if group
    }
