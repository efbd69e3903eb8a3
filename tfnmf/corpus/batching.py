"""From headers to batches: files of one rate and like length, within a memory budget."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache

from tfnmf.audio import STFT, AudioFile
from tfnmf.corpus.results import Row, duration
from tfnmf.engine import Model
from tfnmf.engine.sizing import resized
from tfnmf.errors import InputError
from tfnmf.inputs.finding import Source

# The spectrogram, the fit's copy of it, and a margin.
_BYTES_PER_CELL = 9
# A factor, its momentum, its last good value, and the sums of its update.
_BYTES_PER_PARAMETER = 32
# Larger batches gain nothing, and would make progress and resuming coarse.
_MOST_CELLS = {False: 2**22, True: 2**27}
_MOST_FILES = {False: 64, True: 2048}
_LEAST_FILL = 0.75
_HEADERS_AT_ONCE = 256


@dataclass(frozen=True, slots=True)
class Item:
    """A file whose header has been read. `memory` is what fitting it takes, in bytes."""

    source: Source
    stft: STFT
    seconds: float
    frames: int
    cells: int
    memory: int


Batch = Sequence[Item]


def measure(
    sources: Sequence[Source], stft_at: Callable[[int], STFT], model: Model, restarts: int = 1
) -> Iterator[Item | Row]:
    """An item for each file, or a failed row where the header already rules it out."""
    sized = resized(model)

    @cache
    def transform(rate: int) -> tuple[STFT, int]:
        stft = stft_at(rate)
        return stft, stft.bins

    def measure_one(source: Source) -> Item | Row:
        try:
            file = AudioFile(source.path)
            stft, bins = transform(file.sample_rate)
            assert stft.sample_rate
            frames = stft.frames(file.samples * stft.sample_rate // file.sample_rate)
            parameters = sized.n_parameters(bins, frames) * restarts
        except Exception as error:
            return Row.failure(source, error)
        memory = _BYTES_PER_CELL * bins * frames + _BYTES_PER_PARAMETER * parameters
        return Item(source, stft, file.samples / file.sample_rate, frames, bins * frames, memory)

    # Threads hide the latency of network file systems.
    with ThreadPoolExecutor(4) as pool:
        for first in range(0, len(sources), _HEADERS_AT_ONCE):
            yield from pool.map(measure_one, sources[first : first + _HEADERS_AT_ONCE])


def too_long(item: Item, budget: int) -> InputError:
    return InputError(
        f"its {duration(item.seconds)} need about {item.memory / 1e6:,.0f} MB, and the budget is "
        f"{budget / 1e6:,.0f} MB (about {duration(item.seconds * budget / item.memory)} with these "
        "settings). Raise runner.memory or stft.hop, lower stft.sample_rate, or cut the file"
    )


def make_batches(
    items: Iterable[Item], budget: int, *, on_gpu: bool, most_files: int | None = None
) -> list[Batch]:
    """Longest first, so that the run ends on small batches and trouble with memory shows early."""
    most_files = min(most_files or _MOST_FILES[on_gpu], _MOST_FILES[on_gpu])
    batches: list[list[Item]] = []
    for item in sorted(items, key=lambda item: (item.stft.sample_rate, -item.frames)):
        if batches:
            longest, size = batches[-1][0], len(batches[-1]) + 1
            if (
                item.stft == longest.stft
                and item.frames >= _LEAST_FILL * longest.frames
                and size <= most_files
                and size * longest.cells <= _MOST_CELLS[on_gpu]
                and size * longest.memory <= budget
            ):
                batches[-1].append(item)
                continue
        batches.append([item])
    return sorted(batches, key=lambda batch: -batch[0].cells)
