"""Several sources' dictionaries, side by side in one model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch

from tfnmf.audio import STFT
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.separation.profile import magnitude_sums
from tfnmf.separation.routes.base import REST, Pools, Route, check_unnumbered, with_rest
from tfnmf.separation.separator import Separator
from tfnmf.separation.split import Split
from tfnmf.task import Analysis, Recording


class Dictionaries(Route):
    """A stem for each dictionary, which the fit holds fixed.

    The only stem of one dictionary alone would be the input, so its components are split by the
    route that would be taken without it.
    """

    name = "dictionaries"
    grouping = "dictionary"
    takes = ("free",)

    @classmethod
    def is_asked(cls, asked: Separator) -> bool:
        return bool(asked.dictionaries)

    @cached_property
    def _groups(self) -> dict[str, Sequence[int]]:
        return with_rest(members(self.asked.dictionaries), self.asked.free)

    @cached_property
    def _alone(self) -> Route | None:
        alone = len(self._groups) == 1
        return self.route_for(replace(self.asked, dictionaries={})) if alone else None

    @classmethod
    def normalize(cls, asked: Separator, command: str | None) -> Separator:
        return replace(asked, free=asked.free or 0)

    def validate(self) -> None:
        check_dictionaries(self.asked.dictionaries, self.asked.free)
        if not self._alone:
            check_unnumbered(self.asked, list(self._groups))

    def check(self, model: Model, stft: STFT) -> None:
        check = self._alone.check if self._alone else super().check
        check(self.sized(model), stft)

    def sized(self, model: Model) -> Model:
        if not _joins(model):
            return model
        return replace(model, rank=sum(map(len, self._groups.values())))  # type: ignore[call-arg]

    def start(self, model: Model, stft: STFT, analysis: Analysis) -> tuple[Model, dict[str, Any]]:
        first, *others = fits = list(self.asked.dictionaries.values())
        fixed = first.dictionary
        for name in fixed if others else ():
            axis = model.axes[name].index("rank")
            fixed[name] = torch.cat([fit.factors[name].cpu() for fit in fits], axis)
        return self.sized(model), {"fixed": fixed}

    def stem_settings(self, analysis: Analysis) -> dict[str, Any]:
        if self._alone:
            return self._alone.stored_request()
        return self.stored_request() | {"groups": {k: list(v) for k, v in self._groups.items()}}

    def split(self, fit: Fit, recording: Recording, analysis: Analysis | None = None) -> Split:
        assert fit.stem_settings
        split = Split.of_groups(fit, fit.stem_settings["groups"])
        return reclaim_from_free(split) if self.asked.free else split

    def references(self, names: Sequence[str]) -> tuple[dict[str, Any], Pools]:
        if self._alone:
            return self._alone.references(names)
        known = {name: fit for name, fit in self.asked.dictionaries.items() if name in names}
        others = [name for name in names if name not in known]
        if not known or (others and not self.asked.free):
            raise InputError(
                f"no dictionary is named {' or '.join(others)}; name each after its stem, as in "
                f"dictionary.{others[0]}=FILE, and leave the other stems to free=N"
            )
        pools = {name: [name] for name in known} | ({REST: others} if others else {})
        return {"dictionaries": known, "free": self.asked.free if others else 0}, pools


def check_dictionaries(dictionaries: Mapping[str, Fit], free: int) -> None:
    """Refuse dictionaries that cannot share a model and a spectrogram."""
    for name, fit in dictionaries.items():
        if not isinstance(fit, Fit):
            got = type(fit).__name__
            raise InputError(f"dictionary {name!r} must be a Fit, as tfnmf.load gives, not {got}")
        if fit.cost.ndim:
            raise InputError(f"dictionary {name!r} holds a batch; choose one item, as fit[0]")
    (first_name, first), *others = dictionaries.items()
    if not _joins(first.model) and (others or free):
        raise InputError(
            f"a {first.model.name} dictionary can only be used alone, since its components share "
            "their factors; learn with model=nmf to combine dictionaries or add free components"
        )
    for name, fit in others:
        ours, theirs = _shaping(first), _shaping(fit)
        for key, value in ours.items():
            if theirs.get(key) != value:
                raise InputError(
                    f"dictionary {first_name!r} has {key}={value} but {name!r} has "
                    f"{key}={theirs.get(key)}; learn them with the same settings"
                )


def _joins(model: Model) -> bool:
    """Whether its components are a list, which another dictionary's can extend."""
    return all("rank" in axes for axes in model.axes.values())


def _shaping(fit: Fit) -> dict[str, object]:
    """The settings that give a dictionary's numbers their meaning."""
    axes = {axis for name in fit.dictionary for axis in fit.model.axes[name]} - {"rank"}
    sizes = {f"model.{k}": size for k, size in fit.model.sizes().items() if k in axes}
    stft = {f"stft.{k}": v for k, v in (fit.stft.settings() if fit.stft else {}).items()}
    return {"model": fit.model.name, **sizes, **stft, "bins": fit.bins}


def check_use(dictionaries: Mapping[str, Fit], model: Model, stft: STFT) -> None:
    """Refuse a model or a spectrogram other than the dictionaries' own."""
    name, fit = next(iter(dictionaries.items()))
    if model.name != fit.model.name:
        raise InputError(f"dictionary {name!r} is for model {fit.model.name}, not {model.name}")
    if fit.stft is None and fit.bins != stft.bins:
        raise InputError(f"dictionary {name!r} has {fit.bins} bins, but the STFT {stft.bins}")
    for key, own in (fit.stft.settings() if fit.stft else {}).items():
        asked = getattr(stft, key)
        if own != asked and not (key == "sample_rate" and None in (own, asked)):
            raise InputError(
                f"dictionary {name!r} was learned with {key}={own}, but the STFT has "
                f"{key}={asked}; leave the STFT out to use the dictionary's"
            )


def members(dictionaries: Mapping[str, Fit]) -> dict[str, list[int]]:
    """Each dictionary's components within the joined model."""
    groups, first = {}, 0
    for name, fit in dictionaries.items():
        groups[name] = list(range(first, first + fit.n_components))
        first += fit.n_components
    return groups


def reclaim_from_free(split: Split) -> Split:
    """Give each known source back what the free components, the last stem, copied of it.

    A free template fits as well with a steady noise added to it as without. So from each is
    taken the multiple of a source's mean spectrum that it exceeds over half of that spectrum.
    """
    fit, free = split.fit, split.groups[-1]
    spectra = magnitude_sums(fit, 1)[0].cpu().clamp_min(1e-100)
    shares, left = split.shares.repeat(1, 1, fit.bins, 1), spectra[free]
    for stem, group in enumerate(split.groups[:-1]):
        mean = spectra[group].sum(0)
        ratios, order = (left / mean).sort(1)
        middle = (mean[order].cumsum(1) < mean.sum() / 2).sum(1, keepdim=True)
        taken = torch.minimum(ratios.gather(1, middle) * mean, left)
        shares[stem, free, :, 0] = (taken / spectra[free]).float()
        left = left - taken
    shares[-1, free, :, 0] = (left / spectra[free]).float()
    return replace(split, shares=shares)
