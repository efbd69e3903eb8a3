"""The report: one HTML file that needs nothing but the stems beside it."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from tfnmf import __version__
from tfnmf.audio import AudioFile
from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.files import atomic_path
from tfnmf.report import html_charts
from tfnmf.report.charts import Row
from tfnmf.report.components import Groups, info_entry
from tfnmf.report.contents import FitCharts, PathLike, batch_items, open_recording
from tfnmf.report.figures import overview_png
from tfnmf.report.previews import Preview, is_sum, preview_groups, preview_input
from tfnmf.report.tracks import kinds_of
from tfnmf.report.wording import count_of, format_duration, format_number, join_words

if TYPE_CHECKING:
    from jinja2 import Environment


def write_report(
    path: PathLike | Sequence[PathLike],
    fit: Fit,
    *,
    stems: Mapping[str, PathLike] | None = None,
    groups: Groups | None = None,
    audio: PathLike | None = None,
) -> None:
    """Write the page for a fit to `path`, or to each of several paths.

    Args:
        stems: name → an audio file that the page links to. Without them, it carries a short
            preview of each source or component.
        groups: the components in each stem.
        audio: the recording, by default `fit.info["source"]`. If that is gone, the page says so
            and shows the rest.
    """
    items = {index: item for index, (item, _) in batch_items(fit).items()}
    if (stems or audio) and (fit.cost.ndim or not fit.frames):
        kind = "a batch: pick one item, as in fit[0]" if fit.cost.ndim else "a dictionary"
        raise InputError(f"audio belongs to the fit of one recording, and this is {kind}")
    if audio is not None:
        open_recording(audio, fit)
    recording = None if fit.cost.ndim or not fit.frames else audio or fit.info.get("source")
    contents_by_item = {
        index: FitCharts(item, None, recording, stems, groups).page_contents()
        for index, item in items.items()
    }
    previews: list[Preview] = []
    strips, heard, input_plays = [], None, False
    if contents := contents_by_item.get(""):
        strips = [*contents.sources] or [*contents.components]
        if recording and strips and len(contents.spectrograms) == 2:
            with suppress(InputError):  # A window and hop may not be invertible.
                previews, heard = _embed_audio(
                    open_recording(recording, fit), items[""], strips, stems
                )
                input_plays = True

    notes = [fit.info["warning"]] if fit.info.get("warning") else []
    if len(items) < fit.cost.numel():
        notes.append(f"The first {len(items)} of {fit.cost.numel()} items are shown.")
    content = {
        "title": _title(fit, recording),
        "command": fit.info.get("command"),
        "settings": _settings(fit),
        "items": {index: (_describe_audio(item), _sizes(item)) for index, item in items.items()},
        "contents_by_item": contents_by_item,
        "remarks": info_entry(fit, "remarks", list),
        "heard": heard,
        "input_plays": input_plays,
        "notes": notes,
    }
    for target in [path] if isinstance(path, str | os.PathLike) else path:
        folder = os.path.dirname(os.path.abspath(target))
        links = {name: _link(os.path.relpath(file, folder)) for name, file in (stems or {}).items()}
        sounds = [part.url for part in previews] or [
            links.get(row.stem or "", "") for row in strips
        ]
        _write(target, "report.html", sounds=sounds, linked=bool(links), **content)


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
    fit_charts = FitCharts(item, None, None if index else item.info.get("source"))
    return _render(
        "notebook.html",
        summary=repr(fit).strip("<>"),
        about=_describe_audio(item),
        index=index,
        findings=[*fit_charts.findings, *info_entry(fit, "remarks", list)],
        shapes={name: list(value.shape) for name, value in fit.factors.items()},
        kinds="" if index else join_words(kinds_of(fit)),
        picture=html_charts.data_url("image/png", overview_png(fit_charts)),
    )


def write_index(path: PathLike, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a page that lists many reports, the failures first.

    Each row has a `name` and a `status`, and may have `href` (its page's path, relative to this
    one), `error`, `cost` and `seconds`.
    """
    listed = sorted(rows, key=lambda row: row["status"] == "ok")
    failed = sum(row["status"] != "ok" for row in listed)
    _write(path, "index.html", title="Separated recordings", rows=listed, failed=failed)


def _link(relative: PathLike) -> str:
    return quote(os.fsencode(Path(relative).as_posix()))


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


def _sizes(fit: Fit) -> dict[str, str]:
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


@cache
def _environment() -> "Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tfnmf.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(html_charts=html_charts, version=__version__)
    environment.filters.update(link=_link, duration=format_duration, number=format_number)
    environment.tests.update(known=math.isfinite)
    return environment


def _render(template: str, **content: Any) -> str:
    return _environment().get_template(template).render(content)


def _write(path: PathLike, template: str, **content: Any) -> None:
    text = _render(template, **content)
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
