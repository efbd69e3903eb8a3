"""Making channels that a spatial model can fit, and the way back to the recording's own."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from tfnmf.separation.channel_timing import Array, Span, Timing

_FADE = 0.004  # seconds


@dataclass(frozen=True)
class ChannelRepair:
    """timings: of each channel that is kept. gaps: in which some of those have no signal."""

    timings: dict[int, Timing]
    gaps: list[Span] = field(default_factory=list)

    @classmethod
    def none(cls, channels: int) -> Self:
        return cls(dict.fromkeys(range(channels), Timing()))

    def is_needless(self, channels: int) -> bool:
        return self == self.none(channels)

    def apply(self, audio: Array, rate: int) -> Array:
        """The kept channels of audio [channels, samples], in step."""
        return np.stack([timing.remove(audio[m], rate) for m, timing in self.timings.items()])

    def undo(self, kept: Array, channels: int, rate: int) -> Array:
        """The inverse of `apply`, with zeros for the channels that were left out."""
        audio = np.zeros((channels, kept.shape[-1]), kept.dtype)
        for row, (m, timing) in zip(kept, self.timings.items(), strict=True):
            audio[m] = timing.restore(row, rate)
        return audio

    def mute_gaps(self, kept: Array, rate: int) -> Array:
        """In place. All channels fade alike, which keeps the relations between them."""
        for start, end in self.gaps:
            first, stop = max(0, round((start - _FADE) * rate)), round((end + _FADE) * rate)
            seconds = np.arange(first, min(stop, kept.shape[-1])) / rate
            kept[:, first:stop] *= (np.maximum(start - seconds, seconds - end) / _FADE).clip(0, 1)
        return kept

    def to_json(self) -> dict[str, Any]:
        timings = [{"channel": m} | asdict(timing) for m, timing in self.timings.items()]
        return {"timings": timings, "gaps": [list(gap) for gap in self.gaps]}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        timings = {x["channel"]: Timing(x["lag"], x["drift"], x["sign"]) for x in stored["timings"]}
        return cls(timings, [(start, end) for start, end in stored["gaps"]])
