"""The table of commands. Each is a module here with `make_job` and `run`, imported on use."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

from tfnmf.separation.separator import OPTIONS


class Setting(NamedTuple):
    """An option of a command's job, with its line of help."""

    example: str
    meaning: str
    kind: Any = Any  # the type that Hydra converts it to


@dataclass(frozen=True)
class Command:
    usage: str
    summary: str
    details: str
    examples: tuple[str, ...]
    keys: tuple[str, ...]  # the shared settings that it takes; its options are added below
    options: Mapping[str, Setting] = field(default_factory=dict)
    sweeps: bool = False
    maximizes: bool = False  # its sweeps rank by a score of the stems, and not by the cost
    resumes: bool = True
    default_output: str | None = None

    @property
    def takes_inputs(self) -> bool:
        return not self.usage.startswith("[")


_ANY = ("output", "quiet", "hydra")
_MODEL = (*_ANY, "model", "divergence", "stft", "fit", "device", "experiment")
_CORPUS = ("runner", "shard", "overwrite", "rank_by")
_SPAN = ("root", "start", "duration", "channels", "join")
_REPORT = {"report": Setting("report=true", "false skips the pages, which is faster", bool)}
_MOTION = {
    "motion": Setting("motion=0", "write edited.wav: 0 freezes the filters, 2 exaggerates", float)
}
_FORMAT = {
    "format": Setting("format=wav", "of the stems; or wav16, wav24, flac, mp3, opus, m4a", str)
}
_NOTES = {
    "instrument": Setting(
        "instrument=piano", "or guitar, solo, drums; by default any pitched", str
    ),
    "threshold": Setting("threshold=0.4", "lower misses fewer notes, and adds false ones", float),
}

