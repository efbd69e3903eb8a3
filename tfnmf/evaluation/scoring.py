"""Separate a track and score the stems against the true ones."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tfnmf.audio import spectrogram
from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.evaluation import measures
from tfnmf.evaluation.tracks import Track
from tfnmf.separation.routes.dictionaries import REST
from tfnmf.separation.separator import HARMONIC_PERCUSSIVE, Separator, resampled
from tfnmf.separation.split import Split, frame_blocks

MEASURES = {
    "snr": ("snr",),
    "si_sdr": ("si_sdr", "si_sdr_improvement"),
    "bss": ("sdr", "sir", "sar"),
}
"""What can be asked for, and the columns that it gives."""

_BSS_SECONDS = 30
_PERCUSSIVE = re.compile("drum|percuss", re.I)


def adapt(separator: Separator, track: Track) -> tuple[Separator, Track]:
    """The separator for this track, and the track with one true stem for each stem it makes."""
    names = list(track.stems)
    if separator.sources == HARMONIC_PERCUSSIVE:
        drums = [name for name in names if _PERCUSSIVE.search(name)]
        if not 0 < len(drums) < len(names):
            raise InputError(
                f"its stems are {', '.join(names)}; {HARMONIC_PERCUSSIVE} needs some, but not "
                "all, to have drum or percuss in their names"
            )
        pitched = [name for name in names if name not in drums]
        return separator, _pooled(track, {"harmonic": pitched, "percussive": drums})
    if separator.free or len(separator.dictionaries) > 1:
        known = {k: fit for k, fit in separator.dictionaries.items() if k in names}
        others = [name for name in names if name not in known]
        if not known or (others and not separator.free):
            raise InputError(
                f"no dictionary is named {' or '.join(others)}; name each after its stem, as in "
                f"dictionary.{others[0]}=FILE, and leave the other stems to free=N"
            )
        pools = {name: [name] for name in known} | ({REST: others} if others else {})
        free = separator.free if others else 0
        return replace(separator, dictionaries=known, free=free), _pooled(track, pools)
    if separator.sources not in (None, len(names)):
        raise InputError(
            f"it has {len(names)} stems, but sources={separator.sources}; leave that out"
        )
    return replace(separator, sources=len(names)), track


def _pooled(track: Track, pools: Mapping[str, list[str]]) -> Track:
    stems = {k: torch.stack([track.stems[name] for name in v]).sum(0) for k, v in pools.items()}
    return replace(track, stems=stems)


def label(separator: Separator) -> str:
    """What the separator knows of the sources."""
    return "blind" if separator.sources else "dictionary"


class Scorer:
    """Scores groupings of one fit against a track, as `adapt` returned it."""

    def __init__(
        self, fit: Fit, separator: Separator, track: Track, wanted: Collection[str] = MEASURES
    ) -> None:
        assert fit.stft
        self._fit, self._separator, self._track, self._wanted = fit, separator, track, wanted
        self._root, magnitude = 1 / fit.stft.power, replace(fit.stft, power=1.0)
        stems = (
            resampled(x, track.sample_rate, fit.stft.sample_rate) for x in track.stems.values()
        )
        self._magnitudes = torch.stack([spectrogram(stem, magnitude) for stem in stems])

    def own(self) -> list[dict[str, Any]]:
        """A row for each source, grouped without the true stems.

        Those only decide which numbered estimate is compared with which source.
        """
        track = self._track
        split = self._separator.split(self._fit, lambda: track.mixture, track.sample_rate)
        return self._rows(split, label(self._separator), isinstance(self._separator.sources, int))

    def oracle(self) -> list[dict[str, Any]]:
        """A row for each source, with each component given to the true stem that it fits best."""
        fit = self._fit
        errors = torch.zeros(fit.n_components, len(self._magnitudes), dtype=torch.float64)
        for frames, true in self._blocks():
            for index in range(fit.n_components):
                errors[index] += _errors(true, fit.component(index, frames).cpu() ** self._root)
        owners = (errors / _errors(self._magnitudes, torch.zeros(())).clamp_min(1e-300)).argmin(1)
        groups = {
            k: (owners == i).nonzero()[:, 0].tolist() for i, k in enumerate(self._track.stems)
        }
        return self._rows(Split.of_groups(fit, groups), "oracle", numbered=False)

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        return ((frames, self._magnitudes[..., frames]) for frames in frame_blocks(self._fit))

    def _rows(self, split: Split, grouping: str, numbered: bool) -> list[dict[str, Any]]:
        track, order = self._track, list(range(len(split.names)))
        columns: dict[str, Tensor] = {}
        if numbered or {"si_sdr", "bss"} & set(self._wanted):
            blocks = self._separator.render(split, track.mixture, track.sample_rate)
            estimates, true = torch.cat(list(blocks), -1), torch.stack(list(track.stems.values()))
            if numbered:
                order = measures.best_order(true.flatten(1), estimates.flatten(1))
            columns = self._waveform_scores(true, estimates[order])
        if "snr" in self._wanted:
            errors = torch.zeros(len(order), dtype=torch.float64)
            for frames, magnitudes in self._blocks():
                errors += _errors(magnitudes, split.parts(frames).cpu()[order] ** self._root)
            energies = _errors(self._magnitudes, torch.zeros(()))
            columns = {"snr": measures.decibels(energies, errors)} | columns
        return [
            {"source": source, "grouping": grouping, "stem": split.names[order[i]]}
            | {name: float(values[i]) for name, values in columns.items()}
            for i, source in enumerate(track.stems)
        ]

    def _waveform_scores(self, true: Tensor, estimates: Tensor) -> dict[str, Tensor]:
        """For [K, C, n]. The channels are scored end to end, as one signal."""
        columns: dict[str, Tensor] = {}
        if "si_sdr" in self._wanted:
            pairs = [(a.flatten(), b.flatten()) for a, b in zip(true, estimates, strict=True)]
            after = torch.stack([measures.si_sdr(*pair) for pair in pairs])
            mixture = self._track.mixture.flatten()
            before = torch.stack([measures.si_sdr(stem, mixture) for stem, _ in pairs])
            columns |= {"si_sdr": after, "si_sdr_improvement": after - before}
        if "bss" in self._wanted:
            scores = _windowed_bss(true, estimates, _BSS_SECONDS * self._track.sample_rate)
            columns |= dict(zip(MEASURES["bss"], scores, strict=True))
        return columns


def _errors(references: Tensor, estimates: Tensor) -> Tensor:
    return torch.linalg.vector_norm(references - estimates, dim=(1, 2), dtype=torch.float64) ** 2


def _windowed_bss(true: Tensor, estimates: Tensor, longest: int) -> Tensor:
    """SDR, SIR and SAR [3, K]: medians over equal windows, of the sources that sound in each.

    A whole song at once would take many gigabytes.
    """
    count = math.ceil(true.shape[-1] / longest)
    scores = torch.full((count, 3, len(true)), math.nan, dtype=torch.float64)
    windows = zip(
        scores, true.tensor_split(count, -1), estimates.tensor_split(count, -1), strict=True
    )
    for row, targets, guesses in windows:
        heard = targets.flatten(1).any(1)
        if heard.sum() > 1 and targets[0].numel() > measures.BSS_TAPS * heard.sum():
            found = measures.bss_eval(targets[heard].flatten(1), guesses[heard].flatten(1))
            row[:, heard] = torch.stack(found)
    return scores.nanquantile(0.5, 0)
