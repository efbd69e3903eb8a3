"""What the routes share whose two stems come from a mask that looks at the recording itself."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.audio import STFT
from tfnmf.audio.resynthesis import masks_at, stream_filtered
from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.separation.refinement import sharpen
from tfnmf.separation.routes.base import Pools, Route
from tfnmf.separation.split import ALL, Split, frame_blocks
from tfnmf.separation.stereo import levels_and_places, mean_place, wiener_filter
from tfnmf.task import Analysis, Recording

TINY = 1e-30
_SURE = 8  # the power of a bin's mask, by which it counts for the sought stem's place
_PLACE_HZ = 250.0  # on each side


@dataclass(frozen=True, eq=False)
class MaskSplit(Split):
    """`shares` is [1, 1, F, T]: the part of each bin that the stem numbered `sought` gets."""

    sought: int = field(kw_only=True)
    places: Tensor | None = field(kw_only=True)  # of that stem and of the other, [2, 3, F]

    def parts(self, frames: slice = ALL) -> Tensor:
        whole = self.fit.reconstruct(frames)
        own = whole * self.shares[0, 0, :, frames]
        return torch.stack([whole - own, own] if self.sought else [own, whole - own])


@dataclass(frozen=True, eq=False)
class Mixture:
    """A recording's spectrogram V [F, T] and, in stereo, each bin's place [3, F, T]."""

    V: Tensor
    places: Tensor | None
    stft: STFT
    peak: Tensor

    def magnitudes(self, frames: slice) -> Tensor:
        """[F, t], where the recording's highest is 1."""
        return (self.V[:, frames] / self.peak).pow_(1 / self.stft.power)

    def sought_place(self, fit: Fit, mask: Tensor) -> Tensor:
        """[3, F], of what `mask` [F, T] keeps."""
        assert self.stft.sample_rate
        reach = round(_PLACE_HZ * self.stft.n_fft / self.stft.sample_rate)
        return self._place(fit, lambda t: mask[:, t] ** _SURE * self.magnitudes(t), reach)

    def other_place(self, fit: Fit, mask: Tensor) -> Tensor:
        return self._place(fit, lambda t: ((1 - mask[:, t]) * self.magnitudes(t)).square_(), 0)

    def _place(self, fit: Fit, weights: Callable[[slice], Tensor], reach: int) -> Tensor:
        assert self.places is not None
        return mean_place(((self.places[..., t], weights(t)) for t in frame_blocks(fit)), reach)


class MaskedPair(Route):
    """One stem is sought, and the other is the rest."""

    stems: ClassVar[tuple[str, str]]
    sought: ClassVar[int]
    true_names: ClassVar[tuple[str, ...]]  # A true stem with one in its name is a sought one.
    second_window: ClassVar[float | None] = None  # seconds, if the stems are to be sharpened
    batched = False

    def planes(self, channels: int) -> int:
        return 4 if channels == 2 else 2

    def analyse(self, recording: Recording, stft: STFT) -> Analysis:
        """Its findings are a `Mixture`."""
        if recording.channels == 2 and stft.is_linear:
            V, places = levels_and_places(recording.audio(stft.sample_rate), stft, recording.device)
        else:
            V, places = super().analyse(recording, stft).V, None
        return Analysis(V, Mixture(V, places, stft, V.amax().clamp_min(TINY)))

    def mixture(self, fit: Fit, recording: Recording, analysis: Analysis | None) -> Mixture:
        assert fit.stft
        if not (analysis and isinstance(analysis.findings, Mixture)):
            analysis = self.analyse(recording, fit.stft)
        if (frames := analysis.V.shape[-1]) != fit.frames:
            raise InputError(f"the recording has {frames} frames, but the factors {fit.frames}")
        return analysis.findings

    def split_by_mask(
        self, fit: Fit, mixture: Mixture, mask: Tensor, groups: list[list[int]], **more: Any
    ) -> Split:
        """The split in which the sought stem gets `mask` [F, T]."""
        places = None
        if mixture.places is not None:
            places = torch.stack([mixture.sought_place(fit, mask), mixture.other_place(fit, mask)])
        more |= {"sought": self.sought, "places": places}
        return MaskSplit(fit, list(self.stems), mask[None, None], groups, **more)

    def render(self, split: Split, recording: Recording) -> Iterator[Tensor]:
        """By a Wiener filter over both channels if there are two, and then by a second window."""
        asked, fit, stems = self.asked, split.fit, super().render(split, recording)
        if not isinstance(split, MaskSplit) or asked.misi or asked.resynthesis != "mask":
            return stems
        stft, rate, known = fit.stft, recording.sample_rate, split.places
        assert stft

        def by_place(spectra: Tensor, nearest: Tensor) -> tuple[Tensor, Tensor]:
            assert known is not None
            bins = spectra.shape[-1]
            masks = masks_at(split.parts, nearest, stft, bins, asked.exponent).to(spectra.real)
            places = pad(known[..., :bins], (0, max(0, bins - stft.bins)), "replicate")
            own = wiener_filter(spectra, masks.roll(self.sought, 0), places.to(masks))
            return (spectra - own, own) if self.sought else (own, spectra - own)

        if known is not None:
            audio = recording.audio(None)
            stems = stream_filtered(audio, by_place, fit.frames, stft, rate, fit.cost.device)
        return sharpen(stems, rate, self.second_window) if self.second_window else stems

    def references(self, names: Sequence[str]) -> tuple[dict[str, Any], Pools]:
        found = [name for name in names if any(word in name.lower() for word in self.true_names)]
        if not 0 < len(found) < len(names):
            raise InputError(
                f"its stems are {', '.join(names)}; {self.name} needs some, but not "
                f"all, to have {' or '.join(self.true_names)} in their names"
            )
        rest = [name for name in names if name not in found]
        pools = (rest, found) if self.sought else (found, rest)
        return {}, dict(zip(self.stems, pools, strict=True))


def lead_mask(fit: Fit, power: float, frames: slice) -> Tensor:
    """The lead's share of the magnitudes [F, t], in a fit of the lead model to their `power`."""
    lead, band = fit.components(frames) ** (1 / power)
    return lead / (lead + band + TINY)
