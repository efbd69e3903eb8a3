"""The corpus commands, from Python."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from tfnmf.audio import STFT
from tfnmf.corpus.driver import Logistics, run_job
from tfnmf.corpus.jobs.base import Job
from tfnmf.corpus.jobs.decompose import Decompose
from tfnmf.corpus.jobs.evaluate import Evaluate
from tfnmf.corpus.jobs.evaluate_notes import EvaluateNotes
from tfnmf.corpus.jobs.learn import Learn
from tfnmf.corpus.jobs.separate import Separate
from tfnmf.corpus.jobs.transcribe import NoteRequest, Transcribe
from tfnmf.corpus.results import Summary
from tfnmf.engine import Fit, Model
from tfnmf.inputs import Inputs, PathLike, absolute
from tfnmf.runners.base import Runner
from tfnmf.runners.local import LocalRunner
from tfnmf.separation import Separator
from tfnmf.separation.examples import load_dictionaries
from tfnmf.separation.request import Request


def decompose(
    inputs: Inputs,
    output: PathLike,
    model: Model | None = None,
    *,
    stft: STFT | None = None,
    dictionary: Fit | PathLike | None = None,
    free: int = 0,
    root: PathLike | None = None,
    join: bool = False,
    start: float | str | None = None,
    duration: float | None = None,
    channels: Sequence[int] | None = None,
    runner: Runner | None = None,
    shard: tuple[int, int] = Logistics.shard,
    overwrite: bool = False,
    progress: bool = False,
    **fit_options: Any,
) -> Summary:
    """Write each input's factors to `output`, with index.csv. Finished files are skipped.

    Args:
        inputs: one or several files, folders, globs, lists of recordings or archives.
        model, stft: by default the output folder's, the dictionary's, or else those of the
            command line. Files are resampled if the STFT has a `sample_rate`.
        dictionary: a fit, factor file or recording whose spectra are held fixed, beside `free`
            learned ones.
        root: where the relative paths in a list start.
        join: the files, or those in each row of a list, are the channels of one recording.
        channels: which channels of each recording to use, counted from 0.
        start, duration: the seconds of each recording to use. A `start` that is a word is the
            fit's, as in `Model.fit`.
        runner: a `LocalRunner` (the default) or a `RayRunner`.
        shard: (index, count), to do one share of the files.
        overwrite: replace results that were made with other settings.
        progress: report on standard error.
        fit_options: n_iter, tol, seed, restarts, updates and compile, as in `Model.fit`.
    """
    given: Any = {} if dictionary is None else {"given": dictionary}
    known = Separator(dictionaries=given, free=free)
    span = {"root": root, "join": join, "channels": channels, **_span(start, duration, fit_options)}
    job = Decompose(Request.of(model, stft, known, fit_options), inputs, absolute(output), **span)
    return _run(job, runner, shard, overwrite, progress)


def separate(
    inputs: Inputs,
    output: PathLike,
    model: Model | None = None,
    *,
    stft: STFT | None = None,
    stems: Separator | None = None,
    report: bool | None = None,
    format: str | None = None,
    root: PathLike | None = None,
    join: bool = False,
    start: float | str | None = None,
    duration: float | None = None,
    channels: Sequence[int] | None = None,
    runner: Runner | None = None,
    shard: tuple[int, int] = Logistics.shard,
    overwrite: bool = False,
    progress: bool = False,
    **fit_options: Any,
) -> Summary:
    """`decompose`, and also a folder for each input with its stems and its page.

    `stems` is a `tfnmf.separation.Separator`; by default each component is a stem.
    `report=False` leaves the pages out. `format` is as on the command line, such as "flac".
    """
    span = {"root": root, "join": join, "channels": channels, **_span(start, duration, fit_options)}
    request = Request.of(model, stft, stems, fit_options)
    job = Separate(request, inputs, absolute(output), report=report, format=format, **span)
    return _run(job, runner, shard, overwrite, progress)


def transcribe(
    inputs: Inputs,
    output: PathLike,
    *,
    instrument: str | None = None,
    threshold: float | None = None,
    dictionary: PathLike | None = None,
    evaluate: bool = False,
    report: bool | None = None,
    root: PathLike | None = None,
    join: bool = False,
    channels: Sequence[int] | None = None,
    start: float = 0.0,
    duration: float | None = None,
    runner: Runner | None = None,
    shard: tuple[int, int] = Logistics.shard,
    overwrite: bool = False,
    progress: bool = False,
) -> Summary:
    """Write a folder for each input with notes.mid, notes.csv and its page, and index.csv.

    Args:
        instrument, threshold, dictionary: as in `tfnmf.transcribe`.
        evaluate: also score the notes against NAME.mid or NAME.csv beside each recording, as
            `tfnmf evaluate transcribe=true` does.
        report: whether to write pages; by default they are, unless `evaluate`.

    The other arguments are those of `decompose`. A row's `factors` names its MIDI file.
    """
    request = NoteRequest.of_notes(instrument, threshold, dictionary)
    span = {"root": root, "join": join, "channels": channels, **_span(start, duration, {})}
    kind = EvaluateNotes if evaluate else Transcribe
    job = kind(request, inputs, absolute(output), report=report, **span)
    return _run(job, runner, shard, overwrite, progress)


def evaluate(
    dataset: Inputs,
    output: PathLike,
    model: Model | None = None,
    *,
    stft: STFT | None = None,
    stems: Separator | None = None,
    score: bool | str = False,
    grouping: str = Evaluate.grouping,
    measures: Sequence[str] = Evaluate.measures,
    channels: Sequence[int] | None = None,
    start: float | str | None = None,
    duration: float | None = None,
    runner: Runner | None = None,
    shard: tuple[int, int] = Logistics.shard,
    overwrite: bool = False,
    progress: bool = False,
    **fit_options: Any,
) -> Summary:
    """Separate each track of a dataset and score its stems. Finished tracks are skipped.

    It writes scores.csv, summary.csv and tracks.csv to `output`, and returns a row a track.

    Args:
        stems: a `tfnmf.separation.Separator`; by default as many blind sources as a track has.
        score: True to separate each track by its own `score.*` file, or that file's name.
        grouping: "own" (without the true stems), "oracle" (by them), or "both".
        measures: as for `evaluate.measures` on the command line.

    The other arguments are those of `decompose`.
    """
    asked: dict[str, Any] = {"score": score, "grouping": grouping, "measures": measures}
    asked |= {"channels": channels, **_span(start, duration, fit_options)}
    job = Evaluate(Request.of(model, stft, stems, fit_options), dataset, absolute(output), **asked)
    return _run(job, runner, shard, overwrite, progress)


def learn(
    inputs: Inputs,
    model: Model | None = None,
    *,
    stft: STFT | None = None,
    passes: int | None = None,
    batch_frames: int = Learn.batch_frames,
    seed: int | None = None,
    root: PathLike | None = None,
    start: float = 0.0,
    duration: float | None = None,
    channels: Sequence[int] | None = None,
    join: bool = False,
    checkpoint: PathLike | None = None,
    device: str = Learn.device,
    progress: bool = False,
) -> Fit:
    """One dictionary for all inputs, as a fit of no frames. A bad file is left out with a warning.

    `passes` over the corpus are made in mini-batches of `batch_frames`. By default there are
    as many as the dictionary needs to settle, and for a large corpus one; a small one is fitted
    whole. With a `checkpoint` folder, the same call continues a run that was cut short.
    """
    request = Request.of(model, stft, None, {"seed": seed})
    span: Any = {"start": start, "duration": duration, "channels": channels, "join": join}
    job = Learn(request, inputs, passes, batch_frames, device, root, checkpoint=checkpoint, **span)
    dictionary, summary = job.run(progress)
    for row in summary.rows:
        if row.error or row.warning:
            warnings.warn(row.warning or f"{row.key} was left out: {row.error}", stacklevel=2)
    return dictionary


def _span(start: Any, duration: Any, fit_options: dict[str, Any]) -> dict[str, Any]:
    if isinstance(start, str):
        fit_options["start"], start = start, None
    return {"start": start or 0.0, "duration": duration}


def _run(
    job: Job, runner: Runner | None, shard: tuple[int, int], overwrite: bool, progress: bool
) -> Summary:
    how = Logistics(runner or LocalRunner(), shard, overwrite, progress)
    job = replace(job, request=load_dictionaries(job.request))
    return run_job(job.with_folder_settings(overwrite), how)
