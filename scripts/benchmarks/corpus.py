"""Times whole commands on corpora cut from a folder of recordings.

    python -m scripts.benchmarks.corpus RECORDINGS [scale] [long] [learn]

scale  decompose 1,000 and 10,000 clips of 1-10 s, then run the larger one again
long   decompose and separate one hour at 44.1 kHz
learn  a dictionary learned online against a fit of all frames at once

Every time is a process's wall time, imports included. Memory is the peak of the resident sizes
summed over the process and its children, so pages that they share count more than once.
"""

import argparse
import csv
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import soundfile

RATE, N_FFT, HOP, RANK = 16_000, 512, 256, 8
SETTINGS = [f"stft.n_fft={N_FFT}", f"stft.hop={HOP}", f"model.rank={RANK}"]
PARTS = ("scale", "long", "learn")

# What a user writes without tfnmf. Its cost is the same KL divergence of the same magnitudes.
BASELINE = f"""
import sys, warnings
from pathlib import Path
import joblib, librosa, numpy as np
from sklearn.decomposition import NMF

def one(path, output):
    warnings.simplefilter("ignore")
    V = np.abs(librosa.stft(librosa.load(path, sr=None)[0], n_fft={N_FFT}, hop_length={HOP}))
    model = NMF({RANK}, solver="mu", beta_loss="kullback-leibler", random_state=0)
    np.savez(output / path.name, W=model.fit_transform(V), H=model.components_)
    return model.reconstruction_err_ ** 2 / 2

clips, output = map(Path, sys.argv[1:])
output.mkdir()
work = (joblib.delayed(one)(path, output) for path in sorted(clips.iterdir()))
np.save(output / "costs.npy", joblib.Parallel(n_jobs=-1)(work))
"""


@dataclass
class Timing:
    seconds: float
    gigabytes: float
    printed: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


def timed(*words: object) -> Timing:
    # These pin OpenBLAS to a slower kernel on some machines; the baseline gets its best.
    slowing = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {name: value for name, value in os.environ.items() if name not in slowing}
    with tempfile.TemporaryFile("w+") as log:
        began, peak = time.perf_counter(), 0
        command = [sys.executable, *map(str, words)]
        process = psutil.Popen(command, stdout=log, stderr=log, env=environment)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.1)
        seconds = time.perf_counter() - began
        log.seek(0)
        printed = log.read()
    if process.returncode:
        raise subprocess.SubprocessError(printed)
    return Timing(seconds, peak / 1e9, printed)


def tfnmf(command: str, source: Path, output: Path, *words: str, fresh: bool = True) -> Timing:
    if fresh:
        shutil.rmtree(output, ignore_errors=True)
    return timed("-m", "tfnmf", command, source, f"output={output}", *words)


def column(output: Path, name: str) -> np.ndarray:
    with open(output / "index.csv", newline="", encoding="utf-8") as file:
        return np.array([float(row[name]) for row in csv.DictReader(file)])


def recordings(folder: Path | list[Path], rate: int) -> list[np.ndarray]:
    from tfnmf import load_audio
    from tfnmf.inputs.finding import find_inputs

    return [load_audio(source.path, rate)[0].mean(0).numpy() for source in find_inputs(folder)]


def clips(source: Path | list[Path], work: Path, count: int) -> Path:
    """Seeded cuts from the recordings laid end to end. They are kept for the next run."""
    folder = work / f"clips_{count}"
    if len(list(folder.glob("*.flac"))) < count:
        folder.mkdir(parents=True, exist_ok=True)
        audio, random = np.concatenate(recordings(source, RATE)), np.random.default_rng(0)
        for number in range(count):
            length = min(len(audio), int(random.uniform(1, 10) * RATE))
            start = random.integers(len(audio) - length + 1)
            clip = audio[start : start + length].clip(-1, 1)
            soundfile.write(folder / f"{number:05}.flac", clip, RATE)
    return folder


def scale(options: argparse.Namespace) -> None:
    output = options.work / "out"
    one = clips(options.recordings, options.work, 1)
    launch = min(tfnmf("decompose", one, output, *SETTINGS).seconds for _ in range(3))
    print(f"a run on one clip: {launch:.1f} s")
    for count in (options.clips, 10 * options.clips):
        folder = clips(options.recordings, options.work, count)
        run = tfnmf("decompose", folder, output, *SETTINGS)
        workers = int((re.findall(r"\((\d+) workers", run.printed) or [1])[0])
        hours = column(output, "seconds").sum() / 3600
        fitting = column(output, "fit_seconds").sum() / workers / run.seconds
        print(
            f"{count} clips, {hours:.2f} h: {run}; {run.seconds / hours:.2f} s an hour of audio "
            f"({(run.seconds - launch) / hours:.2f} without that launch); "
            f"{workers} workers fitting for {fitting:.0%} of the time"
        )
    print(f"the same again: {tfnmf('decompose', folder, output, *SETTINGS, fresh=False)}")


def beside_baseline(folder: Path, output: Path) -> tuple[float, float]:
    """How many times as fast `decompose` is, and by how much its mean cost is higher."""
    shutil.rmtree(output, ignore_errors=True)
    theirs = timed("-c", BASELINE, folder, output)
    their_cost = np.load(output / "costs.npy").mean()
    ours = tfnmf("decompose", folder, output, *SETTINGS)
    print(f"  librosa and scikit-learn: {theirs}; tfnmf: {ours}", flush=True)
    return theirs.seconds / ours.seconds, column(output, "cost").mean() / their_cost - 1


def long(options: argparse.Namespace) -> None:
    path = options.work / f"long_{options.minutes}.flac"
    if not path.exists():
        audio = np.concatenate(recordings(options.recordings, 44_100)).clip(-1, 1)
        soundfile.write(path, np.resize(audio, options.minutes * 60 * 44_100), 44_100)
    output, words = options.work / "out", ["fit.n_iter=30"]  # the peak does not grow with more
    print(f"decompose {options.minutes} min: {tfnmf('decompose', path, output, *words)}")
    run = tfnmf("separate", path, output, *words, "model.rank=2", "report=false")
    print(f"separate {options.minutes} min into 2 stems: {run}")
    shutil.rmtree(output)


def learn(options: argparse.Namespace) -> None:
    import torch

    from tfnmf import NMF, STFT, load_audio
    from tfnmf.corpus import learn as learn_online

    folder = clips(options.recordings, options.work, max(10, options.clips // 10))
    stft, model = STFT(N_FFT, HOP, power=1), NMF(2 * RANK)
    V = torch.cat([stft(load_audio(path)[0][0]) for path in sorted(folder.iterdir())], -1)
    for seed in range(3):
        dictionary = learn_online(folder, model, stft=stft, seed=seed).dictionary
        online, whole = model.fit(V, fixed=dictionary).cost, model.fit(V, seed=seed).cost
        print(
            f"seed {seed}, {V.shape[1]} frames: online cost {online / whole - 1:+.2%} of the fit's"
        )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", type=Path)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--clips", type=int, default=1000, help="the smaller corpus")
    parser.add_argument("--minutes", type=int, default=60, help="the long file")
    parser.add_argument("--work", type=Path, help="keep the clips here between runs")
    options = parser.parse_args(argv)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(PARTS)}")
    with tempfile.TemporaryDirectory() as scratch:
        options.work = options.work or Path(scratch)
        options.work.mkdir(parents=True, exist_ok=True)
        for part in (scale, long, learn):
            if part.__name__ in options.parts:
                part(options)


if __name__ == "__main__":
    main()
