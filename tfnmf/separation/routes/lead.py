"""The lead and its accompaniment, by the lead model, by what repeats and by stereo position."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.audio import STFT
from tfnmf.audio.resynthesis import masks_at, stream_filtered
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.models.lead import LeadFit, LeadNMF
from tfnmf.separation.refinement import repeated, sharpened
from tfnmf.separation.routes.base import Defaults, Pools, Recording, Route, pooled_pair
from tfnmf.separation.split import MaskSplit, Split, frame_blocks
from tfnmf.separation.stereo import levels_and_places, mean_place, share_from, wiener_filtered

NAMES = ["lead", "accompaniment"]
_FIRST_STEPS = 5  # of the fit that finds where the lead is
_FOCUS = 6  # the power of a bin's share from there, by which it counts for the melody
_SURE = 8  # the power of a bin's mask, by which it counts for the lead's place
_PLACE_HZ = 250.0  # on each side
_CAUTION = 1.4  # The fit favours the lead, and this gives some back.
_LONG_WINDOW = 0.45  # seconds
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class _StereoSplit(MaskSplit):
    places: Tensor | None = field(default=None, kw_only=True)  # of both stems, [2, 3, F]


class Lead(Route):
    name = "lead"
    words = (name, "vocals")
    batched = False
    has_oracle = False

    # Of one recording: its magnitudes [F, T] and, if it has two channels, each bin's place.
    _magnitudes: Tensor
    _places: Tensor | None = None

    def defaults(self) -> Defaults:
        return Defaults(model=LeadNMF.name)

    def check(self, model: Model, stft: STFT) -> None:
        super().check(model, stft)
        if not isinstance(model, LeadNMF):
            raise InputError(f"sources=lead needs model=lead, not {model.name}; leave model out")
        model.check_input(stft.bins, 1, stft)

    def planes(self, channels: int) -> int:
        return 4 if channels == 2 else 2

    def analyse(self, recording: Recording, stft: STFT) -> tuple[Tensor, Route]:
        route = copy.copy(self)
        if recording.channels == 2:
            audio = recording.audio(stft.sample_rate)
            V, route._places = levels_and_places(audio, stft, recording.device)
        else:
            V, _ = super().analyse(recording, stft)
        route._magnitudes = V if stft.power == 1 else V ** (1 / stft.power)
        return V, route

    def start(self, model: Model, stft: STFT, V: Tensor) -> tuple[Model, dict[str, Any]]:
        """In stereo, the melody is sought again in what comes from the lead's place."""
        if self._places is None:
            return model, {}
        place = self._lead_place(_mask(model.fit(V, stft=stft, n_iter=_FIRST_STEPS)), stft)
        focused = share_from(place, self._places).pow_(_FOCUS * stft.power).mul_(V)
        pitches = model.fit(focused, stft=stft, n_iter=0).factors["pitches"]
        return model, {"init": {"pitches": pitches}}

    def _lead_place(self, mask: Tensor, stft: STFT) -> Tensor:
        assert self._places is not None
        assert stft.sample_rate
        reach = round(_PLACE_HZ * stft.n_fft / stft.sample_rate)
        return mean_place(self._places, mask**_SURE * self._magnitudes, reach)

    def split(self, fit: Fit, recording: Recording) -> Split:
        """The accompaniment is the geometric mean of the model's and of what repeats."""
        stft = fit.stft
        assert isinstance(fit, LeadFit)
        assert stft
        assert stft.sample_rate
        V = self._magnitudes / self._magnitudes.amax().clamp_min(_TINY)
        lead = _mask(fit).mul_(V)
        band = V - lead
        again = repeated(V, band[: stft.bins // 2 + 1], stft.hop / stft.sample_rate)
        band.mul_(again.clamp_max_(1.5 * V)).sqrt_().mul_(_CAUTION)
        mask = lead.div_(band.add_(lead).add_(_TINY))
        places = None
        if self._places is not None:
            others = mean_place(self._places, ((1 - mask) * V).square_())
            places = torch.stack([self._lead_place(mask, stft), others])
        remarks = [_described(fit.melody())]
        return _StereoSplit.of_mask(fit, NAMES, mask, [[0], [1]], remarks=remarks, places=places)

    def render(self, split: Split, recording: Recording) -> Iterator[Tensor]:
        asked, fit, stft = self.asked, split.fit, split.fit.stft
        assert isinstance(split, _StereoSplit)
        assert stft
        stems = super().render(split, recording)
        if asked.misi or asked.resynthesis != "mask":
            return stems

        def by_place(spectra: Tensor, nearest: Tensor) -> tuple[Tensor, Tensor]:
            assert split.places is not None
            bins = spectra.shape[-1]
            masks = masks_at(split.parts, nearest, stft, bins, asked.exponent).to(spectra.real)
            places = pad(split.places[..., :bins], (0, max(0, bins - stft.bins)), "replicate")
            lead = wiener_filtered(spectra, masks, places.to(masks))
            return lead, spectra - lead

        if split.places is not None:
            audio, rate = recording.audio(None), recording.sample_rate
            stems = stream_filtered(audio, by_place, fit.frames, stft, rate, fit.cost.device)
        return sharpened(stems, recording.sample_rate, _LONG_WINDOW)

    def references(self, names: Sequence[str]) -> tuple[dict[str, Any], Pools]:
        lead, rest = pooled_pair(self.name, names, ("vocal", "voice", "vox", "lead", "melody"))
        return {}, dict(zip(NAMES, (lead, rest), strict=True))


def _mask(fit: Fit) -> Tensor:
    """The lead's share of the model's magnitudes, [F, T]."""
    assert fit.stft
    pairs = (fit.components(frames) ** (1 / fit.stft.power) for frames in frame_blocks(fit))
    return torch.cat([(lead / (lead + band + _TINY)).T for lead, band in pairs]).T


def _described(melody: Tensor) -> str:
    sung = (melody := melody.cpu())[melody.isfinite()].sort().values
    if not len(sung):
        return "No lead was found, so its stem is silent."
    low, high = sung[len(sung) // 20], sung[-1 - len(sung) // 20]
    return (
        f"The lead sounds for {len(sung) / len(melody):.0%} of the time, "
        f"mostly between {low:.0f} and {high:.0f} Hz."
    )
