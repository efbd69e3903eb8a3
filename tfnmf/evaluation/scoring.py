"""Separate a track and score the stems against the true ones."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tfnmf.audio import spectrogram
from tfnmf.audio.blocks import resampled
from tfnmf.engine import Fit
from tfnmf.evaluation import measures
from tfnmf.evaluation.tracks import Track
from tfnmf.separation.routes import Route
from tfnmf.separation.split import Split, frame_blocks
from tfnmf.separation.stems import stems_of
from tfnmf.task import Recording

MEASURES = {
    "snr": ("snr",),
    "si_sdr": ("si_sdr", "si_sdr_improvement"),
    "bss": ("sdr", "sir", "sar"),
    "museval": ("museval_sdr", "museval_isr", "museval_sir", "museval_sar"),
}
"""What can be asked for, and the columns that it gives."""

USUAL_MEASURES = ("snr", "si_sdr", "bss")

_BSS_SECONDS = 30
_NOTHING = 1e-5  # of the mixture's amplitude

EMPTY = "(empty)"
"""In place of the name of a stem that holds nothing."""


def pooled(track: Track, pools: Mapping[str, list[str]]) -> Track:
    """The track with one true stem for each pool."""
    stems = {k: torch.stack([track.stems[name] for name in v]).sum(0) for k, v in pools.items()}
    return replace(track, stems=stems)


def without_mixture_sar(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """One track's rows, with no SAR where the estimate is the mixture, which has no artifacts.

    An empty stem is scored as the mixture, and a stem beside only empty ones is the mixture.
    """
    filled = Counter(row["grouping"] for row in rows if row["stem"] != EMPTY)
    return [
        row | {name: math.nan for name in ("sar", "museval_sar") if name in row}
        if row["stem"] == EMPTY or filled[row["grouping"]] == 1
        else row
        for row in rows
    ]


class Scorer:
    """Scores groupings of one fit against a track that has a true stem for each of the route's.

    An empty stem has no SDR, and its limit, −∞, would decide any mean. It is scored as the mixture
    itself, which is what someone who wanted that source is left with.
    """

    def __init__(
        self, fit: Fit, route: Route, track: Track, wanted: Collection[str] = USUAL_MEASURES
    ) -> None:
        assert fit.stft
        self.warnings: list[str] = []
        self._fit, self._route, self._track, self._wanted = fit, route, track, wanted
        self._recording = Recording.of(track.mixture, track.sample_rate)
        self._root, self._stft = 1 / fit.stft.power, replace(fit.stft, power=1.0)

    @cached_property
    def _magnitudes(self) -> Tensor:
        rates = self._track.sample_rate, self._stft.sample_rate
        stems = (resampled(stem, *rates) for stem in self._track.stems.values())
        return torch.stack([spectrogram(stem, self._stft) for stem in stems])

    def own(self) -> list[dict[str, Any]]:
        """A row for each source, grouped without the true stems.

        Those only decide which estimate is compared with which source, where names do not.
        """
        split = stems_of(self._fit, self._recording).split
        self.warnings += split.warnings
        return self._rows(split, self._route.grouping)

    def oracle(self) -> list[dict[str, Any]]:
        """A row for each source, with each component given to the true stem that it fits best."""
        fit = self._fit
        errors = torch.zeros(
            fit.n_components, len(self._magnitudes), dtype=torch.float64, device="cpu"
        )
        for frames, true in self._blocks():
            for index in range(fit.n_components):
                errors[index] += _errors(true, fit.component(index, frames).cpu() ** self._root)
        owners = (errors / _errors(self._magnitudes, 0).clamp_min(1e-300)).argmin(1)
        groups = {
            k: (owners == i).nonzero()[:, 0].tolist() for i, k in enumerate(self._track.stems)
        }
        return self._rows(Split.of_groups(fit, groups), "oracle")

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        return ((frames, self._magnitudes[..., frames]) for frames in frame_blocks(self._fit))

    def _rows(self, split: Split, grouping: str) -> list[dict[str, Any]]:
        track = self._track
        estimates = torch.cat([x.cpu() for x in self._route.render(split, self._recording)], -1)
        true = torch.stack(list(track.stems.values()))
        empty = [
            not torch.linalg.vector_norm(x) > _NOTHING * track.mixture.norm() for x in estimates
        ]
        estimates[empty] = track.mixture
        order = _pairing(list(track.stems), split.names, true.flatten(1), estimates.flatten(1))
        columns = self._waveform_scores(true, estimates[order])
        names = [EMPTY if empty[index] else split.names[index] for index in order]
        if missed := [
            source for source, name in zip(track.stems, names, strict=True) if name == EMPTY
        ]:
            advice = "; a higher rank may help" if self._route.has_oracle else ""
            self.warnings.append(
                f"the {grouping} grouping left nothing for {' and '.join(missed)}, which is "
                f"scored as the mixture (no improvement){advice}"
            )
        if "snr" in self._wanted:
            errors = torch.zeros(len(order), dtype=torch.float64, device="cpu")
            for frames, magnitudes in self._blocks():
                errors += _errors(magnitudes, split.parts(frames).cpu()[order] ** self._root)
            energies = _errors(self._magnitudes, 0)
            columns = {"snr": measures.decibels(energies, errors)} | columns
        return [
            {"source": source, "grouping": grouping, "stem": names[i]}
            | {name: float(values[i]) for name, values in columns.items()}
            for i, source in enumerate(track.stems)
        ]

    def _waveform_scores(self, true: Tensor, estimates: Tensor) -> dict[str, Tensor]:
        """For [K, C, n]. Except by museval, the channels are scored end to end, as one signal."""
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
        if "museval" in self._wanted:
            scores = measures.bss_eval_v4(true, estimates, self._track.sample_rate)
            columns |= dict(zip(MEASURES["museval"], scores, strict=True))
        return columns


def _pairing(sources: list[str], stems: list[str], true: Tensor, estimates: Tensor) -> list[int]:
    """The stem for each source: that of its name, or else the best of those that are left."""
    order = {i: stems.index(source) for i, source in enumerate(sources) if source in stems}
    unnamed = [i for i in range(len(sources)) if i not in order]
    spare = [index for index in range(len(stems)) if index not in order.values()]
    if unnamed:
        best = measures.best_order(true[unnamed], estimates[spare])
        order |= {i: spare[index] for i, index in zip(unnamed, best, strict=True)}
    return [order[i] for i in range(len(sources))]


def _errors(references: Tensor, estimates: Tensor | float) -> Tensor:
    return torch.linalg.vector_norm(references - estimates, dim=(1, 2), dtype=torch.float64) ** 2


def _windowed_bss(true: Tensor, estimates: Tensor, longest: int) -> Tensor:
    """SDR, SIR and SAR [3, K]: medians over equal windows, of the sources that sound in each.

    A whole song at once would take many gigabytes.
    """
    count = math.ceil(true.shape[-1] / longest)
    scores = torch.full((count, 3, len(true)), math.nan, dtype=torch.float64, device="cpu")
    windows = zip(
        scores, true.tensor_split(count, -1), estimates.tensor_split(count, -1), strict=True
    )
    for row, targets, guesses in windows:
        heard = targets.flatten(1).any(1)
        if heard.sum() > 1 and targets[0].numel() > measures.BSS_TAPS * heard.sum():
            found = measures.bss_eval(targets[heard].flatten(1), guesses[heard].flatten(1))
            row[:, heard] = torch.stack(found)
    return scores.nanquantile(0.5, 0)
