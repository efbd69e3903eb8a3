"""What a route adds to a task: when it is asked for, and how it turns a fit into stems."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor

from tfnmf.audio import STFT, stream_stems
from tfnmf.audio.resynthesis import check_resynthesis
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.separation.phase import stream_misi
from tfnmf.separation.separator import OPTIONS, Separator
from tfnmf.separation.split import Split
from tfnmf.task import Analysis, Recording, Task

REST = "rest"
"""The stem of the free components."""

LONG_WINDOW: Mapping[str, Any] = {"window_ms": 128.0}
"""Frames that resolve the partials of low notes."""

Pools = dict[str, list[str]]


class Route(Task, ABC):
    """One way to stems. A recording meets `analyse`, `fit`, `split` and `render`.

    `split` and `render` also serve stored fits. There `asked` has no dictionaries and no score,
    so whatever they need of those goes into `stem_settings`.
    """

    name: ClassVar[str]
    words: ClassVar[tuple[str, ...]] = ()  # the values of `sources` that ask for it
    takes: ClassVar[tuple[str, ...]] = ()  # its options, beside those that all routes take
    grouping: ClassVar = "blind"  # what it knows of the sources, as the tables of scores call it
    has_oracle: ClassVar = True  # whether components can be regrouped by the true stems
    own_models: ClassVar[Mapping[type[Model], str]] = {}  # that only it can fit → how to ask

    def __init__(
        self, asked: Separator, route_for: Callable[..., "Route"], command: str | None = None
    ) -> None:
        """route_for: gives any other route, for one that builds on it.

        command: "decompose", which wants no stems, or "separate", which takes any number of them.
            Other callers count on the stems that they asked for.
        """
        self.asked, self.route_for, self.command = asked, route_for, command

    # The request.

    @classmethod
    def is_asked(cls, asked: Separator) -> bool:
        return asked.sources in cls.words

    @classmethod
    def accepts(cls, option: str) -> bool:
        return option in cls.takes or not OPTIONS[option].misplaced

    @classmethod
    def normalize(cls, asked: Separator, command: str | None) -> Separator:
        """The request in one spelling, with its own defaults. Doing so twice changes nothing."""
        return asked

    def validate(self) -> None:
        """Refuse a request that is wrong whatever the model and the recording."""

    def check(self, model: Model, stft: STFT) -> None:
        """Refuse what could not give stems, before a fit is spent on it."""
        self.check_rendering(stft)

    def check_rendering(self, stft: STFT) -> None:
        check_resynthesis(stft, self.asked.resynthesis, self.asked.exponent)

    # The fit.

    def fit(self, model: Model, stft: STFT, analysis: Analysis, **options: Any) -> Fit:
        fit = super().fit(model, stft, analysis, **options)
        return replace(fit, stem_settings=self.stem_settings(analysis))

    def stem_settings(self, analysis: Analysis) -> dict[str, Any]:
        """JSON data for `split`. Any "labels", "remarks", "warnings" and "files" join the split."""
        return self.stored_request()

    def stored_request(self) -> dict[str, Any]:
        """What `route_of` rebuilds this route from."""
        options = {k: v for k, v in self.asked.options().items() if v is not None}
        return {"route": self.name, "options": options}

    # The stems.

    @abstractmethod
    def split(self, fit: Fit, recording: Recording, analysis: Analysis | None = None) -> Split:
        """Share out one item's components. `analysis` is the one that was fitted, if at hand."""

    def most_stems(self, model: Model) -> int:
        """An estimate, for the memory of `render`."""
        return self.asked.sources if isinstance(self.asked.sources, int) else model.n_components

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


def check_unnumbered(asked: Separator, names: Sequence[str]) -> None:
    if asked.sources is not None:
        raise InputError(f"the stems are already named ({', '.join(names)}); leave sources out")
