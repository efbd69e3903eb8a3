"""Time `learn` on the first 18 s of each recording, over one `NMF(8).fit` of its spectrogram.

    python -m scripts.benchmarks.learning RECORDING... [--beside FOLDER]

FOLDER holds another version's dictionaries, from `tfnmf learn RECORDING duration=18`, each named
as its recording with the suffix .safetensors. Both are then judged by the cost of a fit with the
dictionary fixed.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean, median

from tfnmf import NMF, corpus, load
from tfnmf.audio import AudioFile, spectrogram

SECONDS = 18


def cpu_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", type=Path, nargs="+")
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args(argv)
    model, times, costs = NMF(8), [], []
    for path in options.recordings:
        learn = partial(corpus.learn, path, model, duration=SECONDS)
        ours = learn()
        assert ours.stft
        V = spectrogram(AudioFile(path, duration=SECONDS).read(), ours.stft)
        fit = partial(model.fit, V)
        times.append(median(cpu_seconds(learn) / cpu_seconds(fit) for _ in range(options.rounds)))
        line = f"  {path.name}: {times[-1]:.1f} times a fit"
        if options.beside:
            theirs = load(options.beside / f"{path.stem}.safetensors")
            costs.append(float(fit(fixed=ours.dictionary).cost / fit(fixed=theirs.dictionary).cost))
            line += f", at {costs[-1]:.3f} of the other's cost"
        print(line, flush=True)
    print(f"time: mean {fmean(times):.1f}, at most {max(times):.1f}")
    if costs:
        print(f"cost: mean {fmean(costs):.3f}, at most {max(costs):.3f}")


if __name__ == "__main__":
    main()
