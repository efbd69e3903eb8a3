"""`tfnmf report FACTORS [RECORDING] output=FILE`: the page, or the table of tracks."""

import os
from dataclasses import replace
from pathlib import Path

from tfnmf.cli.call import Call, Outcome
from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.files import make_folder
from tfnmf.inputs import FACTORS_SUFFIX
from tfnmf.models import load
from tfnmf.models.source_filter_result import SourceFilterFit
from tfnmf.report import write_report
from tfnmf.report.tracks import holds_tracks, write_tracks

_PAGE_SUFFIXES = (".html", ".htm")
_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def run(call: Call) -> Outcome:
    if len(call.inputs) > 2 or any(item.endswith(FACTORS_SUFFIX) for item in call.inputs[1:]):
        raise InputError(
            "report takes one factor file, and after it at most the recording that was fitted"
        )
    factors, recording = Path(call.inputs[0]), next(iter(call.inputs[1:]), None)
    if not factors.is_file() and os.path.isfile(f"{factors}{FACTORS_SUFFIX}"):
        raise InputError(f"{factors} is no factor file; did you mean {factors}{FACTORS_SUFFIX}?")
    if factors.is_dir():
        example = next(factors.rglob(f"*{FACTORS_SUFFIX}"), None)
        hint = f", such as {example}" if example else ", and it holds none"
        raise InputError(f"{factors} is a folder; report takes one factor file{hint}")
    if call.output.suffix.lower() == ".csv":
        return _write_table(call, factors)
    if "tracks" in call.settings:
        raise InputError("tracks= chooses a table's columns; give an output that ends in .csv")
    if "table" in call.settings:
        raise InputError("table= chooses a table; give an output that ends in .csv")
    page = call.output / "report.html" if call.output.is_dir() else call.output
    if page.exists() and page.suffix.lower() not in _PAGE_SUFFIXES:
        raise InputError(f"{page} exists and is not a page; choose an output that ends in .html")
    if page.suffix.lower() in _PICTURE_SUFFIXES:
        raise InputError("a report is an .html page; for pictures, use tfnmf.plot in Python")
    fit = load(factors)
    fit = replace(fit, info={"name": factors.name.removesuffix(FACTORS_SUFFIX)} | fit.info)
    make_folder(page.parent)
    stems = _stored_stems(factors, fit)
    write_report(page, fit, stems=stems, groups=fit.info.get("groups"), audio=recording)

    source = fit.info.get("source")
    if source and fit.frames and not recording and not os.path.isfile(source):
        call.say(f"{source} is gone. If it has moved, give its new path after the factor file.")
    call.say(f"Wrote {page}")
    return Outcome()


def _write_table(call: Call, factors: Path) -> Outcome:
    if call.output.exists() and not holds_tracks(call.output):
        raise InputError(
            f"{call.output} exists and is not a table of tracks; choose another output"
        )
    fit, kinds = load(factors), call.settings.get("tracks") or []
    if (other := call.settings.get("table")) is None:
        table = fit.tracks(*(kinds if isinstance(kinds, list) else [kinds]))
    elif kinds or not isinstance(fit, SourceFilterFit):
        raise InputError("table= is for the source-filter models, and does not go with tracks=")
    else:
        table = fit.table(other)
    make_folder(call.output.parent)
    write_tracks(call.output, table)
    call.say(f"Wrote {call.output}")
    return Outcome()


def _stored_stems(factors: Path, fit: Fit) -> dict[str, Path]:
    """What `separate` wrote beside this factor file, if all of it is still there."""
    folder = factors.with_name(factors.name.removesuffix(FACTORS_SUFFIX))
    paths = [folder / os.path.basename(name) for name in fit.info.get("stems") or ()]
    return {path.stem: path for path in paths} if all(map(os.path.isfile, paths)) else {}
