"""Time an iteration of NMF and of ARMA with and without `compile`, and count its kernels."""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch._inductor import metrics
from torch.utils._python_dispatch import TorchDispatchMode

import tfnmf
from tfnmf.engine import Model, graphs, loop
from tfnmf.engine.fitting import Options, begin
from tfnmf.engine.inputs import as_batch

_PRODUCTS = ("aten::mm", "aten::bmm", "aten::addmm", "aten::baddbmm")


@dataclass(frozen=True)
class Comparison:
    """Each pair is eager, then compiled."""

    milliseconds: tuple[float, float]
    kernels: tuple[int, int]
    cost_ratio: float
    compiling_seconds: float


def _timed(model: Model, V: Tensor, n_iter: int, compile: bool) -> tuple[float, float]:
    """The CPU milliseconds of an iteration after the first ten, checks included, and the cost."""
    times: list[float] = []

    def note(progress: object) -> None:
        times.append(time.process_time())

    fit = model.fit(V, n_iter=n_iter, tol=0, start="random", compile=compile, progress=note)
    return 1000 * (times[-1] - times[0]) / (n_iter - 10), float(fit.cost)


def _kernels(model: Model, V: Tensor) -> tuple[int, int]:
    """Of one iteration: the operations that compute, and the fused loops and products left."""
    batch = as_batch(model, V)
    data = model.prepare(batch)
    warm = begin(model, data, batch, Options(start="random"), [0])
    factors, rule = warm.factors, warm.rule.floored_for(warm.factors, model.domains)
    arguments = (model, data, factors, dict(factors), V.new_ones(1), rule)
    metrics.reset()
    graphs.run(loop.advance, *arguments)
    with torch.profiler.profile() as profile:
        graphs.run(loop.advance, *arguments)
    products = sum(event.name in _PRODUCTS for event in profile.events())
    with _Counter() as counter:
        loop.advance(*arguments)
    return counter.count, metrics.generated_kernel_count + products


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.__name__
        self.count += not (func.is_view or "empty" in name or "view" in name)
        return func(*args, **(kwargs or {}))


def compare(model: Model, V: Tensor, n_iter: int) -> Comparison:
    began = time.perf_counter()
    with torch.no_grad():
        kernels = _kernels(model, V[:, :32])
    seconds = time.perf_counter() - began
    eager, compiled = (_timed(model, V, n_iter, flag) for flag in (False, True))
    return Comparison((eager[0], compiled[0]), kernels, compiled[1] / eager[1], seconds)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, help="music, of which 10 s are used")
    audio = tfnmf.load_audio(parser.parse_args(argv).recording, 44100, duration=10)[0].mean(0)
    for model, n_iter in ((tfnmf.NMF(16), 200), (tfnmf.ARMANMF(4), 30)):
        V = tfnmf.STFT(2048, 512, power=model.preset.power)(audio)
        found = compare(model, V if model.depth > 1 else V[:, :384], n_iter)
        (eager, compiled), (before, after) = found.milliseconds, found.kernels
        print(
            f"{model.name}: {eager:.2f} → {compiled:.2f} ms ({eager / compiled:.2f}×), "
            f"{before} → {after} kernels, cost × {found.cost_ratio:.5f}, "
            f"{found.compiling_seconds:.0f} s to compile one graph",
            flush=True,
        )


if __name__ == "__main__":
    main()
