"""Writing one recording's stems, and the files that go with them, into a folder."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

from tfnmf.audio import AudioFile, save_stems
from tfnmf.audio.encoding import FORMATS
from tfnmf.audio.tags import stem_tags
from tfnmf.files import atomic_path

CLIPPING = "would clip in format="
"""In the warning about scaled stems."""


def file_names(stems: Iterable[str], format: str, taken: Collection[str] = ()) -> list[str]:
    """Stems are named by users; make each name one plain, visible file of its own.

    taken: the files of other formats. The three kinds of WAV share a suffix.
    """
    names: list[str] = []
    for stem in stems:
        name = re.sub(r'^\.|[\x00-\x1f/\\:*?"<>|]', "_", stem)[:50] or "_"
        while name.casefold() in map(str.casefold, names):
            name += "_"
        names.append(name)
    suffix = FORMATS[format].suffix
    if any(name + suffix in taken for name in names):
        suffix = f".{format}{suffix}"
    return [name + suffix for name in names]


def write_stems(
    paths: Mapping[str, Path], blocks: Iterable[Tensor], recording: AudioFile, format: str
) -> list[str]:
    """Write blocks [stems, channels, n] to each stem's path, with tags. Returns any warnings."""
    tags, title = recording.tags(), Path(str(recording.path)).stem
    each = [stem_tags(tags, title, stem) for stem in paths]
    gain = save_stems(list(paths.values()), blocks, recording.sample_rate, format=format, tags=each)
    if gain == 1:
        return []
    return [
        f"its stems {CLIPPING}{format}, so all were lowered by {-20 * math.log10(gain):.2g} dB; "
        "format=wav keeps their level"
    ]


def write_texts(folder: Path, texts: Mapping[str, str]) -> None:
    for name, text in texts.items():
        with atomic_path(folder / Path(name).name) as partial:
            partial.write_text(text, encoding="utf-8", newline="")


def read_stems(paths: Sequence[Path]) -> Iterator[Tensor]:
    """Blocks [stems, channels, n] of float WAV files of one length."""
    return map(torch.stack, zip(*(AudioFile(path).blocks() for path in paths), strict=True))
