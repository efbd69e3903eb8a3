"""Filling the HTML templates, and writing the result."""

import math
import os
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from tfnmf.files import atomic_path
from tfnmf.inputs import PathLike
from tfnmf.report import html_charts
from tfnmf.report.wording import format_duration, format_number
from tfnmf.version import __version__

if TYPE_CHECKING:
    from jinja2 import Environment


def render(template: str, **content: Any) -> str:
    return _environment().get_template(template).render(content)


def write_page(path: PathLike, template: str, index: PathLike | None, **content: Any) -> None:
    """`index` is the list of recordings that the page links back to, unless it is the page."""
    listed = index is not None and os.path.abspath(index) != os.path.abspath(path)
    text = render(template, back=link_from(path, index) if index and listed else "", **content)
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def link_from(page: PathLike, file: PathLike) -> str:
    """A relative URL, so that the two can be moved together."""
    return _url(os.path.relpath(file, os.path.dirname(os.path.abspath(page))))


def _url(relative: PathLike) -> str:
    return quote(os.fsencode(Path(relative).as_posix()))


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
    environment.filters.update(url=_url, duration=format_duration, number=format_number)
    environment.tests.update(known=math.isfinite)
    return environment
