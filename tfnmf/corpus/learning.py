"""One dictionary from a corpus of any size, by online updates over shuffled frames."""

import math
import random
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import torch
from torch import Tensor

from tfnmf.audio import STFT, AudioFile
from tfnmf.audio.blocks import stream_spectrogram
from tfnmf.corpus.batching import Item, measure
from tfnmf.corpus.progress import Progress
from tfnmf.corpus.recipe import Recipe
from tfnmf.corpus.results import Row, Summary, duration
from tfnmf.engine import DictionaryLearner, Fit, Model
from tfnmf.errors import InputError
from tfnmf.inputs.finding import Inputs, find_inputs
from tfnmf.runners.devices import choose_devices, parse_memory, usable_memory

# Frames are shuffled in runs, which are longer for models that look at their neighbours.
_RUN_FRAMES, _TEMPORAL_RUN_FRAMES = 4, 32
# The first mini-batch decides the local minimum, so it is larger and is fitted several times.
_FIRST_BATCHES, _STARTS = 4, 4
_POOL_BYTES = 2**29
_LEAST_UPDATES = 40


def learn_dictionary(
    inputs: Inputs,
    recipe: Recipe,
    *,
    passes: int | None = None,
    batch_frames: int = 2048,
    updates: int | None = None,
    device: str = "auto",
    memory: int | str | None = None,
    progress: bool = False,
) -> tuple[Fit, Summary]:
    """Without `passes`, the corpus is read often enough for `updates` mini-batches."""
    began = time.monotonic()
    for name, value in (("passes", passes), ("batch_frames", batch_frames)):
        if value is not None and value < 1:
            raise InputError(f"{name} must be at least 1, not {value}")
    chosen = choose_devices(device)[0]
    budget = parse_memory(memory) if memory else usable_memory(torch.device("cpu"))
    sources = find_inputs(inputs)
    with Progress(progress) as shown:
        rows: dict[str, Row] = {}

        def record(row: Row) -> None:
            if rows.get(row.path) != row:
                shown.note(row)
            rows[row.path] = row

        items = []
        for found in measure(sources, recipe.stft_at, recipe.model):
            items.append(found) if isinstance(found, Item) else record(found)
        if not items:
            first = rows[sources[0].path]
            raise InputError(f"there is nothing to learn from ({first.path}: {first.error})")

        # A dictionary has one rate: the one that most of the audio has.
        seconds_at: dict[STFT, float] = Counter()  # type: ignore[assignment]
        for item in items:
            seconds_at[item.stft] += item.seconds
        stft = max(seconds_at, key=seconds_at.__getitem__)
        assert stft.sample_rate
        seconds = sum(seconds_at.values())
        frame_seconds = stft.hop / stft.sample_rate
        per_pass = max(1, round(seconds / frame_seconds / batch_frames))
        passes = passes or math.ceil((updates or _LEAST_UPDATES) / per_pass)

        seed = recipe.fit_options["seed"]
        run_frames = _run_frames(recipe.model)
        pool_frames = max(batch_frames, min(_POOL_BYTES, budget // 2) // (4 * stft.bins))
        stream = _FrameStream(items, stft, run_frames, pool_frames, random.Random(seed), record)
        shown.say(
            f"Learning {recipe.model.name} from {len(items)} file{'s' * (len(items) != 1)} "
            f"({duration(seconds)} at {stft.sample_rate} Hz) in {passes} "
            f"pass{'es' * (passes != 1)} on {chosen}"
        )
        shown.start(len(items) * passes, seconds * passes)
        counted = 0

        def watched() -> Iterator[Tensor]:
            nonlocal counted
            for V in _read_ahead(stream.mini_batches(passes, batch_frames)):
                yield V.to(chosen)
                shown.advance(stream.files_read - counted, V.shape[-1] * frame_seconds)
                counted = stream.files_read

        batches = watched()
        learner = _best_start(recipe.model, stft, seed, batches, min(_FIRST_BATCHES, per_pass))
        for V in batches:
            learner.update(V)
    summary = Summary([rows[source.path] for source in sources], 0, time.monotonic() - began)
    return learner.result().to("cpu"), summary


def _run_frames(model: Model) -> int:
    temporal = model.memory or model.paths or getattr(model, "continuity", 0)
    return max(_TEMPORAL_RUN_FRAMES, 16 * model.memory) if temporal else _RUN_FRAMES


def _best_start(
    model: Model, stft: STFT, seed: int, batches: Iterator[Tensor], count: int
) -> DictionaryLearner:
    """The best of several learners, on the first `count` mini-batches that are not silent."""
    learners = [
        DictionaryLearner(model, stft=stft, seed=_STARTS * seed + n) for n in range(_STARTS)
    ]
    first = list(islice((V for V in batches if V.any()), count))
    if not first:
        raise InputError("there is nothing to learn from: the input is silent or unreadable")
    V = torch.cat(first, -1)
    for learner in learners:
        learner.update(V)
    return min(learners, key=lambda learner: float(learner.result().cost))


class _FrameStream:
    """Files in random order feed a bounded pool, from which mini-batches are drawn at random."""

    def __init__(
        self,
        items: list[Item],
        stft: STFT,
        run_frames: int,
        pool_frames: int,
        shuffler: random.Random,
        record: Callable[[Row], None],
    ) -> None:
        self._items, self._stft, self._shuffler, self._record = items, stft, shuffler, record
        self._run_frames, self._pool_frames = run_frames, pool_frames
        self.files_read = 0

    def mini_batches(self, passes: int, frames: int) -> Iterator[Tensor]:
        """Matrices [bins, about `frames`] that hold each frame `passes` times in all."""
        whole_corpus: list[Tensor] | None = None
        for _ in range(passes):
            if whole_corpus is not None:
                pool = list(whole_corpus)
                self.files_read += len(self._items)
            else:
                pool, held, spilled = [], 0, False
                for run in self._runs():
                    pool.append(run)
                    held += len(run)
                    if held > self._pool_frames:
                        drawn = self._draw(pool, frames)
                        held, spilled = held - drawn.shape[-1], True
                        yield drawn
                whole_corpus = None if spilled else list(pool)
            # Even shares: a last mini-batch of a few frames would count as much as a full one.
            left = sum(map(len, pool))
            share = math.ceil(left / max(1, round(left / frames)))
            while pool:
                yield self._draw(pool, share)

    def _draw(self, pool: list[Tensor], frames: int) -> Tensor:
        drawn, count = [], 0
        while pool and count < frames:
            place = self._shuffler.randrange(len(pool))
            pool[place], pool[-1] = pool[-1], pool[place]
            drawn.append(pool.pop())
            count += len(drawn[-1])
        return torch.cat(drawn).T

    def _runs(self) -> Iterator[Tensor]:
        """Runs of frames [some, bins]. A file that fails is left out of later passes."""
        self._shuffler.shuffle(self._items)
        for item in list(self._items):
            try:
                file = AudioFile(item.source.path)
                for piece in stream_spectrogram(file.blocks(self._stft.sample_rate), self._stft):
                    if not piece.max().isfinite():
                        raise InputError("its samples are too large for audio")
                    # Copies, or one run left in the pool would keep its whole piece alive.
                    yield from (run.clone() for run in piece.T.split(self._run_frames))
                warning = file.warning or ""
                self._record(Row(item.source.path, "ok", seconds=item.seconds, warning=warning))
            except InputError as error:
                self._items.remove(item)
                self._record(Row.failure(item.source, error))
            self.files_read += 1


def _read_ahead(batches: Iterator[Tensor]) -> Iterator[Tensor]:
    """Decode the next mini-batch while this one is being fitted."""
    with ThreadPoolExecutor(1) as pool:
        upcoming = pool.submit(next, batches, None)
        while (batch := upcoming.result()) is not None:
            upcoming = pool.submit(next, batches, None)
            yield batch
