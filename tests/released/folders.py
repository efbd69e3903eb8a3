"""Calls with default settings. Run by a release's Python, it archives what they write:

python -P tests/released/folders.py tests/released/caf662e/folders.tar.xz

The archive's folder names the release, and so its calls.
"""

import json
import os
import shutil
import sys
import tarfile
import zipfile
from pathlib import Path

import mido
import numpy as np
import soundfile

import tfnmf
from tfnmf import corpus
from tfnmf.cli import main
from tfnmf.separation import Separator

WRITTEN_IN = "/tmp/tfnmf-samples"
# At both rates, 128 ms is a number of samples with a large prime factor.
RATES = {"high": 44100, "low": 11025}
_CHANGED = (1.7e9, 1.7e9)  # An archive would not keep nanoseconds.

# Output → a command line, or a function of the output. These skip what is finished.
_FIRST = {
    "decompose": "decompose high low",
    "decompose-arma": "decompose high model=arma",
    "decompose-shifted": "decompose high model=shifted",
    "decompose-dictionary": "decompose low dictionary=cello.safetensors",
    "separate": "separate low",
    "separate-blind": "separate high sources=2",
    "separate-markov": "separate low sources=2 model=markov",
    "separate-percussion": "separate low sources=harmonic_percussive",
    "separate-score": "separate low score=notes.csv",
    "separate-dictionaries": "separate low dictionary.cello=cello.safetensors "
    "dictionary.flute=flute.safetensors",
    "sweep": "decompose low -m model=nmf,markov divergence=kl,is",
    "python-decompose": lambda output: corpus.decompose("high", output),
    "python-arma": lambda output: corpus.decompose("low", output, tfnmf.ARMANMF()),
    "python-shifted": lambda output: corpus.decompose("low", output, tfnmf.ShiftedNMF()),
    "python-separate": lambda output: corpus.separate("low", output),
    "python-blind": lambda output: corpus.separate("high", output, stems=Separator(sources=2)),
}
# The new models, routes and inputs, and the old routes under that release's defaults.
_SECOND = {
    **{
        name: _FIRST[name]
        for name in (
            *("decompose", "decompose-dictionary", "separate", "separate-blind"),
            *("separate-percussion", "separate-score", "separate-dictionaries", "python-arma"),
        )
    },
    "decompose-lead": "decompose low model=lead",
    "decompose-mel": "decompose low stft=mel",
    "decompose-part": "decompose low start=0.05 duration=0.15",
    "decompose-list": "decompose list.csv",
    "decompose-zip": "decompose clips.zip",
    "separate-lead": "separate low sources=lead",
    "separate-vocals": "separate room sources=vocals",
    "separate-spatial": "separate room sources=2 spatial=true",
    "separate-studio": "separate studio sources=2 spatial=true",
    "separate-midi": "separate low score=duet.mid",
    "separate-unaligned": "separate low score=notes.csv align=false free=2",
    "separate-noise": "separate low dictionary=cello.safetensors free=2 misi=2",
    "python-lead": lambda output: corpus.separate("low", output, stems=Separator("lead")),
    "python-spatial": lambda output: corpus.separate(
        "room", output, stems=Separator(2, spatial=True)
    ),
}
RESUMING = {"0.1.0": _FIRST, "caf662e": _SECOND}
DICTIONARIES = {
    "cello.safetensors": "learn samples/notes/cello",
    "flute.safetensors": "learn samples/notes/flute",
}
# In 0.1.0 these did their work anew each time.
_REPEATING = {
    "mix": "mix samples mix.tracks=2 mix.seconds=1",
    "evaluate": "evaluate tracks",
    "evaluate-sweep": "evaluate tracks -m divergence=kl,frobenius",
    "demo": "demo",
}
_EVALUATING = {
    "evaluate": _REPEATING["evaluate"],
    "python-evaluate": lambda output: corpus.evaluate("tracks", output),
}
_REPORT = {"page.html": "report separate/one.wav.safetensors"}
CALLS = {
    "0.1.0": DICTIONARIES | _REPEATING | _FIRST | _REPORT,
    "caf662e": DICTIONARIES | _EVALUATING | _SECOND | _REPORT,
}


def run(release, output):
    call = CALLS[release][output]
    if callable(call):
        assert not call(output).failed
    else:
        assert main([*call.split(), f"output={output}"]) == 0


