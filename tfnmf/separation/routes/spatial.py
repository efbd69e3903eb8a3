"""A given number of sources, told apart by how they reach the channels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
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
from tfnmf.models.fastmnmf.channels import sample_frames
from tfnmf.models.fastmnmf.model import check_channels
from tfnmf.separation.channel_check import CHECK_RATE, Verdict, check_microphones
from tfnmf.separation.channel_repair import ChannelRepair
from tfnmf.separation.channel_timing import Array, Timing
from tfnmf.separation.routes.base import LONG_WINDOW
from tfnmf.separation.routes.blind import Blind
from tfnmf.separation.separator import Separator
from tfnmf.separation.spatial_cues import arrivals_differ, low_bins, stand_apart
from tfnmf.separation.split import Split
from tfnmf.task import Analysis, Defaults, Recording

_GAP_ITERATIONS = 30


@dataclass(frozen=True)
class _Findings:
    verdict: Verdict
    gap_frames: Tensor | None = None  # [n], in which a channel has no signal
    gap_power: Tensor | None = None  # [F, n], of all channels there


class Spatial(Blind):
    """With one usable channel, or a mix whose sources share a place, it separates as `Blind`."""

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
        """Good channels give no findings, so that their recordings can share a batch."""
        verdict = check_microphones(_whole(recording, CHECK_RATE))
        repair, rate = verdict.repair, recording.sample_rate
        findings = None
        if len(repair.timings) > 1:
            usable = recording
            if not repair.is_needless(recording.channels):
                audio = repair.apply(_whole(recording), rate)
                findings = _Findings(verdict, *self._gaps(audio, repair, recording, stft))
                usable = _as_recording(repair.mute_gaps(audio, rate), recording)
            blocks = as_blocks(usable.audio(stft.sample_rate))
            spectra = torch.cat(
                list(stream_spectra(blocks, stft, *stft._margins(), usable.device)), 1
            )
            if usable.channels > 2 or self._shows_places(spectra.mT, stft):
                return Analysis(spectra.mT, findings)
            del spectra
        # Masks are laid over the channels as they are, so those are neither moved nor muted.
        verdict = Verdict(
            ChannelRepair(dict.fromkeys(repair.timings, Timing())), verdict.left_out, []
        )
        kept = _kept_channels(recording, verdict.repair)
        magnitudes = super().analyse(kept, replace(stft, power=NMF.preset.power))
        return replace(magnitudes, findings=_Findings(verdict))

    def _shows_places(self, spectra: Tensor, stft: STFT) -> bool:
        lengths = torch.full((1,), spectra.shape[-1], device=spectra.device)
        sample = low_bins(sample_frames(spectra[None], lengths)[0], stft)
        return arrivals_differ(sample) or stand_apart(sample, self.count)

    def _gaps(
        self, audio: Array, repair: ChannelRepair, recording: Recording, stft: STFT
    ) -> tuple[Tensor, Tensor] | tuple[()]:
        if not repair.gaps:
            return ()
        assert stft.sample_rate
        power = super().analyse(_as_recording(audio, recording), stft).V
        times = np.arange(power.shape[-1]) * stft.hop / stft.sample_rate
        inside = np.any([(start <= times) & (times <= end) for start, end in repair.gaps], 0)
        frames = uploaded(torch.from_numpy(inside.nonzero()[0]), power.device)
        return (frames, power[:, frames]) if len(frames) else ()

    def fit(self, model: Model, stft: STFT, analysis: Analysis, **options: Any) -> Fit:
        found = analysis.findings
        if not analysis.V.is_complex():
            return self._fit_blindly(stft, analysis, **options)
        fit = super().fit(self.sized(model), stft, analysis, **options)
        if found and found.gap_frames is not None:
            return _fill_gaps(fit, found.gap_frames, found.gap_power)
        return fit

    def _fit_blindly(self, stft: STFT, analysis: Analysis, **options: Any) -> Fit:
        blind, verdict = Blind(self.asked, self.route_for), analysis.findings.verdict
        rank = blind.defaults().components
        assert rank
        fit = blind.fit(NMF(rank), replace(stft, power=NMF.preset.power), analysis, **options)
        settings = self.stem_settings(analysis) if verdict.left_out else blind.stored_request()
        outcome = "so the sources were told apart by their sound, as without spatial=true"
        if len(verdict.repair.timings) == 1:
            settings["warnings"] = [*verdict.left_out, f"only one channel is left, {outcome}"]
        else:
            places = f"{self.count} separate places"
            settings["remarks"] = [f"The channels do not show {places}, {outcome}."]
        return replace(fit, stem_settings=settings)

    def stem_settings(self, analysis: Analysis) -> dict[str, Any]:
        if not analysis.findings:
            return self.stored_request()
        repair, left_out, repaired = analysis.findings.verdict
        return self.stored_request() | {"repair": repair.to_json(), "warnings": left_out + repaired}

    def split(self, fit: Fit, recording: Recording, analysis: Analysis | None = None) -> Split:
        if not isinstance(fit, SpatialFit):
            return super().split(fit, _kept_channels(recording, _repair_of(fit, recording)))
        order = fit.energies().argsort(descending=True, stable=True).tolist()
        return Split.of_groups(fit, {name: [n] for name, n in zip(self.names, order, strict=True)})

    def render(self, split: Split, recording: Recording) -> Iterator[Tensor]:
        if not isinstance(split.fit, SpatialFit):
            return super().render(split, recording)
        repair = _repair_of(split.fit, recording)
        if repair.is_needless(recording.channels):
            return self._images(split, recording)
        return self._repaired_images(split, recording, repair)

    def _repaired_images(
        self, split: Split, recording: Recording, repair: ChannelRepair
    ) -> Iterator[Tensor]:
        """Masks share out what the fit never saw: the gaps, and the channels that were left out."""
        audio, rate = _whole(recording), recording.sample_rate
        usable = _as_recording(repair.mute_gaps(repair.apply(audio, rate), rate), recording)
        images = torch.cat([block.cpu() for block in self._images(split, usable)], -1).numpy()
        stems = np.stack([repair.undo(image, len(audio), rate) for image in images])
        del images, usable
        first = 0
        for block in super().render(split, _as_recording(audio - stems.sum(0), recording)):
            yield block + torch.from_numpy(stems[..., first : first + block.shape[-1]]).to(block)
            first += block.shape[-1]

    def _images(self, split: Split, recording: Recording) -> Iterator[Tensor]:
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


def _whole(recording: Recording, rate: int | None = None) -> Array:
    """Its audio [channels, samples], on the host."""
    return torch.cat([block.cpu() for block in as_blocks(recording.audio(rate))], -1).numpy()


def _as_recording(audio: Array, like: Recording) -> Recording:
    return Recording.of(torch.from_numpy(audio), like.sample_rate, like.device)


def _kept_channels(recording: Recording, repair: ChannelRepair) -> Recording:
    if repair.is_needless(recording.channels):
        return recording
    return _as_recording(_whole(recording)[list(repair.timings)], recording)


def _repair_of(fit: Fit, recording: Recording) -> ChannelRepair:
    stored = (fit.stem_settings or {}).get("repair")
    return ChannelRepair.from_json(stored) if stored else ChannelRepair.none(recording.channels)


def _fill_gaps(fit: Fit, frames: Tensor, power: Tensor) -> Fit:
    """Activations for the muted frames, from the sources' templates and the power [F, n] there.

    It fits magnitudes and squares the result: a fit of the power would serve only the peaks.
    """
    templates = fit.factors["templates"].flatten(1).sqrt()
    found = NMF(templates.shape[1]).fit(
        power.sqrt(), fixed={"templates": templates}, n_iter=_GAP_ITERATIONS
    )
    activations = fit.factors["activations"].clone()
    activations[..., frames] = (
        found.factors["activations"].square().view_as(activations[..., frames])
    )
    return replace(fit, factors=fit.factors | {"activations": activations})
