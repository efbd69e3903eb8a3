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
class _Chunk:
    """Consecutive frames [frames, bins] of a file. While batches are skipped, none is decoded."""

    source: Source
    index: int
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
    chunk_frames: int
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
            yield torch.cat([chunk.values for chunk in drawn if chunk.values is not None]).T

    def _draws(self, passes: int, frames: int) -> Iterator[tuple[list[_Chunk], list[_Chunk]]]:
        """The chunks of each mini-batch, and those that are kept for later ones."""
        whole_corpus: list[_Chunk] = []
        for _ in range(passes):
            pool = list(whole_corpus)
            if whole_corpus:
                self.files_read += len(self.sources)
            else:
                held, spilled = 0, False
                for chunk in self._chunks():
                    pool.append(chunk)
                    held += chunk.frames
                    if held > self.pool_frames:
                        drawn = self._draw(pool, frames)
                        held, spilled = held - sum(chunk.frames for chunk in drawn), True
                        yield drawn, pool
                whole_corpus = [] if spilled else list(pool)
            # Even shares: a last mini-batch of a few frames would count as much as a full one.
            left = sum(chunk.frames for chunk in pool)
            share = math.ceil(left / max(1, round(left / frames)))
            while pool:
                yield self._draw(pool, share), whole_corpus or pool

    def _draw(self, pool: list[_Chunk], frames: int) -> list[_Chunk]:
        drawn, count = [], 0
        while pool and count < frames:
            index = self.shuffler.randrange(len(pool))
            pool[index], pool[-1] = pool[-1], pool[index]
            drawn.append(pool.pop())
            count += drawn[-1].frames
        return drawn

    def _chunks(self) -> Iterator[_Chunk]:
        """One pass. A file that fails is left out of later ones."""
        shuffle(self.sources, self.shuffler)
        for source in list(self.sources):
            known, index = self.lengths.get(source.key, 0), 0
            while self.skip and (left := known - index * self.chunk_frames) > 0:
                yield _Chunk(source, index, min(left, self.chunk_frames))
                index += 1
            try:
                if not known or index * self.chunk_frames < known:
                    yield from islice(self._decode(source), index, None)
            except InputError as error:
                self.sources.remove(source)
                self.record(Row.failure(source, error))
            self.files_read += 1

    def _decode(self, source: Source) -> Iterator[_Chunk]:
        file, index, left = source.open(), 0, torch.empty(0, self.stft.bins, device="cpu")
        for piece in stream_spectrogram(file.blocks(self.stft.sample_rate), self.stft):
            if not piece.max().isfinite():
                raise InputError("its samples are too large for audio")
            *chunks, left = torch.cat([left, piece.T]).split(self.chunk_frames)
            for values in chunks:
                # A copy, or one chunk left in the pool would keep its whole piece alive.
                yield _Chunk(source, index, len(values), values.clone())
                index += 1
        yield _Chunk(source, index, len(left), left.clone())
        self.lengths[source.key] = index * self.chunk_frames + len(left)
        seconds = file.samples / file.sample_rate
        self.record(Row.of(source, "ok", seconds=seconds, warning=file.warning or ""))

    def _fill(self, chunks: list[_Chunk]) -> None:
        empty: dict[Source, dict[int, _Chunk]] = defaultdict(dict)
        for chunk in chunks:
            if chunk.values is None:
                empty[chunk.source][chunk.index] = chunk
        for source, by_index in empty.items():
            for chunk in self._decode(source):
                if chunk.index in by_index:
                    by_index[chunk.index].values = chunk.values
