"""A given number of sources, told apart by how they reach the channels."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.audio import STFT
from tfnmf.audio.blocks import as_blocks, stream_spectra
from tfnmf.audio.constants import uploaded
from tfnmf.audio.resynthesis import stream_filtered
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.models import NMF, FastMNMF
from tfnmf.models.fastmnmf import SpatialFit
from tfnmf.models.fastmnmf.channels import sampled
from tfnmf.models.fastmnmf.model import check_channels
from tfnmf.separation.routes.base import LONG_WINDOW
from tfnmf.separation.routes.blind import Blind
from tfnmf.separation.separator import Separator
from tfnmf.separation.spatial_cues import arrivals_differ, audible, stand_apart
from tfnmf.separation.split import Split
from tfnmf.task import Analysis, Defaults, Recording

_SHARED_PLACE = "the sources share a place"


class Spatial(Blind):
    """A stereo mix whose sources share a place falls back on the blind route."""

    name = "spatial"
    spills = False
    takes = ("spatial",)
    has_oracle = False  # Its components are whole sources already.
    own_models: ClassVar = {FastMNMF: "separating by the microphones: sources=N spatial=true"}

    @classmethod
    def is_asked(cls, asked: Separator) -> bool:
        return asked.spatial and super().is_asked(asked)

    def defaults(self) -> Defaults:
        return Defaults(FastMNMF.name, settings={"sources": self.count}, stft=LONG_WINDOW)

    def check(self, model: Model, stft: STFT) -> None:
        self.check_rendering(stft)
        if not isinstance(model, FastMNMF):
            raise InputError(f"spatial fits {FastMNMF.name}, not {model.name}; leave the model out")
        model.adapt((stft.bins, 1), stft)

    def check_rendering(self, stft: STFT) -> None:
        stft.check_invertible()
        asked = self.asked
        if asked.misi or asked.exponent != 1 or asked.resynthesis != "mask":
            raise InputError(
                "spatial filters the channels together and uses no masks; "
                "leave out misi, exponent and resynthesis"
            )

    def sized(self, model: Model) -> Model:
        return replace(model, sources=self.count) if isinstance(model, FastMNMF) else model

    def planes(self, channels: int) -> int:
        check_channels(channels)
        # At 4 bytes a value: the spectra, their products in pairs, and the start's shares.
        return (channels**2 + 4 * channels + 8 * self.count) // 2

    def analyse(self, recording: Recording, stft: STFT) -> Analysis:
        blocks = as_blocks(recording.audio(stft.sample_rate))
        pieces = stream_spectra(blocks, stft, *stft._margins(), recording.device)
        spectra = torch.cat(list(pieces), 1).mT
        if recording.channels == 2:
            lengths = torch.full((1,), spectra.shape[-1], device=spectra.device)
            sample = audible(sampled(spectra[None], lengths)[0], stft)
            if not (arrivals_differ(sample) or stand_apart(sample, self.count)):
                del spectra
                magnitudes = super().analyse(recording, replace(stft, power=NMF.preset.power))
                return replace(magnitudes, findings=_SHARED_PLACE)
        return Analysis(spectra)

    def fit(self, model: Model, stft: STFT, analysis: Analysis, **options: Any) -> Fit:
        if analysis.findings != _SHARED_PLACE:
            return super().fit(self.sized(model), stft, analysis, **options)
        blind = Blind(self.asked, self.route_for)
        rank = blind.defaults().components
        assert rank
        fit = blind.fit(NMF(rank), replace(stft, power=NMF.preset.power), analysis, **options)
        remark = (
            f"The channels do not show {self.count} separate places, so the sources were told "
            "apart by their sound, as without spatial=true."
        )
        return replace(fit, stem_settings=blind.stored_request() | {"remarks": [remark]})

    def split(self, fit: Fit, recording: Recording, analysis: Analysis | None = None) -> Split:
        assert isinstance(fit, SpatialFit)
        order = fit.energies().argsort(descending=True, stable=True).tolist()
        return Split.of_groups(fit, {name: [n] for name, n in zip(self.names, order, strict=True)})

    def render(self, split: Split, recording: Recording) -> Iterator[Tensor]:
        fit = split.fit
        assert isinstance(fit, SpatialFit)
        assert fit.stft

        def images(spectra: Tensor, frames: Tensor) -> list[Tensor]:
            extra = spectra.shape[-1] - fit.bins  # not 0 if the fit was at another sample rate
            found = fit.images(pad(spectra, (0, -extra)).mT, uploaded(frames, spectra.device)).mT
            if extra > 0:  # What the model never saw is shared like its top eighth.
                top = found[..., -max(1, fit.bins // 8) :].abs().square().sum((1, 3), True) + 1e-30
                found = torch.cat([found, spectra[..., fit.bins :] * (top / top.sum(0))], -1)
            return [found[n, ..., : spectra.shape[-1]] for (n,) in split.groups]

        audio, device = recording.audio(None), fit.cost.device
        return stream_filtered(audio, images, fit.frames, fit.stft, recording.sample_rate, device)
