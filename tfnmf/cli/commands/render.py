"""tfnmf render FACTORS [RECORDING] output=DIR"""

import os
import warnings
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from tfnmf.audio import AudioFile
from tfnmf.audio.encoding import check_format
from tfnmf.cli.call import Call, Outcome
from tfnmf.corpus.stem_files import file_names, write_stems, write_texts
from tfnmf.engine import Fit, read_info
from tfnmf.errors import InputError
from tfnmf.files import make_folder
from tfnmf.inputs import FACTORS_SUFFIX
from tfnmf.inputs.fitted import open_fitted
from tfnmf.models import load
from tfnmf.runners.spill import Spill
from tfnmf.separation.editing import stream_edited
from tfnmf.separation.routes import route_of
from tfnmf.separation.separator import OPTIONS
from tfnmf.separation.split import Split
from tfnmf.separation.stems import stems_of
from tfnmf.task import Recording

_LONG_SECONDS, _BUDGET = 600, 10**9


def run(call: Call) -> Outcome:
    path, output = call.inputs[0], call.output.absolute()
    if not os.path.isfile(path) or read_info(path).get("seconds", 0) < _LONG_SECONDS:
        return _render(call)
    with Spill(next(x for x in (output, *output.parents) if x.is_dir()), _BUDGET).active():
        return _render(call)


def _render(call: Call) -> Outcome:
    path, *moved = call.inputs
    if not os.path.isfile(path) and os.path.isfile(path + FACTORS_SUFFIX):
        raise InputError(f"{path} is no factor file; did you mean {path}{FACTORS_SUFFIX}?")
    if len(moved) > 1 or os.path.isdir(path) or any(x.endswith(FACTORS_SUFFIX) for x in moved):
        raise InputError(
            f"render takes one factor file, such as out/song.flac{FACTORS_SUFFIX}, and after it "
            "at most the recording that was fitted"
        )
    fit = _with_options(_renderable(path), call)
    source = fit.info.get("source")
    if source and not moved and not os.path.exists(source):
        raise InputError(f"{source} is gone. If it has moved, give its path after the factor file")
    file = open_fitted(fit.info, fit.stft, fit.frames, *moved)
    check_format(format := call.settings.get("format", "wav"), file.channels)
    assert fit.stft
    if not fit.stft.sample_rate:
        fit = replace(fit, stft=replace(fit.stft, sample_rate=file.sample_rate))
    split, blocks = _audio_of(fit, file, call)
    files = file_names(split.names, format)
    for target in filter(os.path.exists, (call.output / name for name in (*files, *split.files))):
        if os.path.samefile(target, moved[0] if moved else fit.info["source"]):
            raise InputError(f"a stem would replace the recording {target}; choose another output")
        if not call.overwrite:
            raise InputError(f"{target} exists; choose another output, or add overwrite=true")
    make_folder(call.output)
    write_texts(call.output, split.files)
    paths = {name: call.output / x for name, x in zip(split.names, files, strict=True)}
    for warning in (*split.warnings, *write_stems(paths, blocks, file, format)):
        warnings.warn(warning, stacklevel=1)
    call.say(f"Wrote {', '.join(files)} to {call.output}")
    return Outcome()


def _audio_of(fit: Fit, file: AudioFile, call: Call) -> tuple[Split, Iterator[Tensor]]:
    """The stems, or with `motion` the whole recording as edited, in blocks [files, channels, n]."""
    if (motion := call.settings.get("motion")) is None:
        stems = stems_of(fit, Recording.of_file(file, torch.device("cpu")))
        return stems.split, stems.blocks()
    if others := [name for name, value in call.pick(*OPTIONS).items() if value != {}]:
        raise InputError(f"motion edits the whole recording, and {min(others)} is only for stems")
    blocks = stream_edited(file.blocks(), file.sample_rate, fit, fit.with_motion(motion))
    return Split.of_groups(fit, {"edited": range(fit.n_components)}), (x[None] for x in blocks)


def _renderable(path: str) -> Fit:
    fit = load(path)
    if not fit.frames:
        raise InputError(f"{path} is a dictionary; use it as `tfnmf separate dictionary={path}`")
    if fit.cost.ndim:
        raise InputError(f"{path} holds a batch; save one item, as fit[0]")
    if fit.stem_settings is None and fit.info.get("stems"):
        command = f": {fit.info['command']}" if "command" in fit.info else ""
        raise InputError(
            f"{path} was written by an earlier tfnmf, and lacks the settings that made its stems. "
            f"Separate the recording again, with a new output{command}"
        )
    return fit


def _with_options(fit: Fit, call: Call) -> Fit:
    """The call's options, such as `misi`, replace those that are stored."""
    route = route_of(fit)
    route = type(route)(replace(route.asked, **call.pick(*OPTIONS)), route.route_for)
    if fit.stft:
        route.check_rendering(fit.stft)
    return replace(fit, stem_settings=(fit.stem_settings or {}) | route.stored_request())
