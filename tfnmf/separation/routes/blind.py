"""A given number of sources, found by grouping the components."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from tfnmf.audio import STFT
from tfnmf.engine import Fit, Model
from tfnmf.engine.equations import auto_sizes
from tfnmf.errors import InputError
from tfnmf.models.fastmnmf.model import MAX_CHANNELS
from tfnmf.separation.grouping import MAX_COMPONENTS, blind_shares
from tfnmf.separation.profile import Profile
from tfnmf.separation.routes.base import LONG_WINDOW, Pools, Route
from tfnmf.separation.separator import Separator
from tfnmf.separation.spatial_cues import arrivals_differ, sample_spectra
from tfnmf.separation.split import Split
from tfnmf.task import Analysis, Defaults, Recording

_HINT = (
    "Sounds reach the channels at different times, as with microphones in a room: "
    "spatial=true should separate them better."
)


class Blind(Route):
    name = "blind"

    @classmethod
    def is_asked(cls, asked: Separator) -> bool:
        return isinstance(asked.sources, int)

    @property
    def count(self) -> int:
        assert isinstance(self.asked.sources, int)
        return self.asked.sources

    @property
    def names(self) -> list[str]:
        return [f"source_{index + 1}" for index in range(self.count)]

    def defaults(self) -> Defaults:
        return Defaults(components=min(16 * self.count, 128), stft=LONG_WINDOW)

    def check(self, model: Model, stft: STFT) -> None:
        super().check(model, stft)
        if not auto_sizes(model):
            self._check_size(model.n_components)

    def split(self, fit: Fit, recording: Recording, analysis: Analysis | None = None) -> Split:
        self._check_size(fit.n_components)
        profile = Profile.of(fit, recording.audio(None), recording.sample_rate)
        split = Split.of_shares(fit, self.names, blind_shares(profile, self.count), profile.levels)
        return replace(split, remarks=[] if self.asked.spatial else self._hints(recording))

    def _hints(self, recording: Recording) -> list[str]:
        if self.count == 1 or not 2 <= recording.channels <= MAX_CHANNELS:
            return []
        sample = sample_spectra(recording.audio(None), recording.sample_rate, recording.samples)
        return [_HINT] if arrivals_differ(sample) else []

    def references(self, names: Sequence[str]) -> tuple[dict[str, Any], Pools]:
        if self.count != len(names):
            raise InputError(f"it has {len(names)} stems, but sources={self.count}; leave that out")
        return super().references(names)

    def _check_size(self, components: int) -> None:
        if components > MAX_COMPONENTS:
            raise InputError(
                f"at most {MAX_COMPONENTS} components can be grouped, not {components}"
            )
        if components < self.count:
            raise InputError(
                f"{self.count} sources need as many components, and the model has "
                f"{components}; raise its rank"
            )
