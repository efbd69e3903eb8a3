"""The result of a fit."""

import os
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine.axes import crop_frames
from tfnmf.engine.equations import Equations
from tfnmf.engine.inputs import as_tensor
from tfnmf.engine.loop import checks_in
from tfnmf.engine.names import MODELS, check_registered
from tfnmf.engine.precision import full_precision
from tfnmf.engine.rule import Factors
from tfnmf.engine.settings import real_number
from tfnmf.engine.storage import read_file, refusing_damage, write_file
from tfnmf.engine.tracks import Tracks, columns
from tfnmf.errors import InputError

ALL = slice(None)
MAX_MOTION = 10
_CELLS_AT_ONCE = 2**20
_RECORDS = ("cost", "history", "n_iter", "lengths", "rejected", "warmup")
_NOT_COUNTED: Any = None
_Model = TypeVar("_Model", bound=Equations)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Generic[_Model]):
    """Factors with the model that they belong to. `...` stands for V's leading axes."""

    model: _Model
    factors: Factors
    cost: Tensor  # float64 [...], the divergence reached, in V's units
    history: Tensor  # float64 [..., checks], the objective at the start and at each check
    n_iter: Tensor  # [...], the iterations run
    lengths: Tensor  # [...], each item's own frames
    stft: STFT | None = None
    info: dict[str, Any] = field(default_factory=dict)  # any JSON; saved with the factors
    _: KW_ONLY
    rejected: Tensor = _NOT_COUNTED  # [...], the steps undone because they raised the objective
    warmup: Tensor = _NOT_COUNTED  # [...], the steps of the schedule, before those of `n_iter`
    stem_settings: dict[str, Any] | None = None  # JSON: how stems are made of this fit
    extras: Factors = field(default_factory=dict)  # tensors that are not factors
    others: dict[str, "Fit"] = field(default_factory=dict)  # further fits of the same recording

    def __post_init__(self) -> None:
        for name in ("rejected", "warmup"):
            if getattr(self, name) is _NOT_COUNTED:
                object.__setattr__(self, name, torch.zeros_like(self.n_iter))

    @property
    def bins(self) -> int:
        name, axes = next(item for item in self.model.axes.items() if "bins" in item[1])
        return self.factors[name].shape[axes.index("bins") - len(axes)]

    @property
    def frames(self) -> int:
        return self.factors["activations"].shape[-1]

    @property
    def n_components(self) -> int:
        return self.model.n_components

    @property
    def n_parameters(self) -> int:
        """The free values of one item."""
        return self.model.n_parameters(self.bins, self.frames)

    @property
    def dictionary(self) -> Factors:
        """The factors that have no time axis, ready to pass as `fixed=`."""
        return {k: v for k, v in self.factors.items() if "time" not in self.model.axes[k]}

    def reconstruct(self, frames: slice = ALL) -> Tensor:
        """The model's spectrogram [..., F, T], in V's units."""
        return self._render(self.model.spectrogram, frames)

    def component(self, index: int, frames: slice = ALL) -> Tensor:
        """One component's spectrogram [..., F, T]."""
        if not -self.n_components <= index < self.n_components:
            raise IndexError(f"there is no component {index} among {self.n_components}")
        return self._render(lambda f: self.model.component(f, index % self.n_components), frames)

    def components(self, frames: slice = ALL) -> Tensor:
        """[..., components, F, T], which sum to `reconstruct()`."""
        return torch.stack([self.component(i, frames) for i in range(self.n_components)], -3)

    def _render(self, build: Callable[[Factors], Tensor], frames: slice) -> Tensor:
        first, stop, stride = frames.indices(self.frames)
        stop = max(first, stop)
        early = max(0, first - self.model.memory)
        lead = self.cost.shape
        factors = {}
        for name, value in self.factors.items():
            part = crop_frames(self.model, name, value, slice(early, stop))
            factors[name] = part.reshape(lead.numel(), *part.shape[len(lead) :])
        with full_precision(self.cost.device):
            image = build(factors)[..., first - early :]
        if self.model.memory:  # A tail may ring on into the padding.
            times = torch.arange(first, stop, device=image.device)
            image = image * (times < self.lengths.reshape(-1, 1, 1))
        return image.reshape(*lead, *image.shape[1:])[..., ::stride]

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return replace(
            self,
            factors={name: change(value) for name, value in self.factors.items()},
            info=dict(self.info),
            **{name: change(getattr(self, name)) for name in _RECORDS},  # type: ignore[arg-type]
        )

    def to(self, device: str | torch.device) -> Self:
        """The same result on another device."""
        return replace(
            self._map(lambda x: x.to(torch.device(device))),
            extras={name: value.to(device) for name, value in self.extras.items()},
            others={name: fit.to(device) for name, fit in self.others.items()},
        )

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> Self:
        """Some items of a batch, cropped to the longest of them."""
        lengths = self.lengths[index]  # Raises for an index that reaches past the leading axes.
        part = self._map(lambda x: x[index])
        frames = slice(int(lengths.max()))
        checks = checks_in(int(part.n_iter.max()))
        factors = {
            k: crop_frames(self.model, k, value, frames) for k, value in part.factors.items()
        }
        others = {name: fit[index] for name, fit in self.others.items()}
        return replace(part, factors=factors, history=part.history[..., :checks], others=others)

    def save(self, path: str | os.PathLike[str], info: Mapping[str, Any] | None = None) -> None:
        """Write a factor file, atomically. `info` adds to `self.info`."""
        tensors, description = _flatten(self)
        write_file(path, tensors, description | {"info": self.info | dict(info or {})})

    def with_factors(self, **changed: Any) -> Self:
        """A new fit in which these factors replace its own, and have their shapes.

        `cost` and `history` still describe the fit as it was made.
        """
        factors = dict(self.factors)
        for name, value in changed.items():
            if name not in factors:
                raise InputError(f"there is no factor {name!r}; this fit has {', '.join(factors)}")
            factors[name] = self._checked_factor(name, as_tensor(name, value))
        return replace(self, factors=factors, info=dict(self.info))

    def _checked_factor(self, name: str, new: Tensor) -> Tensor:
        old, domain = self.factors[name], self.model.domains.get(name)
        if new.shape != old.shape:
            axes = ", ".join(["..."] * bool(self.cost.ndim) + [*self.model.axes[name]])
            raise InputError(
                f"{name} must keep its shape {list(old.shape)} ({axes}), got {list(new.shape)}"
            )
        if new.is_complex() and not old.is_complex():
            raise InputError(f"{name} is complex; it must be real")
        if domain == "integer" and new.is_floating_point():
            raise InputError(f"{name} must hold whole numbers, got {new.dtype}")
        new = new.to(old, copy=True)
        if not new.isfinite().all():
            raise InputError(f"{name} holds NaN or infinity")
        if domain != "real" and not new.is_complex() and (new < 0).any():
            raise InputError(f"{name} holds a negative value")
        items = new.reshape(self.cost.numel(), *new.shape[self.cost.ndim :])
        self.model.check_given(name, items)
        return new

    def with_motion(self, amount: float) -> Self:
        """A new fit whose filters swing `amount` times as far about their mean.

        0 freezes them, 1 keeps them, and 2 doubles their swing. For ARMA and resonant fits.
        """
        amount = real_number("motion", amount, 0, MAX_MOTION)
        changed = self._scale_motion(amount)
        return self.with_factors(**({} if amount == 1 else changed))

    def _scale_motion(self, amount: float) -> Factors:
        """The factors that `with_motion` changes."""
        raise InputError(
            f"model={self.model.name} has no moving filter: motion needs model=resonant or arma"
        )

    def _blocks(self) -> list[slice]:
        """The frames in pieces whose spectrograms are small."""
        step = max(1, _CELLS_AT_ONCE // (self.bins * self.cost.numel()))
        return [slice(first, first + step) for first in range(0, max(self.frames, 1), step)]

    def _levels(self) -> Tensor:
        """Each component's spectrogram summed over frequency, [..., components, T]."""
        rows = [
            torch.cat([self.component(index, block).sum(-2) for block in self._blocks()], -1)
            for index in range(self.n_components)
        ]
        return torch.stack(rows, -2)

    @property
    def track_kinds(self) -> list[str]:
        """The kinds that `tracks` can give."""
        return list(self._tracks()) if self.frames and self.stft and self.stft.sample_rate else []

    def tracks(self, *kinds: str) -> dict[str, np.ndarray]:
        """What changes over time, as the columns of a table whose first is `time` in seconds.

        kinds: any of `track_kinds`, and by default all. Times are those of the frames' centres,
        from the start of the whole recording.
        """
        if self.cost.ndim:
            raise InputError("tracks belong to one item, and this is a batch: use fit[0].tracks()")
        if not self.frames:
            raise InputError("this is a dictionary, which has no tracks over time")
        if not (self.stft and self.stft.sample_rate):
            raise InputError(
                "times in seconds need the transform: fit with stft=STFT(sample_rate=…)"
            )
        known = self.to("cpu")._tracks()
        for kind in kinds:
            if kind not in known:
                raise InputError(f"this fit has no track {kind!r}; it has {', '.join(known)}")
        item = self.info.get("item")
        start = item.get("start", 0) if isinstance(item, dict) else 0
        table = {"time": start + np.arange(self.frames) * self.stft.hop / self.stft.sample_rate}
        for kind in kinds or known:
            titled = columns(known[kind](), self.info)
            table |= {title: values.detach().numpy().copy() for title, values in titled}
        return table

    def _tracks(self) -> Tracks:
        """A result type adds its own. Several gains in a frame are shown as their level."""
        factors, axes, each = self.factors, self.model.axes, ("rank", "time")
        is_plain = axes["activations"] == each and "templates" in axes
        tracks: Tracks = {
            "activations": lambda: {
                "activation": factors["activations"] if is_plain else self._levels()
            }
        }
        if axes.get("states") == each:
            tracks["states"] = lambda: {"state": factors["states"]}
        return tracks

    def _repr_html_(self) -> str | None:
        from tfnmf.report.page import notebook_html

        return None if self.cost.is_meta else notebook_html(self)

    def __repr__(self) -> str:
        sizes = ", ".join(
            f"{k}={v}" for k, v in self.model.settings().items() if _is_shown(v) or k == "beta"
        )
        head = f"{type(self.model).__name__}({sizes})"
        if self.frames == 0:
            return f"<{head}: a dictionary of {self.bins} bins>"
        items = f"{self.cost.numel()} items of " if self.cost.ndim else ""
        text = f"<{head}: {items}{self.bins} bins × {self.frames} frames"
        if self.cost.is_meta:
            return f"{text}>"
        cost = f"{'mean ' if items else ''}cost {float(self.cost.mean()):.6g}"
        return f"{text}, {cost} after {int(self.n_iter.max())} iterations>"


def _is_shown(setting: object) -> bool:
    return bool(setting) and not isinstance(setting, tuple)


def _flatten(fit: Fit) -> tuple[Factors, dict[str, Any]]:
    """The tensors and the JSON data of a factor file."""
    check_registered(fit.model)
    tensors = fit.factors | {name: getattr(fit, name) for name in _RECORDS}
    tensors |= {f"extras/{name}": value for name, value in fit.extras.items()}
    description: dict[str, Any] = {
        "model": {"name": fit.model.name, "settings": fit.model.settings()},
        "stft": fit.stft and fit.stft.settings(),
        "info": fit.info,
    }
    if fit.stem_settings is not None:
        description["stem_settings"] = fit.stem_settings
    for index, (name, other) in enumerate(fit.others.items()):
        own, description.setdefault("others", {})[name] = _flatten(other)
        tensors |= {f"others/{index}/{key}": value for key, value in own.items()}
    return tensors, description


def _unflatten(tensors: Factors, description: Mapping[str, Any]) -> Fit:
    def under(prefix: str) -> Factors:
        return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

    name, settings = description["model"]["name"], dict(description["model"]["settings"])
    if name not in MODELS:
        raise InputError(
            f"its model {name!r} is unknown here. Install the package that has "
            "it, pass its class to tfnmf.register, or upgrade tfnmf"
        )
    model = MODELS[name](**{key: _as_tuples(value) for key, value in settings.items()})
    others = enumerate(description.get("others", {}).items())
    return model.result_type(
        model,
        {name: tensors[name] for name in model.axes},
        **{name: tensors[name] for name in _RECORDS if name in tensors},
        stft=None if description["stft"] is None else STFT(**description["stft"]),
        info=description["info"],
        stem_settings=description.get("stem_settings"),
        extras=under("extras/"),
        others={name: _unflatten(under(f"others/{n}/"), own) for n, (name, own) in others},
    )


def _as_tuples(setting: Any) -> Any:
    """JSON has lists where a model has tuples."""
    return tuple(map(_as_tuples, setting)) if isinstance(setting, list) else setting


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a factor file onto the CPU."""
    with refusing_damage(path):
        return _unflatten(*read_file(path))
