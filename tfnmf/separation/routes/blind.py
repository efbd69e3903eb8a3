"""A given number of sources, found by grouping the components."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from tfnmf.audio import STFT
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.separation.grouping import MAX_COMPONENTS, blind_shares
from tfnmf.separation.profile import Profile
from tfnmf.separation.routes.base import LONG_WINDOW, Defaults, Pools, Recording, Route
from tfnmf.separation.split import Split

if TYPE_CHECKING:
    from tfnmf.separation.separator import Separator


class Blind(Route):
    name = "blind"

    @classmethod
    def is_asked(cls, asked: "Separator") -> bool:
        return isinstance(asked.sources, int)

    @property
    def count(self) -> int:
        assert isinstance(self.asked.sources, int)
        return self.asked.sources

    def defaults(self) -> Defaults:
        return Defaults(components=min(16 * self.count, 128), stft=LONG_WINDOW)

    def check(self, model: Model, stft: STFT) -> None:
        super().check(model, stft)
        if not model.is_auto:
            self._check_size(model.n_components)

    def split(self, fit: Fit, recording: Recording) -> Split:
        self._check_size(fit.n_components)
        profile = Profile.of(fit, recording.audio(None), recording.sample_rate)
        names = [f"source_{index + 1}" for index in range(self.count)]
        return Split.of_shares(fit, names, blind_shares(profile, self.count), profile.levels)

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
