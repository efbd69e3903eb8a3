"""A folder for each source, with the same file names in each: LibriMix, WSJ0-2mix and WHAM!."""

import glob
import re
import warnings
from contextlib import suppress
from pathlib import Path

from tfnmf.audio.formats import is_audio
from tfnmf.errors import InputError
from tfnmf.evaluation.datasets.files import Part, TrackFiles
from tfnmf.evaluation.mixtures import audio_files, subfolders

# WHAMR! has each folder twice, as in mix_both_reverb and s1_reverb.
_MIXTURES = re.compile(
    r"mix(?:tures?|ed|es)?(?:_(?P<holds>clean|both|single))?(?P<room>_anechoic|_reverb)?", re.I
)
_SPEAKER = re.compile(r"s(?P<number>\d+)(?P<room>_anechoic|_reverb)?", re.I)
_NOISE = "noise"
_STEM_NAME = re.compile(r"\D*|(source|stem|s|speaker|spk|part|track)[ _-]?\d+", re.I)


def tracks(folder: Path) -> dict[Path, Path]:
    """`folder` holds the sources' folders, or is the one of the mixtures that are wanted."""
    if _MIXTURES.fullmatch(folder.name) and (found := _tracks_of(folder, folder)):
        return found
    inner = subfolders(folder)
    mixtures = [x for x in inner if _MIXTURES.fullmatch(x.name)]
    mixtures.sort(key=lambda x: bool(re.search("both|single", x.name, re.I)))
    for chosen in mixtures or [x for x in inner if _SPEAKER.fullmatch(x.name)][:1]:
        if (mixtures or _holds_one_source(chosen)) and (found := _tracks_of(chosen, folder)):
            if others := [x.name for x in mixtures if x != chosen]:
                warnings.warn(
                    f"{folder} has several kinds of mixture: scoring {chosen.name}. To score "
                    f"{' or '.join(others)}, name that folder as the dataset",
                    stacklevel=2,
                )
            return found
    return {}


def _tracks_of(mixtures: Path, called: Path) -> dict[Path, Path]:
    sources, paths = _sources(mixtures), audio_files(mixtures)
    paired = any(all(_namesake(path, source) for source in sources) for path in paths)
    return {path: called / path.stem for path in paths} if len(sources) > 1 and paired else {}


def _holds_one_source(folder: Path) -> bool:
    """Tracks may be called s1 and s2 too; their files are named like stems, and equally long."""
    paths = audio_files(folder)[:10]
    if not any(_STEM_NAME.fullmatch(path.stem) for path in paths):
        return True
    with suppress(InputError):
        return len({Part.of(path).open().samples for path in paths}) > 1 or len(paths) == 1
    return False


def _sources(mixtures: Path) -> list[Path]:
    beside = [x for x in subfolders(mixtures.parent) if not _MIXTURES.fullmatch(x.name)]
    speakers = {x: found for x in beside if (found := _SPEAKER.fullmatch(x.name))}
    if not speakers:
        return [x for x in beside if any(map(is_audio, x.iterdir()))]
    kind = _MIXTURES.fullmatch(mixtures.name)
    room = (kind or speakers[mixtures])["room"]
    holds = (kind["holds"] or "").lower() if kind else "clean"
    chosen = [x for x, found in speakers.items() if found["room"] == room]
    noise = [x for x in beside if x.name.lower() == _NOISE and holds != "clean"]
    return [*(chosen[:1] if holds == "single" else chosen), *noise]


def _namesake(path: Path, folder: Path) -> Path | None:
    if (same := folder / path.name).is_file():
        return same
    others = sorted(folder.glob(f"{glob.escape(path.stem)}.*"))
    return next((x for x in others if x.stem == path.stem and is_audio(x)), None)


def files(track: Path) -> TrackFiles | None:
    folder = track.parent
    mixed = _MIXTURES.fullmatch(folder.name)
    if not track.is_file() or not (mixed or _SPEAKER.fullmatch(folder.name)):
        return None
    stems = {}
    for source in _sources(folder):
        if (path := _namesake(track, source)) is None:
            raise InputError(f"{source.name}/ has no {track.name}")
        stems[source.name] = Part(path, f"{source.name}/{path.name}")
    return TrackFiles(Part(track, f"{folder.name}/{track.name}") if mixed else None, stems)
