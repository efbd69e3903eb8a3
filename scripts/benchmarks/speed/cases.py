"""The measures. Each prints its rows and returns its headline figure."""

import statistics
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

import tfnmf
from scripts.benchmarks.speed import peers
from scripts.benchmarks.speed.defaults import clips, command, defaults
from scripts.benchmarks.speed.measuring import (
    RATE,
    Bench,
    OperationCount,
    PeakMemory,
    cost,
    iterations_to_reach,
    race,
    summary,
)
from tfnmf.engine import Model, fitting
from tfnmf.engine.inputs import as_batch
from tfnmf.engine.loop import descend
from tfnmf.engine.tiles import Tiles
from tfnmf.models import MODELS


def _to_equal_cost(
    bench: Bench,
    label: str,
    V: Tensor,
    model: Model,
    rivals: Mapping[str, Callable],
    rounds: int = 0,
) -> float:
    """How many times sooner than the faster rival `model` reaches the first rival's cost."""
    rounds = rounds or bench.rounds
    first = next(iter(rivals.values()))
    target = statistics.mean(cost(V, first(seed)(), model.beta) for seed in range(rounds))

    def mean_cost(n_iter: int) -> float:
        fits = (model.fit(V, n_iter=n_iter, tol=0, seed=seed) for seed in range(rounds))
        return statistics.mean(cost(V, fit.reconstruct(), model.beta) for fit in fits)

    n_iter = iterations_to_reach(target, mean_cost)
    if n_iter is None:
        print(f"  {label}: not reached; {mean_cost(400) / target:.3f} of the cost after 400")
        return float("nan")
    ours = {"tfnmf": lambda seed: model.fit(V, n_iter=n_iter, tol=0, seed=seed)}
    timings = race(ours | dict(rivals), rounds)
    ratio = min(timings[name].median for name in rivals) / timings["tfnmf"].median
    times = ", ".join(f"{name} {timing}" for name, timing in timings.items())
    print(f"  {label}: {ratio:.1f}× in {n_iter} iterations; {times}", flush=True)
    return ratio


def nmf(bench: Bench) -> str:
    """Time to the cost of 200 iterations, against the faster of scikit-learn and torchnmf."""
    ratios = []
    for path, audio in bench.recordings.items():
        V = bench.spectrogram(audio[: 30 * RATE])
        X = V.T.contiguous()
        for beta in (1, 0.5, 0):
            rivals = {
                "scikit-learn": partial(peers.scikit_learn, X.cpu().numpy(), 16, beta, 200),
                "torchnmf": partial(peers.torch_nmf, X, 16, beta, 200),
            }
            label = f"{path.name}, β={beta}"
            ratios.append(_to_equal_cost(bench, label, V, tfnmf.NMF(16, beta=beta), rivals))
    return summary(ratios)


def _per_iteration(bench: Bench, runs: Mapping[str, Callable[[int], object]]) -> dict[str, float]:
    """Milliseconds an iteration, checks included: 70 iterations less 10, to leave out the start."""
    contenders = {
        f"{name} {n}": lambda _, run=run, n=n: run(n)
        for name, run in runs.items()
        for n in (10, 70)
    }
    timings = race(contenders, 2 * bench.rounds + 1)
    return {
        name: (timings[f"{name} 70"].median - timings[f"{name} 10"].median) / 0.06 for name in runs
    }


def _iterate(model: Model, V: Tensor, n_iter: int) -> object:
    return model.fit(V, n_iter=n_iter, tol=0)


def _bare_work(V: Tensor, rank: int, n_iter: int) -> None:
    """KL's three products and one division, on the fit's own tiles and with nothing else."""
    tiles = Tiles.of(V.reshape(-1, *V.shape[-2:]), None, None, beta=1, dtype=V.dtype).values
    lanes, bins, width = tiles[0].shape
    W, H, L = V.new_ones(lanes, rank, bins), V.new_ones(lanes, rank, width), tiles[0].clone()
    for_w, for_h = W.clone(), H.clone()
    for tile in n_iter * list(tiles):
        torch.div(tile, torch.bmm(W.mT, H, out=L), out=L)
        torch.bmm(W, L, out=for_h)
        torch.bmm(H, L.mT, out=for_w)


def iteration(bench: Bench) -> str:
    """A KL iteration, checks included, over its bare work: a long item, and a group of clips."""
    long = bench.spectrogram(bench.joined(2583 * 512))
    short = bench.spectrogram(
        bench.joined(24 * 335 * 256).view(24, -1), tfnmf.STFT(512, 256, power=1.0)
    )
    ratios = []
    for V, rank in ((long, 16), (short, 8)):
        runs: dict[str, Callable[[int], object]] = {
            "tfnmf": partial(_iterate, tfnmf.NMF(rank), V),
            "bare": partial(_bare_work, V, rank),
        }
        ms = _per_iteration(bench, runs)
        ratios.append(ms["tfnmf"] / ms["bare"])
        print(f"  {list(V.shape)}, rank {rank}: {ms['tfnmf']:.2f} ms, bare {ms['bare']:.2f} ms")
    return f"{ratios[0]:.2f}× and {ratios[1]:.2f}×"


