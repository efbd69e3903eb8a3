"""From headers to batches: files of one rate and like length, within a memory budget."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from tfnmf.audio import STFT
from tfnmf.corpus.results import Row, duration
from tfnmf.engine.sizing import resized
from tfnmf.errors import InputError
from tfnmf.inputs import Source, neighbours
from tfnmf.runners.base import Budget
from tfnmf.separation.plan import Plan

# The spectrogram, the fit's copy of it, and the start's pooled copies.
_BYTES_PER_CELL = 10
# A factor, its momentum, its last good value, and the sums of its update.
_BYTES_PER_PARAMETER = 32
# On the host: the batch's factors, a copy of the file's, and that file's bytes.
_HOST_BYTES_PER_PARAMETER = 12
_MOST_AUDIO_IN_TRANSIT = 2**28
# Larger batches gain nothing, and would make progress and resuming coarse.
_MOST_CELLS = {False: 2**22, True: 2**27}
_MOST_FILES = {False: 64, True: 2048}
_FEWER_FRAMES = "raise stft.hop, lower stft.sample_rate or cut the file"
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


def too_long(item: Item, budgets: Budget) -> InputError:
    if item.device_bytes <= (budget := budgets.device):
        return InputError(
            f"its {duration(item.seconds)} need about {item.host_bytes / 1e6:,.0f} MB beside the "
            f"GPU's, and the host has {budgets.host / 1e6:,.0f} MB for each worker; {item.remedy}, "
            "or give the job more memory"
        )
    fitting = duration(item.seconds * budget / item.device_bytes)
    return InputError(
        f"its {duration(item.seconds)} need about {item.device_bytes / 1e6:,.0f} MB, and the "
        f"budget is {budget / 1e6:,.0f} MB (about {fitting} with these settings); "
        f"{item.remedy}, or raise runner.memory"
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
            and size <= budget.holds(longest)
        )

    for part in neighbours([item.source for item in items], window_size(on_gpu)):
        batches: list[list[Item]] = []
        for item in sorted(items[part], key=lambda x: (x.stft.sample_rate, x.planes, -x.frames)):
            if batches and takes(batches[-1], item):
                batches[-1].append(item)
            else:
                batches.append([item])
        yield from sorted(batches, key=lambda batch: -batch[0].cells)