def tones(rate, pitches, seconds=0.25):
    """Decaying notes, one after another, over a little noise."""
    time = np.arange(round(seconds * rate)) / rate
    audio = np.random.default_rng(pitches).normal(0, 0.002, len(time))
    for place, pitch in enumerate(pitches):
        since = (time - place * seconds / len(pitches)).clip(0)
        phase = 2 * np.pi * 440 * 2 ** ((pitch - 69) / 12) * since
        audio += 0.2 * np.exp(-8 * since) * (np.sin(phase) + 0.5 * np.sin(2 * phase))
    return audio


def _write(path, audio, rate):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, rate)
    os.utime(path, _CHANGED)


def write_recordings(name, pitches):
    """A file in each folder of inputs."""
    for folder, rate in RATES.items():
        _write(f"{folder}/{name}", tones(rate, pitches), rate)
    low, high = (tones(8000, [pitch + step for pitch in pitches], 0.5) for step in (0, 3))
    high = high[::-1]
    _write(f"room/{name}", np.stack([low + np.roll(high, 3), np.roll(low, 2) + high], 1), 8000)
    _write(f"studio/{name}", np.stack([low + high] * 2, 1), 8000)


def component_sums(path):
    """Enough to tell whether a factor file still means the same."""
    fit = tfnmf.load(path)
    parts = [fit.components().double().sum((-1, -2))] if fit.frames else []
    return [x for part in parts for x in part.tolist()] + [
        float(fit.factors[name].double().sum()) for name in sorted(fit.factors)
    ]


def _write_inputs():
    write_recordings("one.wav", [57, 76])
    rate = RATES["low"]
    for instrument, pitch in (("cello", 57), ("flute", 76)):
        _write(f"samples/notes/{instrument}/{instrument}.wav", tones(rate, [pitch]), rate)
        _write(f"tracks/duet/{instrument}.wav", tones(rate, [pitch, pitch + 2], 0.5), rate)
    Path("notes.csv").write_text("pitch,start,end,source\n57,0,0.25,cello\n76,0.125,0.25,flute\n")
    Path("list.csv").write_text("path,start,end,label\nlow/one.wav,0.05,0.2,tones\n")
    with zipfile.ZipFile("clips.zip", "w") as archive:
        archive.write("low/one.wav", "one.wav")
    os.utime("clips.zip", _CHANGED)
    _write_midi("duet.mid")


def _write_midi(path):
    """The notes of notes.csv. One track is named with a tempo mark, and one in Latin-1."""
    parts = (("Lento ma non troppo", 42, 57, 0), ("Flûte", 73, 76, 120))
    score = mido.MidiFile()
    for channel, (name, program, pitch, first) in enumerate(parts):
        score.add_track(name).extend(
            [
                mido.Message("program_change", channel=channel, program=program),
                mido.Message("note_on", channel=channel, note=pitch, time=first),
                mido.Message("note_off", channel=channel, note=pitch, time=240 - first),
            ]
        )
    score.save(path)


def _record_hashed_settings():
    """0.1.0's evaluate stored a digest of its dataset's path, which a test has to move."""
    from tfnmf.cli.commands import evaluate

    hashed, digest = {}, getattr(evaluate, "digest", None)

    def recorded(settings):
        hashed[digest(settings)] = settings
        return digest(settings)

    evaluate.digest = recorded
    return hashed


def _cut_down():
    """Of pages, resuming asks only whether they have players. The demo's audio is made anew."""
    for page in Path().rglob("*.html"):
        status = page.stat()
        page.write_bytes(b"<!doctype html>" + b"<audio>" * (b"<audio" in page.read_bytes()))
        os.utime(page, (status.st_atime, status.st_mtime))
    for path in Path("demo").rglob("*.wav"):
        if path.is_file():
            os.truncate(path, 1000)


def _anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def write_archive(archive):
    os.mkdir(WRITTEN_IN)
    os.chdir(WRITTEN_IN)
    _write_inputs()
    hashed = _record_hashed_settings()
    release = Path(archive).parent.name
    for output in CALLS[release]:
        run(release, output)
    sums = {str(path): component_sums(path) for path in sorted(Path().rglob("*.safetensors"))}
    Path("expected.json").write_text(json.dumps({"sums": sums, "hashed": hashed}))
    _cut_down()
    with tarfile.open(archive, "w:xz") as file:
        for name in sorted(os.listdir()):
            file.add(name, filter=_anonymous)
    shutil.rmtree(WRITTEN_IN)


if __name__ == "__main__":
    write_archive(os.path.abspath(sys.argv[1]))
