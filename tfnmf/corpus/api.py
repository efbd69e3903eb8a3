"""The corpus commands, from Python."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tfnmf.audio import STFT
from tfnmf.corpus.job import Job
from tfnmf.corpus.learning import learn_dictionary
from tfnmf.corpus.recipe import Recipe
from tfnmf.corpus.results import Summary
from tfnmf.corpus.run import run_job
from tfnmf.corpus.runners import LocalRunner, Runner
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.inputs.finding import Inputs, PathLike
from tfnmf.inputs.manifests import absolute
from tfnmf.models import NMF, load
from tfnmf.separation import Separator
from tfnmf.separation.routes.dictionaries import check_use


def decompose(
    inputs: Inputs,
    output: PathLike,
    model: Model | None = None,
    *,
    stft: STFT | None = None,
    dictionary: Fit | PathLike | None = None,
    free: int = 0,
    runner: Runner | None = None,
    shard: tuple[int, int] = (0, 1),
    overwrite: bool = False,
    progress: bool = False,
    **fit_options: Any,
) -> Summary:
    """Write each input's factors to `output`, with index.csv. Finished files are skipped.

    Args:
        inputs: one or several files, folders, globs or manifests.
        model, stft: by default the dictionary's, or else those of the command line. Files are
            resampled if the STFT has a `sample_rate`.
        dictionary: a fit or factor file whose spectra are held fixed, beside `free` learned ones.
        runner: a `LocalRunner` (the default) or a `RayRunner`.
        shard: (index, count), to do one share of the files.
        overwrite: replace results that were made with other settings.
        progress: report on standard error.
        fit_options: n_iter, tol, seed, restarts, start and updates, as in `Model.fit`.
    """
    if isinstance(dictionary, str | os.PathLike):
        dictionary = load(dictionary)
    known = Separator(dictionaries={} if dictionary is None else {"given": dictionary}, free=free)
    job = Job(_recipe(model, stft, known, fit_options), absolute(output))
    runner = runner or LocalRunner()
    return run_job(job, inputs, runner, shard=shard, overwrite=overwrite, progress=progress)


def separate(
    inputs: Inputs,
    output: PathLike,
    model: Model | None = None,
    *,
    stft: STFT | None = None,
    stems: Separator | None = None,
    report: bool = True,
    runner: Runner | None = None,
    shard: tuple[int, int] = (0, 1),
    overwrite: bool = False,
    progress: bool = False,
    **fit_options: Any,
) -> Summary:
    """`decompose`, and also a folder for each input with its stems and (if `report`) its page.

    `stems` is a `tfnmf.separation.Separator`; by default each component is a stem.
    """
    stems = stems or Separator()
    job = Job(_recipe(model, stft, stems, fit_options), absolute(output), stems, report)
    runner = runner or LocalRunner()
    return run_job(job, inputs, runner, shard=shard, overwrite=overwrite, progress=progress)


def learn(
    inputs: Inputs,
    model: Model | None = None,
    *,
    stft: STFT | None = None,
    passes: int | None = None,
    batch_frames: int = 2048,
    seed: int = 0,
    device: str = "auto",
    progress: bool = False,
) -> Fit:
    """One dictionary for all inputs, as a fit of no frames. A bad file is left out with a warning.

    `passes` over the corpus are made in mini-batches of `batch_frames`. By default there are
    as many as the dictionary needs to settle, and for a large corpus one.
    """
    recipe = _recipe(model, stft, Separator(), {"seed": seed})
    dictionary, summary = learn_dictionary(
        inputs, recipe, passes=passes, batch_frames=batch_frames, device=device, progress=progress
    )
    for row in summary.rows:
        if row.error or row.warning:
            warnings.warn(row.warning or f"{row.path} was left out: {row.error}", stacklevel=2)
    return dictionary


def _recipe(
    model: Model | None, stft: STFT | None, stems: Separator, fit_options: Mapping[str, Any]
) -> Recipe:
    if not isinstance(model, Model | None) or not isinstance(stft, STFT | None):
        raise InputError("model must be a model such as tfnmf.NMF(16), and stft a tfnmf.STFT")
    first, suited = next(iter(stems.dictionaries.values()), None), stems.defaults()
    model = model or (first.model if first else NMF(suited.get("rank", NMF.rank)))
    window_ms = None
    if first is not None:
        if (stft := stft or first.stft) is None:
            raise InputError("the dictionary does not say which STFT it was learned from; pass one")
        check_use(stems.dictionaries, model, stft)
        stft = replace(stft, sample_rate=stft.sample_rate or (first.stft or stft).sample_rate)
    elif stft is None:
        stft = STFT(**model.usual_spectrogram())
        window_ms = model.usual_window_ms or suited.get("window_ms")
    hop_ms = window_ms and window_ms / 4
    return Recipe(model, stft, window_ms, hop_ms, fit_options, stems.dictionaries, stems.free)
