"""What every route says: what it needs, how it starts the fit, and how it splits it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from tfnmf.audio import STFT, spectrogram, stream_stems
from tfnmf.audio.blocks import Audio, resampled
from tfnmf.audio.resynthesis import check_resynthesis
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.separation.phase import stream_misi
from tfnmf.separation.split import Split

if TYPE_CHECKING:
    from tfnmf.separation.separator import Separator

REST = "rest"
"""The stem of the free components."""

LONG_WINDOW: Mapping[str, Any] = {"window_ms": 128.0}
"""Frames that resolve the partials of low notes."""

Pools = dict[str, list[str]]


@dataclass(frozen=True)
class Recording:
    """Audio that can be read more than once, whole or in blocks [channels, n].

    audio: gives it afresh at a sample rate, or for None at its own.
    device: where it is to be analysed, wherever its blocks are.
    """

    audio: Callable[[int | None], Audio]
    sample_rate: int
    channels: int
    samples: int
    device: torch.device

    @classmethod
    def of(cls, audio: Tensor, sample_rate: int, device: torch.device | None = None) -> "Recording":
        channels, samples = audio.shape
        read = partial(resampled, audio, sample_rate)
        return cls(read, sample_rate, channels, samples, device or audio.device)


@dataclass(frozen=True)
class Defaults:
    """What suits a route, where the user set nothing.

    components: how many of NMF's; other models take their `component_worth` into account.
    settings: of the model named here. stft: any of the `stft.` settings. options: of the fit.
    """

    model: str = "nmf"
    components: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    stft: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)


class Route(ABC):
    """One way to stems. A recording meets `analyse`, `start`, `split` and `render`."""

    name: ClassVar[str]
    words: ClassVar[tuple[str, ...]] = ()  # the values of `sources` that ask for it
    takes: ClassVar[tuple[str, ...]] = ("sources",)  # the Separator's choices that it reads
    batched: ClassVar = True  # whether recordings can share a call of the fit
    has_oracle: ClassVar = True  # whether components can be regrouped by the true stems
    own_models: ClassVar[Mapping[str, str]] = {}  # that no other route can fit → how to ask

    def __init__(self, asked: "Separator") -> None:
        self.asked = asked

    @classmethod
    def is_asked(cls, asked: "Separator") -> bool:
        return asked.sources in cls.words

    # What it needs.

    def defaults(self) -> Defaults:
        return Defaults()

    def check(self, model: Model, stft: STFT) -> None:
        """Refuse what could not give stems, before a fit is spent on it."""
        check_resynthesis(stft, self.asked.resynthesis, self.asked.exponent)

    def sized(self, model: Model) -> Model:
        """The model at the size that will be fitted, which decides the memory."""
        return model

    def planes(self, channels: int) -> int:
        """How many real spectrograms `analyse` makes of so many channels. Raises to refuse them."""
        return 1

    # How it starts the fit.

    def analyse(self, recording: Recording, stft: STFT) -> tuple[Tensor, "Route"]:
        """What is fitted, [..., F, T], and the route that goes on with this recording.

        That is the same route, or one that holds what it found. Only the first can be batched.
        """
        assert stft.sample_rate
        samples = recording.samples * stft.sample_rate // recording.sample_rate
        audio = recording.audio(stft.sample_rate)
        return spectrogram(audio, stft, samples=samples + 1, device=recording.device), self

    def start(self, model: Model, stft: STFT, V: Tensor) -> tuple[Model, dict[str, Any]]:
        """The model to fit to V (one item or a batch), and keywords of its `fit`, as `init`."""
        return model, {}

    # How it splits it.

    @abstractmethod
    def split(self, fit: Fit, recording: Recording) -> Split:
        """Share out one item's components."""

    def render(self, split: Split, recording: Recording) -> Iterator[Tensor]:
        """Consecutive blocks [stems, channels, n] of the stems' audio."""
        asked, stft = self.asked, split.fit.stft
        assert stft
        source = (recording.audio(None), split.parts, split.fit.frames, stft)
        shared: dict[str, Any] = {"sample_rate": recording.sample_rate, "exponent": asked.exponent}
        shared["device"] = split.fit.cost.device
        if asked.misi:
            return stream_misi(*source, **shared, n_iter=asked.misi)
        return stream_stems(*source, **shared, method=asked.resynthesis)

    # How it is scored.

    @property
    def grouping(self) -> str:
        """What it knows of the sources, as the tables of scores call it."""
        return "blind"

    def references(self, names: Sequence[str]) -> tuple[dict[str, Any], Pools]:
        """For a track with these true stems: changes to the Separator, and the stems to score by.

        A pool of true stems is summed, and compared with the stem of the pool's name. Pools and
        stems that share no name are paired for the best score.
        """
        return {}, {name: [name] for name in names}


def with_rest(members: Mapping[str, Sequence[int]], free: int) -> dict[str, Sequence[int]]:
    """Named groups of components, and the free components after them."""
    if free and REST in members:
        raise InputError(f"{REST!r} names the free components' stem; choose another name")
    first = sum(map(len, members.values()))
    return {**members, REST: range(first, first + free)} if free else dict(members)


def check_unnumbered(asked: "Separator", names: Sequence[str]) -> None:
    if asked.sources is not None:
        raise InputError(f"the stems are already named ({', '.join(names)}); leave sources out")