def models(bench: Bench) -> str:
    """An iteration of Markov and source-filter, in iterations of NMF with as many atoms."""
    V = bench.spectrogram(bench.joined(30 * RATE))
    chosen = {
        "NMF": tfnmf.NMF(15),
        "Markov": tfnmf.MarkovNMF(3, 5),
        "Markov, cyclic": tfnmf.MarkovNMF(3, 5, "cyclic"),
        "source-filter": tfnmf.SourceFilterNMF(5, 3, harmonic=True, filter_bands=24),
    }
    ms = _per_iteration(bench, {name: partial(_iterate, m, V) for name, m in chosen.items()})
    return "; ".join(f"{name} {ms[name] / ms['NMF']:.1f}×" for name in list(chosen)[1:])


def arma(bench: Bench) -> str:
    """ARMA (rank 4, orders 3 and 2, 30 s) to the cost of 100 direct, untiled iterations."""
    ratios = []
    for path, audio in list(bench.recordings.items())[:2]:
        V = bench.spectrogram(audio[: 30 * RATE], tfnmf.STFT(2048, 512, power=2.0))
        rivals = {"direct": partial(peers.direct_arma, V, 4, 3, 2, 100)}
        ratios.append(_to_equal_cost(bench, path.name, V, tfnmf.ARMANMF(4, 3, 2), rivals, 2))
    return summary(ratios)


def convolutive(bench: Bench) -> str:
    """Convolutive NMF (rank 8, 8 frames, KL, 15 s) to the cost of 200 iterations of NMFD."""
    ratios = []
    for path, audio in list(bench.recordings.items())[:2]:
        V = bench.spectrogram(audio[: 15 * RATE])
        rivals = {"torchnmf": partial(peers.torch_nmfd, V, 8, 8, 200)}
        ratios.append(_to_equal_cost(bench, path.name, V, tfnmf.ConvolutiveNMF(8, 8), rivals, 2))
    return summary(ratios)


def _of_one_spectrogram() -> dict[str, Model]:
    """At their default sizes. A model of several microphones has a benchmark of its own."""
    return {name: make() for name, make in MODELS.items() if len(make.input_axes) == 2}


def scaling(bench: Bench) -> str:
    """Each model at its default size on 1,292 and 12,920 frames: time, and working memory."""
    log = tfnmf.STFT(2048, 512, power=1.0, sample_rate=RATE, bins_per_octave=36)
    growths, memories = [], []
    for name, model in _of_one_spectrogram().items():
        long = bench.spectrogram(bench.joined(300 * RATE), log if "shifted" in name else None)
        short = long[:, :1292].contiguous()
        runs = {
            k: lambda _, V=V, m=model: _iterate(m, V, 20) for k, V in (("1×", short), ("10×", long))
        }
        timings = race(runs, bench.rounds)
        with PeakMemory() as memory:
            fit = model.fit(long, n_iter=13, tol=0)
        factors = sum(factor.nbytes for factor in fit.factors.values())
        growths.append(timings["10×"].median / timings["1×"].median)
        memories.append((memory.peak - factors) / long.nbytes)
        print(
            f"  {name}: time {growths[-1]:.1f}× ({timings['1×']} to {timings['10×']}), memory "
            f"{memories[-1]:.1f}× the spectrogram, beyond factors of {factors / long.nbytes:.2f}×",
            flush=True,
        )
    return f"time at most {max(growths):.1f}×, memory at most {max(memories):.1f}×"


def _operations(model: Model, items: int, frames: int) -> float:
    batch = as_batch(model, torch.empty(items, 257, frames, device="meta"))
    counts = []
    with torch.no_grad():
        data = model.prepare(batch)
        warm = fitting.begin(model, data, batch, fitting.Options(updates="plain"), [0] * items)
        for n_iter in (10, 20):
            with OperationCount() as counted:
                descend(model, data, warm.factors, replace(warm.rule, fast=True), n_iter)
            counts.append(counted.count)
    return (counts[1] - counts[0]) / 10


def operations(bench: Bench) -> str:
    """Operations an iteration with a GPU's tiles: 1×256 frames, 64×256 and 1×4,096."""
    chosen = _of_one_spectrogram()
    chosen["markov, cyclic"] = tfnmf.MarkovNMF(topology="cyclic")
    for name, model in chosen.items():
        counts = (_operations(model, *shape) for shape in ((1, 256), (64, 256), (1, 4096)))
        print(f"  {name}: {', '.join(f'{count:.0f}' for count in counts)}", flush=True)
    return "all on the meta device, which allows no visit to the host"


MEASURES = {
    measure.__name__: measure
    for measure in (
        defaults,
        clips,
        command,
        nmf,
        iteration,
        models,
        arma,
        convolutive,
        scaling,
        operations,
    )
}
