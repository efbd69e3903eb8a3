"""MUSDB18's `.stem.mp4` songs, and the folders that stempeg unpacks them into."""

import re
from pathlib import Path

from tfnmf.evaluation.datasets.files import Part, TrackFiles, by_name
from tfnmf.evaluation.mixtures import audio_files

_STEM_FILE = re.compile(r"(.+)\.stem\.\w+", re.I)
# After the mixture, which comes first.
_SOURCES = ("drums", "bass", "other", "vocals")
# Each stream is coded as AAC on its own, so they do not sum exactly.
_CODING_ERROR = 0.1
_UNPACKED = [f"Stem_{number}" for number in range(1 + len(_SOURCES))]


def tracks(folder: Path) -> dict[Path, Path]:
    found = {path: _STEM_FILE.fullmatch(path.name) for path in audio_files(folder)}
    songs = {path: path.with_name(match[1]) for path, match in found.items() if match}
    # musdb's older tools unpack a song beside itself.
    return {path: name for path, name in songs.items() if not name.is_dir()}


def files(track: Path) -> TrackFiles | None:
    if track.is_dir():
        unpacked = by_name(audio_files(track))
        return _in_order(list(unpacked.values())) if list(unpacked) == _UNPACKED else None
    if not _STEM_FILE.fullmatch(track.name):
        return None
    file = Part(track, track.name, 0).open()
    if file.streams == 1 and file.channels == 2 * len(_UNPACKED):  # stempeg's form for WAV
        pairs = [(first, first + 1) for first in range(0, file.channels, 2)]
        return _in_order([Part(track, f"channels {a} and {b}", None, (a, b)) for a, b in pairs])
    return _in_order([Part(track, f"stream {n}", n) for n in range(file.streams)])


def _in_order(parts: list[Part]) -> TrackFiles:
    mixture, *stems = parts
    numbered = [f"stem_{number}" for number in range(1, len(parts))]
    names = _SOURCES if len(stems) == len(_SOURCES) else numbered
    return TrackFiles(mixture, dict(zip(names, stems, strict=True)), _CODING_ERROR)
