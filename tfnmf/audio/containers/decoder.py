"""What every decoder offers."""

from collections.abc import Iterable, Iterator

import numpy as np

BLOCK = 2**17
# Float32 [n, channels], or None in place of audio that is damaged.
Pieces = Iterator[np.ndarray | None]


class Decoder:
    """One stream of audio, whose header has been read.

    `samples` is the length that the header states. It is exact if `promised` equals it. A file that
    decodes to fewer than `promised` is cut off. `notes` has a sentence for each thing that was
    left out or chosen.
    """

    sample_rate: int
    channels: int
    samples: int
    promised = 0
    streams = 1
    cut_off = False
    notes: dict[str, str]

    def pieces(self, first: int, count: int | None) -> Pieces:
        """The audio from sample `first`. With `count`, a decoder may stop after so many."""
        raise NotImplementedError


def slice_pieces(
    pieces: Iterable[np.ndarray | None], skip: int, count: int | None = None
) -> Pieces:
    """`count` samples after the first `skip`, and the damage that lies among them."""
    if count is not None and count <= 0:
        return
    for piece in pieces:
        if piece is None:
            if not skip:
                yield None
            continue
        kept = piece[skip:][:count]
        skip = max(0, skip - len(piece))
        if len(kept):
            yield kept
        if count is not None and not (count := count - len(kept)):
            return


def gather_blocks(pieces: Pieces) -> Pieces:
    """The same audio in blocks of at least `BLOCK` samples."""
    pending: list[np.ndarray] = []
    count = 0
    for piece in pieces:
        if piece is None:
            yield None
            continue
        pending.append(piece)
        count += len(piece)
        if count >= BLOCK:
            yield np.concatenate(pending)
            pending, count = [], 0
    if count:
        yield np.concatenate(pending)
