"""Finding the recording that stored factors were fitted to."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from tfnmf.audio import STFT, AudioFile
from tfnmf.errors import InputError
from tfnmf.inputs.source import Source


def open_fitted(
    info: Mapping[str, Any],
    stft: STFT | None,
    frames: int,
    path: str | os.PathLike[str] | None = None,
) -> AudioFile:
    """The audio that a fit with this `info` covers, which may be a part of a file.

    `path` is where the recording is, if it has moved. One that is missing or of another length
    is refused. One that has changed gives a warning, which is also the file's `warning`.
    """
    if not (where := path or info.get("source")):
        raise InputError("these factors do not name their recording: give its path as well")
    item = item if isinstance(item := info.get("item"), dict) else {}
    source = Source.from_info({"source": os.path.abspath(where), "item": item})
    file = source.open()
    if not info.get("warning"):  # The header of a damaged file does not give its length.
        _check_length(file, stft, frames)
    if _has_changed(source, info):
        file.warn("is not the audio that was fitted, so the factors may not match it")
        warnings.warn(str(file.warning), stacklevel=2)
    return file


def _check_length(file: AudioFile, stft: STFT | None, frames: int) -> None:
    """Refuse a file whose header says that it cannot have this many frames."""
    if stft is None:
        raise InputError(f"{file.path}: these factors do not say which STFT made them")
    rate = stft.sample_rate or file.sample_rate
    seconds, fitted = file.samples / file.sample_rate, frames * stft.hop / rate
    slack = stft.hop / rate + 0.2 + 0.1 * fitted  # A lossy file's header gives a rough length.
    if abs(seconds - fitted) > slack:
        raise InputError(f"{file.path} lasts {seconds:.1f} s, but the factors cover {fitted:.1f} s")


def _has_changed(source: Source, info: Mapping[str, Any]) -> bool:
    in_place = source.path == info.get("source") and not source.member
    return in_place and info.get("stamp", source.stamp()) != source.stamp()
