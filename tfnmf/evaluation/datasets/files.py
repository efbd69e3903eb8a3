"""Where a track's audio lies."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tfnmf.audio import AudioFile
from tfnmf.errors import InputError

MIXTURE_NAMES = ("mixture", "mix")


class Part(NamedTuple):
    """A stem or a mixture: a file, or one of its streams, or some of its channels."""

    path: Path
    label: str  # for messages
    stream: int | None = None
    channels: tuple[int, ...] = ()

    @classmethod
    def of(cls, path: Path) -> "Part":
        return cls(path, path.name)

    def open(
        self, start: float = 0.0, duration: float | None = None, channels: Sequence[int] = ()
    ) -> AudioFile:
        """`channels` picks among the part's own."""
        own = self.channels
        try:
            if own and channels and max(channels) >= len(own):
                raise InputError(f"has {len(own)} channels, counted from 0, so not {[*channels]}")
            return AudioFile(
                self.path,
                start=start,
                duration=duration,
                stream=self.stream,
                channels=[own[n] for n in channels] if own and channels else channels or own,
            )
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from None


@dataclass(frozen=True)
class TrackFiles:
    """`tolerance` is the share of the mixture's energy by which the stems' sum may miss it."""

    mixture: Part | None
    stems: Mapping[str, Part]
    tolerance: float = 0.01

    @property
    def parts(self) -> list[Part]:
        return [*self.stems.values(), *filter(None, [self.mixture])]


def by_name(paths: Iterable[Path]) -> dict[str, Part]:
    """Each file by its name without the suffix."""
    parts: dict[str, Part] = {}
    for path in paths:
        name = path.stem.lower() if path.stem.lower() in MIXTURE_NAMES else path.stem
        if (other := parts.setdefault(name, Part.of(path))).path != path:
            raise InputError(f"{other.label} and {path.name} are both {name!r}; remove one")
    return parts
