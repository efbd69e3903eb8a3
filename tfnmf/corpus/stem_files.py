"""Writing one recording's stems, and the files that go with them, into a folder."""

import re
from pathlib import Path

from tfnmf.audio import save_stems
from tfnmf.files import atomic_path
from tfnmf.separation.stems import Stems


def write_stems(folder: Path, stems: Stems) -> list[str]:
    """Returns the names of the stems' files."""
    files = file_names(stems.split.names)
    save_stems([folder / name for name in files], stems.blocks(), stems.recording.sample_rate)
    for name, text in stems.split.files.items():
        with atomic_path(folder / Path(name).name) as partial:
            partial.write_text(text, encoding="utf-8", newline="")
    return files


def file_names(stems: list[str]) -> list[str]:
    """Stems are named by users; make each name one plain, visible file of its own."""
    names: list[str] = []
    for stem in stems:
        name = re.sub(r'^\.|[\x00-\x1f/\\:*?"<>|]', "_", stem)[:50] or "_"
        while f"{name}.wav".casefold() in map(str.casefold, names):
            name += "_"
        names.append(f"{name}.wav")
    return names
