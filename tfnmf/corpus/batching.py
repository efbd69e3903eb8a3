"""From headers to batches: files of one rate and like length, within a memory budget."""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from tfnmf.audio import STFT
from tfnmf.audio.blocks import cells_at_once
from tfnmf.corpus.results import Row, duration
from tfnmf.engine.sizing import resized
from tfnmf.errors import InputError
from tfnmf.inputs import Source, neighbours
from tfnmf.runners.base import Budget
from tfnmf.runners.spill import LEAST_BUDGET
from tfnmf.separation.plan import Plan

# The spectrogram, the fit's copy of it, and the start's pooled copies.
_BYTES_PER_CELL = 10
# A factor, its momentum, its last good value, and the sums of its update.
_BYTES_PER_PARAMETER = 32
# On the host: the batch's factors, a copy of the file's, and that file's bytes.
_HOST_BYTES_PER_PARAMETER = 12
_DISK_PER_BYTE = 1.5  # of that estimate, when it spills
_MOST_AUDIO_IN_TRANSIT = 2**28
# Larger batches gain nothing, and would make progress and resuming coarse.
_MOST_CELLS = {False: 2**22, True: 2**27}
_MOST_FILES = {False: 64, True: 2048}
_FEWER_FRAMES = "raise stft.hop or lower stft.sample_rate"
_LEAST_FILL = 0.75
_HEADERS_AT_ONCE = 256
# Batches are formed among neighbours, since an archive is read fastest in its own order.
_BATCHES_IN_A_WINDOW = 32


@dataclass(frozen=True, slots=True)
class Item:
    """A file whose header has been read. `device_bytes` is the memory that its fit takes.

    host_bytes: what it takes on the host when it is fitted on a GPU.
    """

    source: Source
    stft: STFT
    seconds: float
    frames: int
    cells: int
    device_bytes: int
    host_bytes: int = 0
    planes: int = 1
    remedy: str = ""  # the settings that would make it take less
    channels: int = 1
    stems: int = 0  # that are resynthesized
    has_fit: bool = False  # It is stored, and only stems are missing.
    can_spill: bool = False
    spill: tuple[Path, int] | None = None  # a `Spill`'s folder and budget; it then uses the CPU
    is_retry: bool = False  # It has run short of memory once.

    @classmethod
    def of(
        cls, source: Source, plan: Plan, stft: STFT, seconds: float, channels: int, held: int = 0
    ) -> "Item":
        """`held` counts the bytes that are kept beside the fit."""
        assert stft.sample_rate
        frames, planes = stft.frames(round(seconds * stft.sample_rate)), plan.task.planes(channels)
        model, cells = resized(plan.task.sized(plan.model)), planes * stft.bins * frames
        restarts = plan.options.restarts
        parameters = model.n_parameters(stft.bins, frames) * restarts
        memory = _BYTES_PER_CELL * cells + _BYTES_PER_PARAMETER * parameters + held
        remedy = _FEWER_FRAMES
        if _BYTES_PER_PARAMETER * parameters > memory / 2:
            sizes = {f"model.{name}": size for name, size in model.sizes().items()}
            name, size = max((sizes | {"fit.restarts": restarts}).items(), key=lambda x: x[1])
            remedy = f"most of it is for {name}={size}, so lower that"
        audio = min(4 * channels * frames * stft.hop, _MOST_AUDIO_IN_TRANSIT)
        host = audio + _HOST_BYTES_PER_PARAMETER * parameters + held
        return cls(source, stft, seconds, frames, cells, memory, host, planes, remedy, channels)

    @property
    def transform_bytes(self) -> int:
        """What a block of its STFT, or of its stems' masks and inverse STFTs, takes on a GPU."""
        samples = min(cells_at_once(torch.device("cuda")), self.frames * self.stft.n_fft)
        inverse = 12 * self.channels + self.stems * (8 + 2 * self.channels) if self.stems else 0
        return samples * (12 * self.channels + inverse)

    def count_within(self, budget: Budget, on_gpu: bool) -> int:
        """How many like it the budget holds. Each core may be transforming one on the GPU."""
        if not on_gpu:  # There a block is no larger than the cache.
            return budget.holds(self)
        left = max(0, budget.device - (os.cpu_count() or 1) * self.transform_bytes)
        whole = replace(self, device_bytes=self.device_bytes + self.transform_bytes)
        return max(budget._replace(device=left).holds(self), budget.holds(whole))


