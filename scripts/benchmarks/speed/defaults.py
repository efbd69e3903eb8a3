"""Default against default: what someone gets who sets nothing, here or in the peer."""

import statistics
import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import tfnmf
from scripts.benchmarks import corpus
from scripts.benchmarks.speed import peers
from scripts.benchmarks.speed.measuring import RATE, Bench, cost, race, summary

_DIVERGENCES = {"KL": 1, "IS": 0, "Frobenius": 2}

# The fit that a command made, again. It too is the first in its process.
_SAME_FIT = """
import sys, time, tfnmf
made = tfnmf.load(sys.argv[1])
V = tfnmf.audio.spectrogram(tfnmf.load_audio(sys.argv[2])[0], made.stft)
began = time.perf_counter()
made.model.fit(V, stft=made.stft, **made.info["fit"])
print(time.perf_counter() - began)
"""


def _row(label: str, ratios: Sequence[float], excess: Sequence[float]) -> str:
    spread = f"{min(excess):+.1%} to {max(excess):+.1%}"
    return f"| {label} | {summary(ratios)} | {statistics.mean(excess):+.1%} ({spread}) |"


def _table(rows: Sequence[str]) -> str:
    return "\n".join(["\n| with default settings | as fast | cost |", "|---|---|---|", *rows])


def _beside_scikit_learn(bench: Bench, path: Path, beta: float) -> tuple[float, float]:
    """The ratio of the times, and by how much tfnmf's cost is higher."""
    # scikit-learn refuses zeros under IS. Its start depends on the scale, so that stays.
    V = tfnmf.STFT(2048, 512, power=1.0)(bench.recordings[path][: 30 * RATE]) + 1e-7
    model, on_device = tfnmf.NMF(16, beta=beta), V.to(bench.device)
    model.fit(on_device)  # The first call in a process loads libraries.
    contenders: Mapping = {
        "tfnmf": lambda seed: model.fit(on_device, seed=seed).reconstruct,
        "scikit-learn": partial(peers.scikit_learn_by_default, V.T.numpy(), 16, beta),
    }
    timings = race(contenders, bench.rounds)
    ours, theirs = (sum(cost(V, L(), beta) for L in t.results) for t in timings.values())
    times = ", ".join(f"{name} {timing}" for name, timing in timings.items())
    print(f"  {path.name}, β={beta}: {times}; cost {ours / theirs - 1:+.1%}", flush=True)
    return timings["scikit-learn"].median / timings["tfnmf"].median, ours / theirs - 1


def defaults(bench: Bench) -> str:
    """NMF(16).fit(V) against scikit-learn's default call, on up to 30 s of each recording."""
    rows = []
    for name, beta in _DIVERGENCES.items():
        ratios, excess = zip(
            *(_beside_scikit_learn(bench, path, beta) for path in bench.recordings), strict=True
        )
        rows.append(_row(f"`NMF(16).fit(V)`, {name}", ratios, excess))
    return _table(rows)


def clips(bench: Bench) -> str:
    """`decompose` of clips against a script of librosa, scikit-learn and joblib."""
    with tempfile.TemporaryDirectory() as work:
        folder = corpus.clips(list(bench.recordings), Path(work), bench.clips)
        runs = (corpus.beside_baseline(folder, Path(work, "out")) for _ in range(bench.rounds))
        ratios, excess = zip(*runs, strict=True)
    return _table([_row(f"`decompose` of {bench.clips:,} clips", ratios, excess)])


def command(bench: Bench) -> str:
    """One file's fit under `decompose`, over the same fit in Python."""
    ratios = []
    with tempfile.TemporaryDirectory() as work:
        for path in bench.recordings:
            output, theirs, ours = Path(work, "out"), [], []
            for _ in range(bench.rounds):
                corpus.tfnmf("decompose", path, output)
                ours.append(corpus.column(output, "fit_seconds")[0])
                again = corpus.timed("-c", _SAME_FIT, next(output.glob("*.safetensors")), path)
                theirs.append(float(again.printed.split()[-1]))
            under, alone = statistics.median(ours), statistics.median(theirs)
            print(f"  {path.name}: {under:.3f} s under the command, {alone:.3f} s in Python")
            ratios.append(under / alone)
    return f"{summary(ratios)} the time"
