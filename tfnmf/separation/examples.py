"""From the files that stand for dictionaries to fits. A recording is learned on the spot."""

import hashlib
import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio import STFT, AudioFile
from tfnmf.audio.blocks import stream_spectrogram
from tfnmf.engine import Fit, Model
from tfnmf.engine.equations import auto_sizes
from tfnmf.engine.online import without_frames
from tfnmf.errors import InputError
from tfnmf.files import digest
from tfnmf.models import NMF, load
from tfnmf.models.transposed import quarter_tone_bands
from tfnmf.separation.plan import Plan, resolve
from tfnmf.separation.request import Request
from tfnmf.separation.routes.base import LONG_WINDOW
from tfnmf.separation.transposition import EXAMPLE, is_pitched, suits, traits
from tfnmf.task import Defaults, Task

_TEMPLATES = 32
# Transposing is dear, and higher rates separate music no better. Noises keep their own rate.
_PITCHED_RATE = 22_050
_BAND_STEPS, _BIN_STEPS = 30, 2
_START_BLUR = 0.3
# Of a long example, runs of frames are taken at even distances.
_MOST_FRAMES, _RUN_FRAMES = 4096, 32


class _Learning(Task):
    def defaults(self) -> Defaults:
        # Beside β = 1, this counts quiet partials more, and gains 0.8 dB on chamber music.
        return Defaults(components=_TEMPLATES, settings={"beta": 0.5}, stft=LONG_WINDOW)


def is_factor_file(path: str | os.PathLike[str]) -> bool:
    """By its name, or by how safetensors begin: a length of 8 bytes, and then JSON."""
    if Path(path).suffix == ".safetensors":
        return True
    if not Path(path).is_file():
        return False
    with open(path, "rb") as file:
        return file.read(9)[4:] == b"\0\0\0\0{"


def load_dictionaries(request: Request) -> Request:
    """The request with a `Fit` in place of each dictionary's path.

    Recordings take the model and the spectrogram of a dictionary beside them, or else the
    request's. Their `model.rank` counts the templates of each.
    """
    given = dict(request.stems.get("dictionaries", {}))
    paths = {name: x for name, x in given.items() if isinstance(x, str | os.PathLike)}
    if not paths:
        return request
    for path in paths.values():
        if os.path.isdir(path):
            raise InputError(f"{path} is a folder; `tfnmf learn` makes a dictionary of its files")
        if not os.path.exists(path):
            raise InputError(f"{path}: no such factor file or recording")
    given |= {name: load(path) for name, path in paths.items() if is_factor_file(path)}
    files = {name: AudioFile(x) for name, x in paths.items() if not isinstance(given[name], Fit)}
    if files:
        beside = next((fit for fit in given.values() if isinstance(fit, Fit)), None)
        given |= _learn_examples(files, _plan(request, beside))
        if isinstance(request.model, Mapping) and not beside:
            request = replace(
                request, model={k: v for k, v in request.model.items() if k != "rank"}
            )
    return replace(request, stems={**request.stems, "dictionaries": given})


def _plan(request: Request, beside: Fit | None) -> Plan:
    own = Request(request.model, request.stft, request.fit, task=_Learning())
    if beside:
        model = NMF(_TEMPLATES, beta=beside.model.beta) if suits(beside.model) else beside.model
        own = replace(own, model=model, stft=beside.stft or request.stft)
    plan = resolve(own)
    if auto_sizes(plan.model):
        raise InputError("learning a dictionary needs a fixed size: replace 'auto' by a number")
    return plan


def _learn_examples(files: Mapping[str, AudioFile], plan: Plan) -> dict[str, Fit]:
    """All at one rate, which is no higher than any of theirs."""
    rate = min(file.sample_rate for file in files.values())
    stft, whole = plan.stft_at(min(rate, _PITCHED_RATE)), plan.stft_at(rate)
    frames = [_frames(file, stft) for file in files.values()]
    if stft != whole and not any(V.any() and is_pitched(V, stft) for V in frames):
        stft, frames = whole, [_frames(file, whole) for file in files.values()]
    return {
        name: _learn(file, V, plan.model, stft, plan.options.seed)
        for (name, file), V in zip(files.items(), frames, strict=True)
    }


def _learn(file: AudioFile, V: Tensor, model: Model, stft: STFT, seed: int) -> Fit:
    if file.warning:
        warnings.warn(file.warning, stacklevel=2)
    if not V.max().isfinite():
        raise InputError(f"{file.path}: its samples are too large for audio")
    if not V.any():
        raise InputError(f"{file.path} is silent, so there is nothing to learn from it")
    if suits(model, stft):
        fit = replace(_fit_from_frames(V, model.n_components, stft, seed), model=model)
    else:
        fit = model.fit(V, seed=seed, stft=stft)
    samples = hashlib.sha256()
    for block in file.blocks():
        samples.update(block.T.contiguous().numpy().tobytes())
    name = digest({"samples": samples.hexdigest(), "size": model.n_components, "seed": seed})
    return replace(without_frames(fit), extras=traits(V, fit), info={EXAMPLE: name})


def _frames(file: AudioFile, stft: STFT) -> Tensor:
    assert stft.sample_rate
    total = stft.frames(file.samples * stft.sample_rate // file.sample_rate)
    stride, first, kept = math.ceil(total / _MOST_FRAMES), 0, []
    for piece in stream_spectrogram(file.blocks(stft.sample_rate), stft):
        runs = torch.arange(first, first := first + piece.shape[1], device="cpu") // _RUN_FRAMES
        kept.append(piece.T if stride == 1 else piece.T[runs % stride == 0])
    return torch.cat(kept).T


def _fit_from_frames(V: Tensor, rank: int, stft: STFT, seed: int) -> Fit:
    """KL NMF whose templates start as frames, spread evenly over the example's energy.

    They stay whole notes, which transpose well. The usual start finds parts of notes, and
    separates 1 dB worse.
    """
    model, bands, levels = NMF(rank), quarter_tone_bands(len(V), 1), V.sum(0).double()
    places = (torch.arange(rank, device="cpu") + 0.5) / rank * levels.sum()
    frames = V[:, torch.searchsorted(levels.cumsum(0), places)]
    noise = torch.from_numpy(np.random.default_rng(seed).random(frames.shape, np.float32))
    mean = V.mean(1, keepdim=True)
    start = frames / frames.sum(0) + _START_BLUR * noise * mean / mean.sum()
    coarse = model.fit(
        bands.pool(V.T, 1).T,
        init={"templates": bands.pool(start, 0)},
        n_iter=_BAND_STEPS,
        tol=0,
        compile=False,
    )
    return model.fit(
        V,
        init={"templates": bands.widen(coarse.factors["templates"], 0)},
        fixed={"activations": coarse.factors["activations"]},
        n_iter=_BIN_STEPS,
        tol=0,
        updates="plain",
        compile=False,
        stft=stft,
    )
