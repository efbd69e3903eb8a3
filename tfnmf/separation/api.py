"""The whole way from audio in memory to its stems."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio import STFT
from tfnmf.audio.waveforms import check_waveform
from tfnmf.engine import Fit, Model
from tfnmf.engine.precision import full_precision
from tfnmf.engine.settings import whole_number
from tfnmf.errors import InputError
from tfnmf.separation.examples import load_dictionaries
from tfnmf.separation.plan import resolve
from tfnmf.separation.request import Request
from tfnmf.separation.separator import OPTIONS, Separator
from tfnmf.separation.stems import stems_of
from tfnmf.task import Recording


def separate(
    audio: Tensor | np.ndarray,
    sample_rate: int,
    sources: int | str | Sequence[str] | None = None,
    *,
    dictionaries: Mapping[str, Fit | str | os.PathLike[str]] | None = None,
    score: Iterable[Any] | str | os.PathLike[str] | None = None,
    free: int | str | None = None,
    model: Model | None = None,
    stft: STFT | None = None,
    misi: int = Separator.misi,
    exponent: float = Separator.exponent,
    n_iter: int | None = None,
    tol: float | str | None = None,
    seed: int | None = None,
    restarts: int | None = None,
    align: bool | str | None = None,
    spatial: bool = False,
    **fit_options: Any,
) -> Tensor:
    """Split a recording into stems [stems, channels, samples] that sum to it.

    Args:
        audio: tensor or array [channels, samples]. For [samples], the result is [stems, samples].
        sources: how many sources to find blindly, loudest first; "lead" (or "vocals"), for the
            lead and the accompaniment; "harmonic_percussive", for those two; "band", for vocals,
            drums, bass and other; or a list of some of those four, for them and the rest.
            With no sources, dictionaries or score, each component is a stem.
        dictionaries: name → a recording, a factor file or a fit of that source alone; a stem
            each, in order. One recording alone gives its stem and the rest.
        score: a file or rows of (pitch, start, end[, source]); a stem for each source, or else
            each pitch, in order of appearance.
        free: components to learn beside the dictionaries or the score. They make a last stem.
        model, stft: by default the dictionaries', or else those that suit the stems.
        misi: iterations of phase estimation. 0 keeps the mixture's phase.
        exponent: of the masks, C^exponent / Σ C^exponent.
        align: whether to move the score's notes to where they are played; by default "auto".
        spatial: tell the sources apart by how they reach the channels.
        n_iter, tol, seed, restarts, fit_options: as in `Model.fit`, or any other of `Separator`.

    What is left unset gets the value that `tfnmf separate` gives it.
    """
    waveform = check_waveform(audio)
    rate = whole_number("sample_rate", sample_rate, 1)
    if dictionaries is not None and not isinstance(dictionaries, Mapping):
        raise InputError("dictionaries must map names to fits, as in {'flute': fit}")
    fits: Any = dictionaries or {}
    notes: Any = score
    options = {name: fit_options.pop(name) for name in OPTIONS.keys() & fit_options.keys()}
    options |= {"align": align, "spatial": spatial}
    stems = Separator(sources, fits, notes, free, misi, exponent, **options)
    fit_options |= {"n_iter": n_iter, "tol": tol, "seed": seed, "restarts": restarts}
    plan = resolve(load_dictionaries(Request.of(model, stft, stems, fit_options)))
    plan.route.check(plan.model, plan.stft_at(rate))

    recording = Recording.of(torch.atleast_2d(waveform), rate)
    with full_precision(waveform.device):
        fit, analysis = plan.fit_alone(recording)
        result = stems_of(fit, recording, analysis)
        del analysis
        for warning in result.split.warnings:
            warnings.warn(warning, stacklevel=2)
        found = result.audio()
    return found if waveform.ndim == 2 else found[:, 0]
