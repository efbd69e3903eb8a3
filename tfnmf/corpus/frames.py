"""A corpus as shuffled mini-batches of frames, in an order that a later run can take up."""

import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice

import torch
from torch import Tensor

from tfnmf.audio import STFT
from tfnmf.audio.blocks import stream_spectrogram
from tfnmf.corpus.results import Row
from tfnmf.errors import InputError
from tfnmf.inputs import Source, shuffle


@dataclass(slots=True, eq=False)
class _Run:
    """Consecutive frames [frames, bins] of a file. While batches are skipped, none is decoded."""

    source: Source
    place: int
    frames: int
    values: Tensor | None = None


@dataclass
class FrameStream:
    """Files in random order feed a bounded pool, from which mini-batches are drawn at random.

    record: told of each file that has been read, or has failed.
    lengths: the frames of the files that have been read, by key.
    skip: how many mini-batches an earlier stream with those `lengths` has already given.
    """

    sources: list[Source]
    stft: STFT
    run_frames: int
    pool_frames: int
    shuffler: random.Random
    record: Callable[[Row], None]
    lengths: dict[str, int] = field(default_factory=dict)
    skip: int = 0
    files_read: int = 0

    def mini_batches(self, passes: int, frames: int) -> Iterator[Tensor]:
        """Matrices [bins, about `frames`] that hold each frame `passes` times in all."""
        resuming = self.skip > 0
        for drawn, held in self._draws(passes, frames):
            if self.skip:
                self.skip -= 1
                continue
            if resuming:
                self._fill([*drawn, *held])
                resuming = False
            yield torch.cat([run.values for run in drawn if run.values is not None]).T

    def _draws(self, passes: int, frames: int) -> Iterator[tuple[list[_Run], list[_Run]]]:
        """The runs of each mini-batch, and those that are kept for later ones."""
        whole_corpus: list[_Run] = []
        for _ in range(passes):
            pool = list(whole_corpus)
            if whole_corpus:
                self.files_read += len(self.sources)
            else:
                held, spilled = 0, False
                for run in self._runs():
                    pool.append(run)
                    held += run.frames
                    if held > self.pool_frames:
                        drawn = self._draw(pool, frames)
                        held, spilled = held - sum(run.frames for run in drawn), True
                        yield drawn, pool
                whole_corpus = [] if spilled else list(pool)
            # Even shares: a last mini-batch of a few frames would count as much as a full one.
            left = sum(run.frames for run in pool)
            share = math.ceil(left / max(1, round(left / frames)))
            while pool:
                yield self._draw(pool, share), whole_corpus or pool

    def _draw(self, pool: list[_Run], frames: int) -> list[_Run]:
        drawn, count = [], 0
        while pool and count < frames:
            place = self.shuffler.randrange(len(pool))
            pool[place], pool[-1] = pool[-1], pool[place]
            drawn.append(pool.pop())
            count += drawn[-1].frames
        return drawn

    def _runs(self) -> Iterator[_Run]:
        """One pass. A file that fails is left out of later ones."""
        shuffle(self.sources, self.shuffler)
        for source in list(self.sources):
            known, place = self.lengths.get(source.key, 0), 0
            while self.skip and (left := known - place * self.run_frames) > 0:
                yield _Run(source, place, min(left, self.run_frames))
                place += 1
            try:
                if not known or place * self.run_frames < known:
                    yield from islice(self._decoded(source), place, None)
            except InputError as error:
                self.sources.remove(source)
                self.record(Row.failure(source, error))
            self.files_read += 1

    def _decoded(self, source: Source) -> Iterator[_Run]:
        file, place, left = source.open(), 0, torch.empty(0, self.stft.bins)
        for piece in stream_spectrogram(file.blocks(self.stft.sample_rate), self.stft):
            if not piece.max().isfinite():
                raise InputError("its samples are too large for audio")
            *runs, left = torch.cat([left, piece.T]).split(self.run_frames)
            for values in runs:
                # A copy, or one run left in the pool would keep its whole piece alive.
                yield _Run(source, place, len(values), values.clone())
                place += 1
        yield _Run(source, place, len(left), left.clone())
        self.lengths[source.key] = place * self.run_frames + len(left)
        seconds = file.samples / file.sample_rate
        self.record(Row.of(source, "ok", seconds=seconds, warning=file.warning or ""))

    def _fill(self, runs: list[_Run]) -> None:
        empty: dict[Source, dict[int, _Run]] = defaultdict(dict)
        for run in runs:
            if run.values is None:
                empty[run.source][run.place] = run
        for source, places in empty.items():
            for run in self._decoded(source):
                if run.place in places:
                    places[run.place].values = run.values
