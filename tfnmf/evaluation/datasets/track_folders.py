"""A folder for each track, with a file for each stem and perhaps their mixture."""

from pathlib import Path

from tfnmf.evaluation.datasets.files import MIXTURE_NAMES, TrackFiles, by_name
from tfnmf.evaluation.mixtures import audio_files


def tracks(folder: Path) -> dict[Path, Path]:
    names = [path.stem.lower() for path in audio_files(folder)]
    return {folder: folder} if "mixture" in names or ("mix" in names and len(names) > 2) else {}


def files(track: Path) -> TrackFiles | None:
    if not track.is_dir():
        return None
    stems = by_name(audio_files(track))
    return TrackFiles(next((stems.pop(x) for x in MIXTURE_NAMES if x in stems), None), stems)
