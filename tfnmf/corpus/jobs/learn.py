"""One dictionary from a corpus of any size, by online updates over shuffled frames."""

import json
import math
import random
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, Self

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from tfnmf import __version__
from tfnmf.audio import STFT
from tfnmf.audio.constants import uploaded
from tfnmf.corpus.batching import Item, read_headers
from tfnmf.corpus.frames import FrameStream
from tfnmf.corpus.progress import Progress
from tfnmf.corpus.results import Row, Summary, duration
from tfnmf.engine import DictionaryLearner, Fit, Model
from tfnmf.engine.equations import auto_sizes
from tfnmf.engine.online import links_frames, without_frames
from tfnmf.engine.settings import whole_number
from tfnmf.errors import InputError
from tfnmf.files import atomic_path, digest
from tfnmf.inputs import Inputs, PathLike, Source, find_inputs
from tfnmf.runners.devices import CPU, Devices, working_devices
from tfnmf.runners.memory import usable_memory
from tfnmf.separation.plan import Plan, resolve
from tfnmf.separation.request import Request
from tfnmf.separation.transposition import suits, traits
from tfnmf.signals import sigterm_as_interrupt

# Frames are shuffled in chunks, which are longer for models that look at their neighbours.
_CHUNK_FRAMES, _TEMPORAL_CHUNK_FRAMES, _PATH_CHUNK_FRAMES = 4, 32, 256
# The first mini-batch decides the local minimum, so it is larger and is fitted several times.
_FIRST_BATCHES, _STARTS = 4, 4
# A corpus that small is fitted whole. With one start, some recordings cost 5% more.
_WHOLE_STARTS = 2
_TRAIT_STEPS = 20
_POOL_BYTES = 2**29
_LEAST_UPDATES = 40
_CHECKPOINT_EVERY_SECONDS = 30.0


