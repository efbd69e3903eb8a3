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
from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.files import atomic_path
from tfnmf.report import markup
from tfnmf.report.charts import component_name, number
from tfnmf.report.previews import Preview, preview_components, preview_input
from tfnmf.report.sheets import MAX_ROWS, Groups, PathLike, draw, items_of, open_recording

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
            preview of each component.
        groups: the components in each stem. Stems of one component each play in that
            component's row; any others get rows of their own, as sources.
        audio: the recording, by default `fit.info["source"]`. If that is gone, the page says so
            and shows the rest.
    """
    items = {index: item for index, (item, _) in items_of(fit).items()}
    if (stems or audio) and (fit.cost.ndim or not fit.frames):
        kind = "a batch: pick one item, as in fit[0]" if fit.cost.ndim else "a dictionary"
        raise InputError(f"audio belongs to the fit of one recording, and this is {kind}")
    if audio is not None:
        open_recording(audio, fit)
    recording = None if fit.cost.ndim or not fit.frames else audio or fit.info.get("source")
    sheets = {index: draw(item, None, recording, stems, groups) for index, item in items.items()}

    previews: dict[str, Preview] = {}
    heard = None
    if recording and len(sheets[""].spectrograms) == 2:
        with suppress(InputError):  # A window and hop may not be invertible.
            file = open_recording(recording, fit)
            heard = preview_input(file)
            if not stems and fit.n_components <= MAX_ROWS:
                parts = preview_components(file, items[""])
                previews = {component_name(n): part for n, part in enumerate(parts)}

    notes = [fit.info["warning"]] if fit.info.get("warning") else []
    if len(items) < fit.cost.numel():
        notes.append(f"The first {len(items)} of {fit.cost.numel()} items are shown.")
    content = {
        "title": fit.info.get("name") or Path(recording or "").name or type(fit.model).__name__,
        "command": fit.info.get("command"),
        "settings": _settings(fit),
        "facts": {index: _facts(item) for index, item in items.items()},
        "sheets": sheets,
        "heard": heard,
        "previews": previews,
        "notes": notes,
    }
    for target in [path] if isinstance(path, str | os.PathLike) else path:
        folder = os.path.dirname(os.path.abspath(target))
        links = {name: _link(os.path.relpath(file, folder)) for name, file in (stems or {}).items()}
        _write(target, "report.html", links=links, **content)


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


def _facts(fit: Fit) -> list[tuple[str, str]]:
    stft = fit.stft
    count = fit.n_components
    facts = [(type(fit.model).__name__, "model"), (f"{count}", "component" + "s" * (count > 1))]
    if not fit.frames:
        return [*facts, (f"{fit.bins:,}", "bins in this dictionary")]
    if stft and stft.sample_rate:
        seconds = fit.info.get("seconds") or fit.frames * stft.hop / stft.sample_rate
        facts.append((_duration(seconds), "of audio"))
    return [
        *facts,
        (f"{fit.bins:,} × {fit.frames:,}", "bins × frames"),
        (f"{fit.n_parameters:,}", "parameters"),
        (number(float(fit.cost)), f"cost after {int(fit.n_iter)} iterations"),
    ]


def _duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes else f"{seconds:.3g} s"


def _settings(fit: Fit) -> dict[str, dict[str, Any]]:
    stft = fit.stft.settings() if fit.stft else {}
    unused = [] if stft.get("bins_per_octave") else ["f_min", "f_max"]
    unused += [] if stft.get("window") == "chebyshev" else ["attenuation"]
    groups = {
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
    environment.globals.update(markup=markup, version=__version__)
    environment.filters.update(link=_link, duration=_duration, number=number)
    environment.tests.update(known=math.isfinite)
    return environment


def _write(path: PathLike, template: str, **content: Any) -> None:
    text = _environment().get_template(template).render(content)
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
