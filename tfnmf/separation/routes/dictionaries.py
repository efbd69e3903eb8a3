"""Several sources' dictionaries, side by side in one model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tfnmf.audio import STFT
from tfnmf.engine import Fit, Model
from tfnmf.engine.blocks import fit_with_dictionary
from tfnmf.engine.rule import Factors
from tfnmf.engine.settings import one_of, whole_number
from tfnmf.errors import InputError
from tfnmf.models import NMF
from tfnmf.models.transposed import MAX_SEMITONES, Source, TransposedNMF
from tfnmf.separation import transposition
from tfnmf.separation.profile import magnitude_sums
from tfnmf.separation.routes.base import REST, Pools, Route, check_unnumbered, with_rest
from tfnmf.separation.separator import Separator
from tfnmf.separation.split import Split
from tfnmf.task import Analysis, Recording

_USUAL_SEMITONES = 7
_FREE_BESIDE_AN_EXAMPLE = 32  # With fewer, the example's templates take what is not their own.


class Dictionaries(Route):
    """A stem for each dictionary, which the fit holds fixed.

    The only stem of one dictionary alone would be the input, so its components are split by the
    route that would be taken without it.
    """

    name = "dictionaries"
    grouping = "dictionary"
    takes = ("free", "transpose", "monophonic")

    @classmethod
    def is_asked(cls, asked: Separator) -> bool:
        return bool(asked.dictionaries)

    @classmethod
    def normalize(cls, asked: Separator, command: str | None) -> Separator:
        fits = [fit for fit in asked.dictionaries.values() if isinstance(fit, Fit)]
        wants_stems = command != "decompose"
        free, semitones, monophonic = asked.free, asked.transpose, asked.monophonic
        if free is None:
            lone = len(fits) == 1 and transposition.is_example(fits[0]) and _joins(fits[0].model)
            free = _FREE_BESIDE_AN_EXAMPLE if lone and wants_stems and not asked.sources else 0
        can_move = wants_stems and any(map(transposition.has_traits, fits))
        semitones = _USUAL_SEMITONES * can_move if semitones is None else semitones
        monophonic = can_move if monophonic is None else monophonic
        return replace(asked, free=free, transpose=semitones, monophonic=monophonic)

    def validate(self) -> None:
        asked = self.asked
        check_dictionaries(asked.dictionaries, whole_number("free", asked.free, 0))
        whole_number("transpose", asked.transpose, 0, MAX_SEMITONES)
        one_of("monophonic", asked.monophonic, (True, False))
        can_move = any(map(transposition.has_traits, asked.dictionaries.values()))
        if (asked.transpose or asked.monophonic) and not can_move:
            raise InputError(
                f"{'transpose' if asked.transpose else 'monophonic'} needs what these dictionaries "
                "do not store; give the recordings themselves, or run `tfnmf learn` again with "
                "model=nmf and a linear axis"
            )
        if not self._alone:
            check_unnumbered(asked, list(self.groups(NMF())))

    @cached_property
    def _alone(self) -> Route | None:
        asked = self.asked
        if len(asked.dictionaries) > 1 or asked.free:
            return None
        return self.route_for(replace(asked, dictionaries={}, transpose=None, monophonic=None))

    @cached_property
    def _sources(self) -> tuple[Source, ...]:
        """The dictionaries as `TransposedNMF` takes them; none if they need no such model."""
        asked, fits = self.asked, self.asked.dictionaries.values()
        if self._alone or self.command == "decompose":
            return ()
        sources = tuple(
            transposition.source_of(fit, asked.transpose or 0, bool(asked.monophonic))
            for fit in fits
        )
        # Examples have many templates, and so need that model's speed even where none moves.
        moves = any(source.semitones or source.monophony for source in sources)
        return sources if moves or any(map(transposition.is_example, fits)) else ()

    @property
    def batched(self) -> bool:  # type: ignore[override]
        return not self._sources

    def groups(self, sized: Model) -> dict[str, Sequence[int]]:
        """Each stem's components."""
        groups, first = {}, 0
        for name, fit in self.asked.dictionaries.items():
            count = 1 if isinstance(sized, TransposedNMF) else fit.n_components
            groups[name], first = range(first, first + count), first + count
        return with_rest(groups, self.asked.free)

    def check(self, model: Model, stft: STFT) -> None:
        check = self._alone.check if self._alone else super().check
        check(self.sized(model), stft)

    def sized(self, model: Model) -> Model:
        if self._sources and transposition.suits(model):
            return TransposedNMF(self._sources, free=self.asked.free, beta=model.beta)
        if not _joins(model):
            return model
        rank = sum(fit.n_components for fit in self.asked.dictionaries.values()) + self.asked.free
        return replace(model, rank=rank)  # type: ignore[call-arg]

    def fixed(self, model: Model, stft: STFT, sample_rate: int | None) -> tuple[Model, Factors]:
        """The model, and the dictionaries as its factors, for audio resampled from this rate."""
        first, *others = fits = list(self.asked.dictionaries.values())
        sized = self.sized(model)
        if self._sources and isinstance(sized, TransposedNMF):
            return sized, transposition.fixed_factors(fits, stft, sample_rate)
        fixed = first.dictionary
        for name in fixed if others else ():
            axis = model.axes[name].index("rank")
            fixed[name] = torch.cat([fit.factors[name].cpu() for fit in fits], axis)
        return sized, fixed

    def analyse(self, recording: Recording, stft: STFT) -> Analysis:
        analysis = super().analyse(recording, stft)
        return analysis if self.batched else replace(analysis, findings=recording.sample_rate)

    def fit(self, model: Model, stft: STFT, analysis: Analysis, **options: Any) -> Fit:
        model, fixed = self.fixed(model, stft, analysis.findings)
        if isinstance(model, TransposedNMF) and options.get("tol", "auto") == "auto":
            # The warm-up is the fit. Only free templates need steps on all the bins.
            options["n_iter"] = min(options.get("n_iter", 2), 2 if self.asked.free else 0)
        fit = fit_with_dictionary(model, analysis.V, fixed, **{"stft": stft, **options})
        if self._alone:
            return replace(fit, stem_settings=self._alone.stored_request())
        groups = {name: list(members) for name, members in self.groups(fit.model).items()}
        return replace(fit, stem_settings=self.stored_request() | {"groups": groups})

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
        changes = {"dictionaries": known, "free": self.asked.free if others else 0}
        if not any(map(transposition.has_traits, known.values())):
            changes |= {"transpose": 0, "monophonic": False}
        return changes, pools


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


def reclaim_from_free(split: Split) -> Split:
    """Give each known source back what the free components, the last stem, copied of it."""
    *known, free = split.groups
    spectra = magnitude_sums(split.fit, 1)[0].cpu()
    means = torch.stack([spectra[group].sum(0) for group in known])
    shares = split.shares.repeat(1, 1, split.fit.bins, 1)
    shares[:, free, :, 0] = shares_of_free(means, spectra[free]).float()
    return replace(split, shares=shares)


def shares_of_free(means: Tensor, free: Tensor) -> Tensor:
    """How free spectra [R, F] are shared among known sources and the rest: [S + 1, R, F].

    A free template fits as well with a steady noise added to it as without. So from each is
    taken the multiple of a source's mean spectrum [S, F] that it exceeds over half of that.
    """
    left = whole = free.double().clamp_min(1e-100)
    parts = []
    for mean in means.double().clamp_min(1e-100):
        ratios, order = (left / mean).sort(1)
        middle = (mean[order].cumsum(1) < mean.sum() / 2).sum(1, keepdim=True)
        parts.append(torch.minimum(ratios.gather(1, middle) * mean, left))
        left = left - parts[-1]
    return torch.stack([*parts, left]) / whole
