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
from tfnmf.report.facts import describe_audio, facts_of, settings_of
from tfnmf.report.figures import overview_png
from tfnmf.report.html_charts import data_url
from tfnmf.report.previews import Preview, is_sum, preview_groups, preview_input
from tfnmf.report.rendering import link_from, render, write_page
from tfnmf.report.wording import join_words

MOST_LISTED = 5000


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

    warnings = [*_warning_lines(fit), *filter(None, [problem])]
    if len(items) < fit.cost.numel():
        warnings.append(f"The first {len(items)} of {fit.cost.numel()} items are shown.")
    content = {
        "title": _title(fit, audio or fit.info.get("source")),
        "command": fit.info.get("command"),
        "settings": settings_of(fit),
        "items": {label: (describe_audio(item), facts_of(item)) for label, item in items.items()},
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
        about=describe_audio(item),
        index=index,
        findings=[*fit_charts.findings, *info_entry(fit, "remarks", list)],
        shapes={name: list(value.shape) for name, value in fit.factors.items()},
        kinds="" if index else join_words(fit.track_kinds),
        picture=data_url("image/png", overview_png(fit_charts)),
    )


def write_index(
    path: PathLike, rows: Iterable[Mapping[str, Any]], title: str = "Separated recordings"
) -> None:
    """Write a page that lists many reports, the failures first. Past 5,000 it only counts them.

    Each row has a `name` and a `status`, and may have `href` (its page's path, relative to this
    one), `error`, `cost` and `seconds`.
    """
    kept: dict[str, list[Mapping[str, Any]]] = {"failed": [], "ok": []}
    counts = dict.fromkeys(kept, 0)
    for row in rows:
        status = "ok" if row["status"] == "ok" else "failed"
        counts[status] += 1
        if counts[status] <= MOST_LISTED:
            kept[status].append(row)
    listed = (kept["failed"] + kept["ok"])[:MOST_LISTED]
    write_page(path, "index.html", None, title=title, rows=listed, **counts)


def _warning_lines(fit: Fit) -> list[str]:
    """The page's title names the recording, so they need not begin with its path."""
    lines = str(fit.info.get("warning") or "").splitlines()
    return [line.removeprefix(f"{fit.info.get('source')}: ") for line in lines]


def _title(fit: Fit, recording: PathLike | None) -> str:
    return fit.info.get("name") or Path(recording or "").name or type(fit.model).__name__
