"""A track whose stems have a folder of their own, as in Slakh and MedleyDB."""

import re
from collections import Counter
from pathlib import Path

import yaml

from tfnmf.errors import InputError
from tfnmf.evaluation.datasets.files import Part, TrackFiles, by_name
from tfnmf.evaluation.mixtures import audio_files, subfolders

_STEMS = re.compile(r"(.+_)?stems", re.I)
_MIXTURE = re.compile(r"(.+_)?mix(ture)?", re.I)
_METADATA = re.compile(r"(.+_)?metadata\.yaml", re.I)
_MOST_METADATA_BYTES = 2**20


def _stems_folder(track: Path) -> Path | None:
    """Stems beside the mixture come first: a folder called stems may hold estimates."""
    folders = [x for x in subfolders(track) if _STEMS.fullmatch(x.name) and audio_files(x)]
    if len(folders) != 1 or not all(_MIXTURE.fullmatch(x.stem) for x in audio_files(track)):
        return None
    return folders[0] if audio_files(track) or _metadata(track) else None


def _metadata(track: Path) -> Path | None:
    return next((x for x in sorted(track.iterdir()) if _METADATA.fullmatch(x.name)), None)


def tracks(folder: Path) -> dict[Path, Path]:
    return {folder: folder} if _stems_folder(folder) else {}


def files(track: Path) -> TrackFiles | None:
    if not track.is_dir() or (folder := _stems_folder(track)) is None:
        return None
    instruments, stems, counts = _instruments(track), {}, Counter[str]()
    for name, part in by_name(audio_files(folder)).items():
        name = instruments.get(name, name)
        counts[name] += 1
        stems[name if counts[name] == 1 else f"{name}_{counts[name]}"] = part
    return TrackFiles(next(map(Part.of, audio_files(track)), None), stems)


def _instruments(track: Path) -> dict[str, str]:
    """Each stem file's kind of instrument."""
    if (path := _metadata(track)) is None:
        return {}
    if path.stat().st_size > _MOST_METADATA_BYTES:
        raise InputError(f"{path.name} holds more than 1 MiB, too much for a track's metadata")
    try:
        stems = (yaml.safe_load(path.read_bytes()) or {}).get("stems") or {}
        kinds = {
            Path(stem.get("filename", name)).stem: stem.get("inst_class") or stem.get("instrument")
            for name, stem in stems.items()
        }
    except (yaml.YAMLError, AttributeError, TypeError, RecursionError) as error:
        raise InputError(f"{path.name} does not describe the stems ({error})") from None
    named = {name: kind for name, kind in kinds.items() if isinstance(kind, str)}
    return {name: re.sub(r"\W+", "_", kind.lower()).strip("_") for name, kind in named.items()}
