"""The measures. Each prints its rows and returns its headline figure."""

import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import tfnmf
from scripts.benchmarks.speed import peers
from scripts.benchmarks.speed.measuring import (
    OperationCount,
    PeakMemory,
    cost,
    geometric_mean,
    iterations_to_reach,
    race,
)
from tfnmf.engine import Model, fitting
from tfnmf.engine.inputs import as_batch
from tfnmf.engine.loop import descend
from tfnmf.models import MODELS

RATE = 22050


@dataclass(frozen=True)
class Bench:
    recordings: Mapping[Path, Tensor]  # mono, at RATE
    device: torch.device
    rounds: int

    def spectrogram(self, audio: Tensor, stft: tfnmf.STFT | None = None) -> Tensor:
        """Kept clear of the peers' own absolute floors, and of zero, which they refuse."""
        V = (stft or tfnmf.STFT(2048, 512, power=1.0))(audio)
        return (100 * V / V.mean() + 1e-5).to(self.device).contiguous()

    def joined(self, samples: int) -> Tensor:
        audio = torch.cat(list(self.recordings.values()))
        return audio.repeat(samples // len(audio) + 1)[:samples]

    def to_equal_cost(
        self, label: str, V: Tensor, model: Model, rivals: Mapping[str, Callable], rounds: int = 0
    ) -> float:
        """How many times sooner than the faster rival `model` reaches the first rival's cost."""
        rounds = rounds or self.rounds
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


def _against_nmf_peers(bench: Bench, betas: tuple[float, ...]) -> str:
    ratios = []
    for path, audio in bench.recordings.items():
        V = bench.spectrogram(audio[: 30 * RATE])
        X = V.T.contiguous()
        for beta in betas:
            rivals = {"scikit-learn": partial(peers.scikit_learn, X.cpu().numpy(), 16, beta, 200)}
            if beta != 2:
                rivals["torchnmf"] = partial(peers.torch_nmf, X, 16, beta, 200)
            label = f"{path.name}, β={beta}"
            ratios.append(bench.to_equal_cost(label, V, tfnmf.NMF(16, beta=beta), rivals))
    return f"{geometric_mean(ratios):.1f}× ({min(ratios):.1f}-{max(ratios):.1f})"


def nmf(bench: Bench) -> str:
    """Time to the cost of scikit-learn's 200 multiplicative iterations: KL, β=0.5 and IS."""
    return _against_nmf_peers(bench, (1, 0.5, 0))


def frobenius(bench: Bench) -> str:
    """The same at β=2, against scikit-learn's coordinate descent."""
    return _against_nmf_peers(bench, (2,))


def clips(bench: Bench) -> str:
    """512 clips of 257×126 at rank 8 (KL), against a scikit-learn loop."""
    audio = bench.joined(512 * 16000).view(512, -1)
    V = bench.spectrogram(audio, tfnmf.STFT(512, 128, power=1.0))
    arrays = V.mT.contiguous().cpu().numpy()

    def loop(seed: int) -> peers.Reconstruction:
        fits = [peers.scikit_learn(X, 8, 1, 200, seed) for X in arrays]
        return lambda: torch.stack([torch.from_numpy(fit()) for fit in fits])

    return f"{bench.to_equal_cost('clips', V, tfnmf.NMF(8), {'scikit-learn': loop}, 2):.1f}×"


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


def iteration(bench: Bench) -> str:
    """One iteration at rank 16 on 1025×2584, against scikit-learn's and the bare products."""
    V = bench.spectrogram(bench.joined(2583 * 512))
    X, square = V.T.contiguous().cpu().numpy(), torch.rand(1024, 1024, device=bench.device)
    runs: dict[str, Callable[[int], object]] = {
        "GEMM": lambda n: [square @ square for _ in range(n // 10)]
    }
    for beta in (1, 0.5):
        runs[f"tfnmf β={beta}"] = partial(_iterate, tfnmf.NMF(16, beta=beta), V)
        runs[f"scikit-learn β={beta}"] = partial(peers.scikit_learn, X, 16, beta, seed=0)
    if bench.device.type == "cpu":
        other = square.numpy()
        runs["GEMM in NumPy"] = lambda n: [other @ other for _ in range(n // 10)]
    ms = _per_iteration(bench, runs)
    products = 10 * min(ms.pop(k) for k in list(ms) if "GEMM" in k) * 3 * 16 * V.numel() / 1024**3
    print(
        "  " + ", ".join(f"{k} {v:.2f} ms" for k, v in (ms | {"three products": products}).items())
    )
    kl, half = (ms[f"scikit-learn β={b}"] / ms[f"tfnmf β={b}"] for b in (1, 0.5))
    overhead = ms["tfnmf β=1"] / products
    return (
        f"KL {kl:.1f}× and β=0.5 {half:.1f}×; KL takes {overhead:.2f}× its three products, "
        f"{overhead * 3 / 4:.2f}× the usual four"
    )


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
        ratios.append(bench.to_equal_cost(path.name, V, tfnmf.ARMANMF(4, 3, 2), rivals, 2))
    return f"{geometric_mean(ratios):.1f}×"


def convolutive(bench: Bench) -> str:
    """Convolutive NMF (rank 8, 8 frames, KL, 15 s) to the cost of 200 iterations of NMFD."""
    ratios = []
    for path, audio in list(bench.recordings.items())[:2]:
        V = bench.spectrogram(audio[: 15 * RATE])
        rivals = {"torchnmf": partial(peers.torch_nmfd, V, 8, 8, 200)}
        ratios.append(bench.to_equal_cost(path.name, V, tfnmf.ConvolutiveNMF(8, 8), rivals, 2))
    return f"{geometric_mean(ratios):.1f}×"


def scaling(bench: Bench) -> str:
    """Each model at its default size on 1,292 and 12,920 frames: time, and working memory."""
    log = tfnmf.STFT(2048, 512, power=1.0, sample_rate=RATE, bins_per_octave=36)
    growths, memories = [], []
    for name, make in MODELS.items():
        model = make()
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
        data = model.tile(batch)
        factors, rule = fitting.begin(
            model, data, batch, fitting.Options(updates="plain"), [0] * items
        )
        for n_iter in (10, 20):
            with OperationCount() as counted:
                descend(model, data, factors, replace(rule, fast=True), n_iter)
            counts.append(counted.count)
    return (counts[1] - counts[0]) / 10


def operations(bench: Bench) -> str:
    """Operations an iteration with a GPU's tiles: 1×256 frames, 64×256 and 1×4,096."""
    chosen = {name: make() for name, make in MODELS.items()}
    chosen["markov, cyclic"] = tfnmf.MarkovNMF(topology="cyclic")
    for name, model in chosen.items():
        counts = (_operations(model, *shape) for shape in ((1, 256), (64, 256), (1, 4096)))
        print(f"  {name}: {', '.join(f'{count:.0f}' for count in counts)}", flush=True)
    return "all on the meta device, which allows no visit to the host"


MEASURES = {
    measure.__name__: measure
    for measure in (
        nmf,
        frobenius,
        clips,
        iteration,
        models,
        arma,
        convolutive,
        scaling,
        operations,
    )
}
