"""The lead and its accompaniment, by the lead model, by what repeats and by stereo position."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from tfnmf.audio import STFT
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.models.lead import LeadFit, LeadNMF
from tfnmf.ops.harmonics import linear_teeth
from tfnmf.ops.smoothing import moving_mean
from tfnmf.separation.refinement import repeat_reach, repeating_part, sharpen
from tfnmf.separation.routes.masked import TINY, MaskedPair, Mixture, lead_mask
from tfnmf.separation.separator import Separator
from tfnmf.separation.split import Split, frame_blocks, join_blocks, with_margin
from tfnmf.separation.stereo import share_from
from tfnmf.task import Analysis, Defaults, Recording

_FIRST_STEPS = 5  # of the fit that finds where the lead is
_NEAR = 0.11  # seconds on each side
_ELSEWHERE = 0.4  # what a bin counts for where it has none of the lead
_FOCUS = 6  # the power of a bin's share from the lead's place, by which it counts
_LIFT = 0.7  # what the focus adds to the odds of a band without a lead
_REPEATS_AT_ONCE = 4096  # frames, which are many beside the margins
_CAUTION = 1.4  # The fit favours the lead, and this gives some back.
_WIDE_TEETH = 0.012  # of a harmonic's frequency: what may still be the lead's
_BESIDE_HZ, _BESIDE_SECONDS = 250.0, 1.0  # on each side
_SECOND_WINDOW = 0.45  # seconds


class Lead(MaskedPair):
    name = "lead"
    words = (name, "vocals")
    stems = ("lead", "accompaniment")
    sought = "lead"
    true_names = ("vocal", "voice", "vox", "lead", "melody")
    has_oracle = False

    @classmethod
    def normalize(cls, asked: Separator, command: str | None) -> Separator:
        return replace(asked, sources=cls.name)

    def defaults(self) -> Defaults:
        return Defaults(model=LeadNMF.name)

    def check(self, model: Model, stft: STFT) -> None:
        super().check(model, stft)
        if not isinstance(model, LeadNMF):
            raise InputError(f"sources=lead needs model=lead, not {model.name}; leave model out")
        model.adapt((stft.bins, 1), stft)

    def start(self, model: Model, stft: STFT, analysis: Analysis) -> tuple[Model, dict[str, Any]]:
        """The melody is sought twice, the second time where a first fit has found the lead.

        That is at its frequencies, near its harmonics and, in stereo, at its place.
        """
        assert stft.sample_rate
        assert isinstance(model, LeadNMF)
        V, mixture = analysis.V, analysis.findings
        # Whether there is a lead at all is left to the second search, which tells better.
        first = replace(model, threshold=0).fit(V, stft=stft, n_iter=_FIRST_STEPS)
        mask = join_blocks(first, partial(lead_mask, first, stft.power))
        sums = V.new_zeros(2, len(V))
        for frames in frame_blocks(first):
            magnitudes = mixture.magnitudes(frames)
            sums += torch.stack([(mask[:, frames] * magnitudes).sum(1), magnitudes.sum(1)])
        own, whole = avg_pool1d(sums, 5, 1, 2)[..., None]
        reach = round(_NEAR * stft.sample_rate / stft.hop)
        place = None if mixture.places is None else mixture.sought_place(first, mask)

        def near_lead(frames: slice) -> Tensor:
            wider, kept = with_margin(frames, reach)
            focus = avg_pool1d(mask[:, wider], 2 * reach + 1, 1, reach)[:, kept]
            focus += own / (whole + TINY) + _ELSEWHERE
            if place is not None:
                focus *= share_from(place, mixture.places[..., frames]).pow_(_FOCUS)
            return focus.pow_(stft.power).mul_(V[:, frames])

        focused = join_blocks(first, near_lead)
        second = replace(model, threshold=model.threshold + _LIFT)
        pitches = second.fit(focused, stft=stft, n_iter=0).factors["pitches"]
        return model, {"init": {"pitches": pitches}}

    def split(self, fit: Fit, recording: Recording, analysis: Analysis | None = None) -> Split:
        assert isinstance(fit, LeadFit)
        mixture = self.mixture(fit, recording, analysis)
        masks = self.masks(refine_lead_mask(fit, mixture))
        return mixture.split(fit, masks, [[0], [1]], remarks=[_describe(fit.melody())])

    def render(self, split: Split, recording: Recording) -> Iterator[Tensor]:
        stems, rate = super().render(split, recording), recording.sample_rate
        return stems if self.is_plain(split) else sharpen(stems, rate, _SECOND_WINDOW)


def refine_lead_mask(fit: LeadFit, mixture: Mixture) -> Tensor:
    """[F, T]. The accompaniment is the geometric mean of the model's and of what repeats.

    Both take in a held note. So it is also no louder than the partials beside the lead's.
    """
    stft = mixture.stft
    assert stft.sample_rate
    modelled = join_blocks(fit, partial(lead_mask, fit, stft.power))
    hop_seconds, low, melody = stft.hop / stft.sample_rate, stft.bins // 2 + 1, fit.melody()

    def refine(frames: slice) -> Tensor:
        wider, kept = with_margin(frames, repeat_reach(hop_seconds))
        V = mixture.magnitudes(wider)
        lead = modelled[:, wider] * V
        band = V - lead
        again = repeating_part(V, band[:low], hop_seconds, kept).clamp_max_(1.5 * V[:, kept])
        lead, band = lead[:, kept], band[:, kept].mul_(again).sqrt_().mul_(_CAUTION)
        band.clamp_max_(_level_beside(melody, mixture, frames))
        return lead.div_(band.add_(lead).add_(TINY))

    return join_blocks(fit, refine, _REPEATS_AT_ONCE)


def _level_beside(melody: Tensor, mixture: Mixture, frames: slice) -> Tensor:
    """The usual height of the peaks near each bin that are not the melody's harmonics, [F, t]."""
    stft = mixture.stft
    assert stft.sample_rate
    bin_hz, reach = (
        stft.sample_rate / stft.n_fft,
        round(_BESIDE_SECONDS * stft.sample_rate / stft.hop),
    )
    wider, kept = with_margin(frames, reach)
    pitch, bins = melody[wider] / bin_hz, round(_BESIDE_HZ / bin_hz)
    teeth = linear_teeth(pitch.nan_to_num(1), stft.bins, _WIDE_TEETH)[0] * pitch.isfinite()[:, None]
    beside = mixture.magnitudes(wider).T * (1 - 2 * teeth).relu_()
    peaks = max_pool1d(beside, 2 * bins + 1, 1, bins).T
    return moving_mean(peaks, reach)[:, kept]


def _describe(melody: Tensor) -> str:
    sung = (melody := melody.cpu())[melody.isfinite()].sort().values
    if not len(sung):
        return "No lead was found, so its stem is silent."
    low, high = sung[len(sung) // 20], sung[-1 - len(sung) // 20]
    return (
        f"The lead sounds for {len(sung) / len(melody):.0%} of the time, "
        f"mostly between {low:.0f} and {high:.0f} Hz."
    )
