"""Calls with default settings. Run by a release's Python, it archives what they write:

python -P tests/released/folders.py tests/released/0.1.0/folders.tar.xz
"""

import json
import os
import shutil
import sys
import tarfile
from pathlib import Path

import numpy as np
import soundfile

import tfnmf
from tfnmf import corpus
from tfnmf.cli import main
from tfnmf.separation import Separator

WRITTEN_IN = "/tmp/tfnmf-samples"
# At both rates, 128 ms is a number of samples with a large prime factor.
RATES = {"high": 44100, "low": 11025}

# Output → a command line, or a function of the output. These skip what is finished.
RESUMING = {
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
# In 0.1.0 these did their work anew each time.
REPEATING = {
    "cello.safetensors": "learn samples/notes/cello",
    "flute.safetensors": "learn samples/notes/flute",
    "mix": "mix samples mix.tracks=2 mix.seconds=1",
    "evaluate": "evaluate tracks",
    "evaluate-sweep": "evaluate tracks -m divergence=kl,frobenius",
    "demo": "demo",
}
REPORT = {"page.html": "report separate/one.wav.safetensors"}
CALLS = REPEATING | RESUMING | REPORT


def run(output):
    call = CALLS[output]
    if callable(call):
        assert not call(output).failed
    else:
        assert main([*call.split(), f"output={output}"]) == 0


def write_tones(path, rate, pitches, seconds=0.25):
    """Decaying notes, one after another, over a little noise."""
    time = np.arange(round(seconds * rate)) / rate
    audio = np.random.default_rng(pitches).normal(0, 0.002, len(time))
    for place, pitch in enumerate(pitches):
        since = (time - place * seconds / len(pitches)).clip(0)
        phase = 2 * np.pi * 440 * 2 ** ((pitch - 69) / 12) * since
        audio += 0.2 * np.exp(-8 * since) * (np.sin(phase) + 0.5 * np.sin(2 * phase))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, rate)
    os.utime(path, (1.7e9, 1.7e9))  # An archive would not keep nanoseconds.


def component_sums(path):
    """Enough to tell whether a factor file still means the same."""
    fit = tfnmf.load(path)
    parts = [fit.components().double().sum((-1, -2))] if fit.frames else []
    return [x for part in parts for x in part.tolist()] + [
        float(fit.factors[name].double().sum()) for name in sorted(fit.factors)
    ]


def _write_inputs():
    for folder, rate in RATES.items():
        write_tones(f"{folder}/one.wav", rate, [57, 76])
    for instrument, pitch in (("cello", 57), ("flute", 76)):
        write_tones(f"samples/notes/{instrument}/{instrument}.wav", RATES["low"], [pitch])
        write_tones(f"tracks/duet/{instrument}.wav", RATES["low"], [pitch, pitch + 2], 0.5)
    Path("notes.csv").write_text("pitch,start,end,source\n57,0,0.25,cello\n76,0.125,0.25,flute\n")


def _record_hashed_settings():
    """evaluate's tables hold a digest of their dataset's path, which a test has to move."""
    from tfnmf.cli.commands import evaluate

    hashed, digest = {}, evaluate.digest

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
    for output in CALLS:
        run(output)
    sums = {str(path): component_sums(path) for path in sorted(Path().rglob("*.safetensors"))}
    Path("expected.json").write_text(json.dumps({"sums": sums, "hashed": hashed}))
    _cut_down()
    with tarfile.open(archive, "w:xz") as file:
        for name in sorted(os.listdir()):
            file.add(name, filter=_anonymous)
    shutil.rmtree(WRITTEN_IN)


if __name__ == "__main__":
    write_archive(os.path.abspath(sys.argv[1]))
