"""What a user set, whether by overrides, in a YAML file or as Python keywords."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from tfnmf.audio import STFT
from tfnmf.engine import Model
from tfnmf.errors import InputError
from tfnmf.separation.separator import Separator
from tfnmf.task import Task

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Request:
    """A key that is absent is unset. A `Model` or an `STFT` sets all of its own.

    model: its `name` and its class's arguments.
    stft: the arguments of `STFT`, and `window_ms` or `hop_ms` in place of `n_fft` or `hop`.
    fit: the options of `Model.fit`.
    stems: the arguments of `Separator`.
    dictionary_file: where the first dictionary came from, for messages.
    task: what the fit is for, if that is no separation.
    command: as in `Route`.
    """

    model: Model | Settings = field(default_factory=dict)
    stft: STFT | Settings = field(default_factory=dict)
    fit: Settings = field(default_factory=dict)
    stems: Settings = field(default_factory=dict)
    dictionary_file: str = "the dictionary"
    task: Task | None = None
    command: str | None = None

    @classmethod
    def of(
        cls, model: Model | None, stft: STFT | None, stems: Separator | None, fit: Settings
    ) -> "Request":
        """From the arguments of a Python call, where None is unset."""
        if not isinstance(model, Model | None) or not isinstance(stft, STFT | None):
            raise InputError("model must be a model such as tfnmf.NMF(16), and stft a tfnmf.STFT")
        if not isinstance(stems, Separator | None):
            raise InputError("stems must be a tfnmf.separation.Separator")
        choices = {x.name: getattr(stems, x.name) for x in fields(stems)} if stems else {}
        return cls(model or {}, stft or {}, without_none(fit), without_none(choices))

    def chosen(self) -> list[str]:
        """The keys that are set."""
        keys: list[str] = []
        for name in ("model", "stft", "fit", "stems"):
            part = getattr(self, name)
            keys += [f"{name}.{key}" for key in part] if isinstance(part, Mapping) else [name]
        return sorted(set(keys) - {"fit.compile"})

    def conflict(self, key: str, asked: Any, own: Any) -> InputError:
        return InputError(
            f"{key}={asked} conflicts with {self.dictionary_file}, which was learned with "
            f"{key}={own}; leave it out, or learn the dictionary again"
        )


def without_none(settings: Settings) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}