Batch = Sequence[Item]


def read_headers(
    sources: Sequence[Source], measure: Callable[[Source], Item]
) -> Iterator[Item | Row]:
    """An item for each source, or a failed row where the header already rules it out."""

    def attempt(source: Source) -> Item | Row:
        try:
            return measure(source)
        except Exception as error:
            return Row.failure(source, error)

    # Threads hide the latency of network file systems.
    with ThreadPoolExecutor(4) as pool:
        for first in range(0, len(sources), _HEADERS_AT_ONCE):
            yield from pool.map(attempt, sources[first : first + _HEADERS_AT_ONCE])


def admit(item: Item, budget: Budget, on_gpu: bool, output: Path) -> Item | Row:
    """The item, set to spill to disk if the budget does not hold it, or else a failed row."""
    if item.count_within(budget, on_gpu):
        return item
    memory = budget.host if on_gpu else budget.device
    if not item.can_spill or memory < LEAST_BUDGET:
        return Row.failure(item.source, _too_long(item, budget, on_gpu))
    needed, free = int(_DISK_PER_BYTE * item.device_bytes), shutil.disk_usage(output).free
    if needed > free:
        return Row.failure(
            item.source,
            f"its {duration(item.seconds)} do not fit in memory, so they need about "
            f"{needed / 1e6:,.0f} MB of scratch space in {output}, which has {free / 1e6:,.0f} MB "
            f"free; choose an output on another disk, raise runner.memory, or {item.remedy}",
        )
    return replace(item, spill=(output, memory))


def _too_long(item: Item, budgets: Budget, on_gpu: bool) -> InputError:
    needed = item.device_bytes + on_gpu * item.transform_bytes
    if needed <= (budget := budgets.device):
        return InputError(
            f"its {duration(item.seconds)} need about {item.host_bytes / 1e6:,.0f} MB beside the "
            f"GPU's, and the host has {budgets.host / 1e6:,.0f} MB for each worker; {item.remedy}, "
            "or give the job more memory"
        )
    fitting = duration(item.seconds * budget / needed)
    return InputError(
        f"its {duration(item.seconds)} need about {needed / 1e6:,.0f} MB, and the "
        f"budget is {budget / 1e6:,.0f} MB (about {fitting} with these settings); "
        f"{item.remedy}, take a part with start= and duration=, or raise runner.memory"
    )


def window_size(on_gpu: bool) -> int:
    """How many neighbouring files are sorted into batches together."""
    return _BATCHES_IN_A_WINDOW * _MOST_FILES[on_gpu]


def make_batches(
    items: Sequence[Item], budget: Budget, *, on_gpu: bool, most_files: int
) -> Iterator[Batch]:
    """Longest first, so that the run ends on small batches and trouble with memory shows early."""
    most_files = min(most_files, _MOST_FILES[on_gpu])

    def takes(batch: list[Item], item: Item) -> bool:
        longest, size = batch[0], len(batch) + 1
        return (
            (item.stft, item.planes) == (longest.stft, longest.planes)
            and item.frames >= _LEAST_FILL * longest.frames
            and size <= most_files
            and size * longest.cells <= _MOST_CELLS[on_gpu]
            and size <= longest.count_within(budget, on_gpu)
        )

    for part in neighbours([item.source for item in items], window_size(on_gpu)):
        batches: list[list[Item]] = []
        for item in sorted(items[part], key=lambda x: (x.stft.sample_rate, x.planes, -x.frames)):
            if batches and takes(batches[-1], item):
                batches[-1].append(item)
            else:
                batches.append([item])
        yield from sorted(batches, key=lambda batch: -batch[0].cells)
