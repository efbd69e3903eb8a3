"""The lead and its accompaniment, by the lead model, by what repeats and by stereo position."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from tfnmf.audio import STFT
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.models.lead import LeadFit, LeadNMF
from tfnmf.separation.refinement import repeated
from tfnmf.separation.routes.base import Defaults, Recording
from tfnmf.separation.routes.masked import TINY, MaskedPair, lead_mask
from tfnmf.separation.split import Split
from tfnmf.separation.stereo import share_from

_FIRST_STEPS = 5  # of the fit that finds where the lead is
_NEAR = 0.11  # seconds on each side
_ELSEWHERE = 0.4  # what a bin counts for where it has none of the lead
_FOCUS = 6  # the power of a bin's share from the lead's place, by which it counts
_LIFT = 0.7  # what the focus adds to the odds of a band without a lead
_CAUTION = 1.4  # The fit favours the lead, and this gives some back.


class Lead(MaskedPair):
    name = "lead"
    words = (name, "vocals")
    stems = ("lead", "accompaniment")
    sought = 0
    true_names = ("vocal", "voice", "vox", "lead", "melody")
    second_window = 0.45
    has_oracle = False

    def defaults(self) -> Defaults:
        return Defaults(model=LeadNMF.name)

    def check(self, model: Model, stft: STFT) -> None:
        super().check(model, stft)
        if not isinstance(model, LeadNMF):
            raise InputError(f"sources=lead needs model=lead, not {model.name}; leave model out")
        model.check_input(stft.bins, 1, stft)

    def start(self, model: Model, stft: STFT, V: Tensor) -> tuple[Model, dict[str, Any]]:
        """The melody is sought twice, the second time where a first fit has found the lead.

        That is at its frequencies, near its harmonics and, in stereo, at its place.
        """
        assert stft.sample_rate
        assert isinstance(model, LeadNMF)
        # Whether there is a lead at all is left to the second search, which tells better.
        first = replace(model, threshold=0).fit(V, stft=stft, n_iter=_FIRST_STEPS)
        mask = lead_mask(first, stft.power)
        sums = torch.stack([(mask * self.magnitudes).sum(1), self.magnitudes.sum(1)])
        own, whole = avg_pool1d(sums, 5, 1, 2)[..., None]
        reach = round(_NEAR * stft.sample_rate / stft.hop)
        focus = avg_pool1d(mask, 2 * reach + 1, 1, reach).add_(own / (whole + TINY) + _ELSEWHERE)
        if self.places is not None:
            focus *= share_from(self.sought_place(mask, stft), self.places).pow_(_FOCUS)
        focused = focus.pow_(stft.power).mul_(V)
        second = replace(model, threshold=model.threshold + _LIFT)
        pitches = second.fit(focused, stft=stft, n_iter=0).factors["pitches"]
        return model, {"init": {"pitches": pitches}}

    def split(self, fit: Fit, recording: Recording) -> Split:
        """The accompaniment is the geometric mean of the model's and of what repeats."""
        V, stft = self.magnitudes, fit.stft
        assert isinstance(fit, LeadFit)
        assert stft
        assert stft.sample_rate
        lead = lead_mask(fit, stft.power).mul_(V)
        band = V - lead
        again = repeated(V, band[: stft.bins // 2 + 1], stft.hop / stft.sample_rate)
        band.mul_(again.clamp_max_(1.5 * V)).sqrt_().mul_(_CAUTION)
        mask = lead.div_(band.add_(lead).add_(TINY))
        return self.masked(fit, mask, [[0], [1]], remarks=[_described(fit.melody())])


def _described(melody: Tensor) -> str:
    sung = (melody := melody.cpu())[melody.isfinite()].sort().values
    if not len(sung):
        return "No lead was found, so its stem is silent."
    low, high = sung[len(sung) // 20], sung[-1 - len(sung) // 20]
    return (
        f"The lead sounds for {len(sung) / len(melody):.0%} of the time, "
        f"mostly between {low:.0f} and {high:.0f} Hz."
    )