@dataclass(frozen=True)
class Learn:
    """Without `passes`, the corpus is read often enough for the request's `n_iter` mini-batches.

    With neither, a corpus of a few mini-batches is fitted whole.

    checkpoint: a folder that holds the run's state until it has finished.
    """

    request: Request
    inputs: Inputs
    passes: int | None = None
    batch_frames: int = 2048
    device: str = "auto"
    root: PathLike | None = None
    start: float = 0.0
    duration: float | None = None
    checkpoint: PathLike | None = None
    channels: Sequence[int] | None = None
    join: bool = False

    def __post_init__(self) -> None:
        whole_number("batch_frames", self.batch_frames, 1)
        if self.passes is not None:
            whole_number("passes", self.passes, 1)

    @cached_property
    def plan(self) -> Plan:
        return resolve(self.request)

    def shown_settings(self) -> dict[str, Any]:
        own = {"passes": self.passes, "batch_frames": self.batch_frames}
        fit = dict.fromkeys(asdict(self.plan.options))  # The others play no part.
        fit |= {"n_iter": self._updates, "seed": self.plan.options.seed}
        return {"fit": fit, **self._span, "learn": own}

    @property
    def _span(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("start", "duration", "channels", "join")}

    @property
    def _updates(self) -> int:
        return self.request.fit.get("n_iter") or _LEAST_UPDATES

    def found(self, exclude: Sequence[PathLike]) -> tuple[Self, Sequence[Source]]:
        return self, find_inputs(self.inputs, exclude=exclude, root=self.root, **self._span)

    def measure(self, source: Source) -> Item:
        file = source.open()
        seconds, stft = file.samples / file.sample_rate, self.plan.stft_at(file.sample_rate)
        return Item.of(source, self.plan, stft, seconds, file.channels)

    @sigterm_as_interrupt()
    def run(self, progress: bool = False) -> tuple[Fit, Summary]:
        began, devices = time.monotonic(), working_devices(self.device)
        if auto_sizes(self.plan.model):
            raise InputError("learning a dictionary needs a fixed size: replace 'auto' by a number")
        self.plan.stft_at(192_000)  # refuses settings that would fail every file
        rows: dict[str, Row] = {}
        with Progress(progress) as shown:

            def record(row: Row) -> None:
                if rows.get(row.key) != row:
                    shown.note(row)
                rows[row.key] = row

            items = []
            with shown.waiting("Reading the headers"):
                sources = self.found(())[1]
                for found in read_headers(sources, self.measure):
                    if isinstance(found, Item):
                        items.append(found)
                        found = Row.of(found.source, "ok", seconds=found.seconds)
                    record(found)
            if not items:
                first = rows[sources[0].key]
                raise InputError(f"there is nothing to learn from ({first.key}: {first.error})")
            fit = self._learn(items, devices, shown, record)
        return fit, Summary([rows[source.key] for source in sources], 0, time.monotonic() - began)

    def _learn(
        self,
        items: list[Item],
        devices: Devices,
        shown: Progress,
        record: Callable[[Row], None],
    ) -> Fit:
        # A dictionary has one rate: the one that most of the audio has.
        seconds_at: dict[STFT, float] = defaultdict(float)
        for item in items:
            seconds_at[item.stft] += item.seconds
        stft, seconds = max(seconds_at, key=seconds_at.__getitem__), sum(seconds_at.values())
        assert stft.sample_rate
        frame_seconds = stft.hop / stft.sample_rate
        per_pass = max(1, round(seconds / frame_seconds / self.batch_frames))
        is_whole = per_pass <= _FIRST_BATCHES and not (
            self.passes or self.request.fit.get("n_iter")
        )
        passes = 1 if is_whole else self.passes or math.ceil(self._updates / per_pass)

        device = devices.best
        model, seed, sources = self.plan.model, self.plan.options.seed, [x.source for x in items]
        settings = {"passes": passes, "frames": self.batch_frames, "version": __version__}
        marks = [(x.key, x.start, x.duration, x.channels, x.stamp()) for x in sources]
        name = digest(self.plan.settings() | settings | {"files": marks})
        checkpoint = _Checkpoint(Path(self.checkpoint, name) if self.checkpoint else None)
        state, notes = checkpoint.read(device)
        room = min(_POOL_BYTES, usable_memory(CPU) // 2) // (4 * stft.bins)
        pool, done = notes.get("pool", max(self.batch_frames, room)), notes.get("done", 0)
        order = random.Random(seed)
        # A whole fit takes each file in one piece.
        chunk = (_FIRST_BATCHES + 1) * self.batch_frames if is_whole else _chunk_frames(model)
        stream = FrameStream(sources, stft, chunk, pool, order, record)
        stream.lengths, stream.skip = notes.get("lengths", {}), done
        shown.say(
            f"Learning {model.name} from {len(items)} file{'s' * (len(items) != 1)} "
            f"({duration(seconds)} at {stft.sample_rate} Hz) in {passes} "
            f"pass{'es' * (passes != 1)} on {device}"
            + f", since {devices.note}" * bool(devices.note)
            + f", continuing after mini-batch {done}" * bool(state)
        )
        shown.start(len(items) * passes, seconds * passes)
        shown.advance(0, done * self.batch_frames * frame_seconds)
        given, counted = done, 0

        def upload_and_count() -> Iterator[Tensor]:
            nonlocal given, counted
            for V in _read_ahead(stream.mini_batches(passes, self.batch_frames), device):
                given += 1
                yield uploaded(V.T, device).T
                shown.advance(stream.files_read - counted, V.shape[-1] * frame_seconds)
                counted = stream.files_read

        def keep() -> None:
            notes = {"done": done, "pool": pool, "lengths": dict(stream.lengths)}
            checkpoint.write(learner.state() | {"sample": sample}, notes)

        batches = upload_and_count()
        if is_whole:
            return _fit_whole(model, stft, seed, _join_sounding(batches)).to("cpu")
        if state:
            learner, sample = DictionaryLearner.restored(model, stft, state), state["sample"]
        else:
            first = _join_sounding(batches, min(_FIRST_BATCHES, per_pass))
            learner, sample = _best_start(model, stft, seed, first), first[:, : self.batch_frames]
        done, kept = given, time.monotonic()
        try:
            for V in batches:
                learner.update(V)
                done = given
                if time.monotonic() - kept > _CHECKPOINT_EVERY_SECONDS:
                    keep()
                    kept = time.monotonic()
        except BaseException:
            with suppress(Exception):  # a broken device or a full disk may be what stopped it
                keep()
            raise
        fit = _with_traits(learner.result(), sample).to("cpu")
        checkpoint.remove()
        return fit


@dataclass(frozen=True)
class _Checkpoint:
    """A file named by the run's settings and inputs. With no path, nothing is kept."""

    path: Path | None

    def read(self, device: torch.device) -> tuple[dict[str, Tensor], dict[str, Any]]:
        with suppress(OSError, SafetensorError, KeyError, ValueError):  # then it starts afresh
            if self.path:
                # Read whole, since Windows cannot replace or remove a file that is mapped.
                state = load(self.path.read_bytes())
                notes = json.loads(state.pop("notes").numpy().tobytes())
                return {name: value.to(device) for name, value in state.items()}, notes
        return {}, {}

    def write(self, state: dict[str, Tensor], notes: dict[str, Any]) -> None:
        if self.path:
            tensors = {name: value.cpu().contiguous().clone() for name, value in state.items()}
            text = bytearray(json.dumps(notes).encode())
            tensors["notes"] = torch.frombuffer(text, dtype=torch.uint8)
            with atomic_path(self.path) as partial:
                partial.write_bytes(save(tensors))

    def remove(self) -> None:
        if self.path:
            self.path.unlink(missing_ok=True)


def _chunk_frames(model: Model) -> int:
    if hasattr(model, "smoothing_ms"):  # It follows a path through seconds of sound.
        return _PATH_CHUNK_FRAMES
    return max(_TEMPORAL_CHUNK_FRAMES, 16 * model.memory) if links_frames(model) else _CHUNK_FRAMES


def _join_sounding(batches: Iterator[Tensor], count: int | None = None) -> Tensor:
    """The first `count` mini-batches that are not silent, as one."""
    first = list(islice((V for V in batches if V.any()), count))
    if not first:
        raise InputError("there is nothing to learn from: the input is silent or unreadable")
    return first[0] if len(first) == 1 else torch.cat(first, -1)


def _fit_whole(model: Model, stft: STFT, seed: int, V: Tensor) -> Fit:
    options: dict[str, Any] = {**model.preset.options, "seed": seed, "restarts": _WHOLE_STARTS}
    fit = model.fit(V, stft=stft, **options)
    return replace(without_frames(fit), extras=traits(V, fit))


def _with_traits(dictionary: Fit, sample: Tensor) -> Fit:
    model, stft = dictionary.model, dictionary.stft
    if not suits(model, stft):
        return dictionary
    fit = model.fit(sample, fixed=dictionary.dictionary, n_iter=_TRAIT_STEPS, stft=stft)
    return replace(dictionary, extras=traits(sample, fit))


def _best_start(model: Model, stft: STFT, seed: int, V: Tensor) -> DictionaryLearner:
    """The best of several learners, after their first mini-batch."""
    learners = [
        DictionaryLearner(model, stft=stft, seed=_STARTS * seed + n) for n in range(_STARTS)
    ]
    for learner in learners:
        learner.update(V)
    return min(learners, key=lambda learner: float(learner.result().cost))


def _read_ahead(batches: Iterator[Tensor], device: torch.device) -> Iterator[Tensor]:
    """Decode the next mini-batch while a GPU fits this one. On a CPU, that would slow the fit."""
    if device.type == "cpu":
        yield from batches
        return
    with ThreadPoolExecutor(1) as pool:
        upcoming = pool.submit(next, batches, None)
        while (batch := upcoming.result()) is not None:
            upcoming = pool.submit(next, batches, None)
            yield batch
