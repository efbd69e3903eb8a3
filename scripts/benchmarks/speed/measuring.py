"""Interleaved timings, the iterations needed to reach a cost, and peak memory."""

import statistics
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tfnmf
from tfnmf.ops.divergence import beta_divergence

RATE = 22050
CLOSE_ENOUGH = 1.005
_LADDER = (1, 3, 5, 7, 10, 12, 15, 17, 20, 25, 30, 40, 50, 60, 80, 100, 130, 160, 200, 300, 400)


@dataclass(frozen=True)
class Bench:
    recordings: Mapping[Path, Tensor]  # mono, at RATE
    device: torch.device
    rounds: int
    clips: int

    def spectrogram(self, audio: Tensor, stft: tfnmf.STFT | None = None) -> Tensor:
        """Kept clear of the peers' own absolute floors, and of zero, which they refuse."""
        V = (stft or tfnmf.STFT(2048, 512, power=1.0))(audio)
        return (100 * V / V.mean() + 1e-5).to(self.device).contiguous()

    def joined(self, samples: int) -> Tensor:
        audio = torch.cat(list(self.recordings.values()))
        return audio.repeat(samples // len(audio) + 1)[:samples]


class Timing:
    """The seconds that one contender took in each round, and what it returned."""

    def __init__(self) -> None:
        self.seconds: list[float] = []
        self.results: list[Any] = []

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def __str__(self) -> str:
        low, high = min(self.seconds), max(self.seconds)
        return f"{1e3 * self.median:.0f} ms ({1e3 * low:.0f}-{1e3 * high:.0f})"


def race(contenders: Mapping[str, Callable[[int], Any]], rounds: int) -> dict[str, Timing]:
    """Run each contender once a round, with the round as its seed."""
    timings = {name: Timing() for name in contenders}
    # One thread's processor time is hardly disturbed by other programs.
    alone = torch.get_num_threads() == 1 and not torch.cuda.is_initialized()
    clock = time.process_time if alone else time.perf_counter
    for seed in range(rounds):
        for name, run in contenders.items():
            time.sleep(0.15)  # The last contender's threads spin for a while before they sleep.
            began = clock()
            timings[name].results.append(run(seed))
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            timings[name].seconds.append(clock() - began)
    return timings


def cost(V: Tensor, L: Any, beta: float) -> float:
    """One measure for every contender's reconstruction."""
    model = torch.as_tensor(L).detach().to(V.device).double()
    return float(beta_divergence(V.double(), model.clamp_min(1e-12), beta).sum())


def iterations_to_reach(target: float, mean_cost: Callable[[int], float]) -> int | None:
    """The first rung of a ladder of iteration counts that comes within 0.5% of `target`."""
    return next((n for n in _LADDER if mean_cost(n) <= CLOSE_ENOUGH * target), None)


def summary(ratios: Sequence[float]) -> str:
    """The geometric mean, and the range."""
    return f"{statistics.geometric_mean(ratios):.3g}× ({min(ratios):.3g}-{max(ratios):.3g})"


class OperationCount(TorchDispatchMode):
    """The operations dispatched inside the block, other than views, which launch no kernel."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


class PeakMemory(TorchDispatchMode):
    """The most bytes held at once by tensors made inside the block, on any device."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = 0
        self._live: dict[int, int] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        given = {id(s) for s in _storages((args, kwargs))}
        for storage in _storages(result):
            if id(storage) not in given and id(storage) not in self._live:
                self._live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self._live.pop, id(storage))
        self.peak = max(self.peak, sum(self._live.values()))
        return result


def _storages(tree: Any) -> list[torch.UntypedStorage]:
    return [x.untyped_storage() for x in tree_leaves(tree) if isinstance(x, Tensor)]
