"""Time two whole `separate` commands with default settings, beside another version's."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from scripts.benchmarks.corpus import column
from tfnmf import load_audio

CASES = {"song": ["sources=2"], "arma": ["model=arma", "model.rank=4"]}


def measured(python: str, recording: Path, words: list[str]) -> tuple[float, ...]:
    """The seconds, CPU seconds, peak megabytes and cost of one run."""
    with tempfile.TemporaryDirectory() as work:
        command = [python, "-m", "tfnmf", "separate", str(recording), "output=out", "quiet=true"]
        began = time.perf_counter()
        process = subprocess.Popen([*command, *words], cwd=work, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, status
        if status:
            raise SystemExit(f"{python} could not separate {recording}")
        cost = column(Path(work, "out"), "cost")[0]
    return seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, cost


def _song(recording: Path, seconds: float, path: Path) -> Path:
    """The recording, repeated to that length, as stereo FLAC at 44.1 kHz."""
    audio = load_audio(recording, 44100)[0][[0, -1]].T.numpy()
    soundfile.write(path, np.resize(audio, (round(seconds * 44100), 2)).clip(-1, 1), 44100)
    return path


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, help="stereo music; ARMA takes it as it is")
    parser.add_argument("--beside", help="the Python of an environment with another version")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seconds", type=float, default=240, help="of the song")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args(argv)
    pythons = {"this version": sys.executable}
    if arguments.beside:
        pythons["the other"] = os.path.abspath(arguments.beside)

    with tempfile.TemporaryDirectory() as work:
        song = _song(arguments.recording, arguments.seconds, Path(work, "song.flac"))
        for case in arguments.only:
            path = song if case == "song" else arguments.recording.resolve()
            rounds = [
                [measured(python, path, CASES[case]) for python in pythons.values()]
                for _ in range(arguments.rounds)
            ]
            for name, runs in zip(pythons, zip(*rounds, strict=True), strict=True):
                seconds, busy, peak, cost = map(statistics.median, zip(*runs, strict=True))
                spread = f"{min(runs)[0]:.1f} to {max(runs)[0]:.1f}"
                print(
                    f"{case}, {name}: {seconds:.1f} s ({spread}), {busy:.1f} s of CPU, "
                    f"{peak:.0f} MB, cost {cost:.6g}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