COMMANDS = {
    "demo": Command(
        "[output=DIR]",
        "make a mixture, separate it and write the report",
        "Synthesises a drone with a moving resonance, plucked notes and drums, and runs\n"
        "`separate` on them. Writes to tfnmf-demo unless output= is given.",
        ("", "output=out model=nmf model.rank=8"),
        (*_MODEL, "overwrite"),
        _REPORT,
        resumes=False,
        default_output="tfnmf-demo",
    ),
    "decompose": Command(
        "INPUT... output=DIR",
        "factorize recordings and store their factors",
        "Writes DIR/<path under the input>.safetensors for each file, and DIR/index.csv.\n"
        "The same command again does only what is missing.",
        (
            "music/ output=out model.rank=16",
            "files.csv output=out dictionary=music.safetensors shard=3/16",
            "song.flac output=out -m model.rank=4,8,16",
        ),
        (*_MODEL, *_SPAN, "dictionary", *_CORPUS),
        sweeps=True,
    ),
    "separate": Command(
        "INPUT... output=DIR",
        "split recordings into stems that sum to them",
        "Writes DIR/<path under the input>/, with a file for each component or source.\n"
        "Open DIR/report.html to see and hear them.",
        (
            "song.flac output=out sources=band",
            "song.mp3 output=out sources=lead format=mp3",
            "round.wav output=out score=round.mid",
            "room.wav output=out sources=2 spatial=true",
            "song.flac output=out model=arma model.rank=4",
            "duet.wav output=out sources=2",
            "song.flac output=out sources=harmonic_percussive",
            "duet.wav output=out dictionary.flute=flute_alone.wav",
        ),
        (*_MODEL, *_SPAN, "dictionary", *_CORPUS, "score"),
        _REPORT | _FORMAT,
        sweeps=True,
    ),
    "learn": Command(
        "INPUT... output=FILE",
        "learn one dictionary from many recordings",
        "Reads the corpus in mini-batches, so it may be larger than memory. Pass the result\n"
        "to decompose or separate as dictionary=FILE.",
        ("flute/ output=flute.safetensors model.rank=24",),
        (*_MODEL, *_SPAN, "learn", "overwrite"),
    ),
    "transcribe": Command(
        "INPUT... output=DIR",
        "find the notes of recordings, and write MIDI files",
        "Writes notes.mid, notes.csv and report.html to DIR/<path under the input>/.\n"
        "Open DIR/report.html to see and hear the notes.",
        (
            "song.flac output=out",
            "takes/ output=out instrument=guitar threshold=0.3",
            "sonata.wav output=out instrument=piano dictionary=keys/",
        ),
        (*_ANY, *_SPAN, "device", "runner", "shard", "overwrite"),
        _NOTES
        | {"dictionary": Setting("dictionary=DIR", "recordings of the keys, named by pitch")}
        | _REPORT,
    ),
    "evaluate": Command(
        "DATASET output=DIR",
        "score separations against reference stems",
        "DATASET has a folder of stems for each track, or is MUSDB18, Slakh or LibriMix; `mix`\n"
        "makes one. Writes DIR/scores.csv, summary.csv and tracks.csv, with the spectrogram\n"
        "SNR, SI-SDR and BSS Eval for the chosen route and for oracle grouping. score=true uses\n"
        "each track's own score.* file. The same command again does only what is missing.",
        ("duets/ output=out", "duets/ output=out -m model=nmf,markov divergence=kl,is"),
        (*_MODEL, "dictionary", *_CORPUS, "start", "duration", "channels", "score", "evaluate"),
        {"transcribe": Setting("transcribe=true", "score notes against NAME.mid or NAME.csv", bool)}
        | _NOTES,
        sweeps=True,
        maximizes=True,
    ),
    "mix": Command(
        "FOLDER output=DIR",
        "make a dataset for evaluate from single notes and drums",
        "FOLDER holds notes/<instrument>/ and perhaps drums/. The same seed gives the same set.",
        (
            "samples/ output=duets mix.tracks=40",
            "samples/ output=bands mix.sources=3 mix.drums=1 mix.stereo=true",
        ),
        (*_ANY, "mix"),
        resumes=False,
    ),
    "report": Command(
        "FACTORS output=FILE",
        "write the page, or a table of tracks, for stored factors",
        "The page opens offline. It has players if the recording is still where it was.\n"
        "An output that ends in .csv gets what the fit follows over time, with a row a frame.",
        (
            "out/song.flac.safetensors output=song.html",
            "out/song.flac.safetensors output=melody.csv tracks=melody",
        ),
        _ANY,
        {
            "tracks": Setting(
                "tracks=melody", "for a .csv, only this; or pitch, cents, states, activations, …"
            ),
            "table": Setting("table=filters", "or excitations: a source-filter fit's .csv", str),
        },
        resumes=False,
    ),
    "render": Command(
        "FACTORS output=DIR",
        "write the stems of stored factors again, without fitting",
        "Writes a file for each stem to DIR, by the settings that the factor file holds.\n"
        "If the recording has moved, give its path after the factor file.",
        (
            "out/song.flac.safetensors output=stems",
            "out/song.flac.safetensors moved/song.flac output=stems exponent=2",
            "out/wah.flac.safetensors output=frozen motion=0",
        ),
        (*_ANY, "overwrite"),
        _FORMAT | _MOTION,
        resumes=False,
    ),
    "check": Command(
        "[device=cuda]",
        "compare every model on your GPUs with the CPU",
        "Fits a synthetic mixture on each card and on the CPU. Prints how far the results are\n"
        "apart, and the speed of each. It takes a few minutes and writes nothing.",
        ("", "device=cuda:1"),
        ("device", "quiet", "hydra"),
        resumes=False,
        default_output=os.devnull,
    ),
}
for _name, _row in COMMANDS.items():
    _separating = [key for key, option in OPTIONS.items() if _name in option.commands]
    COMMANDS[_name] = replace(_row, keys=(*_row.keys, *_separating, *_row.options))


def load_command(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}")
