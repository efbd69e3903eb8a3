"""What the routes share whose stems come from masks that look at the recording itself."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.audio import STFT
from tfnmf.audio.resynthesis import masks_at, stream_filtered
from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.separation.routes.base import Pools, Route
from tfnmf.separation.split import ALL, Split, frame_blocks
from tfnmf.separation.stereo import levels_and_places, mean_place, wiener_filter
from tfnmf.task import Analysis, Recording

TINY = 1e-30
_SURE = 8  # the power of a bin's mask, by which it counts for a sought stem's place
_PLACE_HZ = 250.0  # on each side
# Places are shortened to this, so that none is trusted as exact.
_SOUGHT_TRUST, _REST_TRUST = 0.99, 0.97

Masks = Mapping[str, Tensor | None]
"""Each stem's share of each bin, [F, T]. One has None, and gets what the others leave."""


def _masks_in(masks: Masks, frames: slice) -> Tensor:
    """[stems, F, t]."""
    sought = {name: mask[:, frames] for name, mask in masks.items() if mask is not None}
    rest = (1 - torch.stack(list(sought.values())).sum(0)).relu_()
    return torch.stack([sought.get(name, rest) for name in masks])


@dataclass(frozen=True, eq=False)
class MaskSplit(Split):
    """A split by `masks`, which overrule the components' shares."""

    masks: Masks = field(kw_only=True)
    places: Tensor | None = field(kw_only=True)  # in stereo, each stem's: [stems, 3, F]

    def parts(self, frames: slice = ALL) -> Tensor:
        return self.fit.reconstruct(frames) * _masks_in(self.masks, frames)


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

    def split(self, fit: Fit, masks: Masks, groups: list[list[int]], **more: Any) -> MaskSplit:
        """`groups` are the components that each stem has most of."""

        def place(index: int, mask: Tensor | None) -> Tensor:
            if mask is not None:
                return _SOUGHT_TRUST * self.sought_place(fit, mask)
            return _REST_TRUST * self._place(
                fit, lambda t: (_masks_in(masks, t)[index] * self.magnitudes(t)).square_(), 0
            )

        places = None
        if self.places is not None:
            places = torch.stack([place(*numbered) for numbered in enumerate(masks.values())])
        shares = Split.of_groups(fit, dict(zip(masks, groups, strict=True))).shares
        return MaskSplit(fit, list(masks), shares, groups, **more, masks=masks, places=places)

    def _place(self, fit: Fit, weights: Callable[[slice], Tensor], reach: int) -> Tensor:
        assert self.places is not None
        return mean_place(((self.places[..., t], weights(t)) for t in frame_blocks(fit)), reach)


class MaskedRoute(Route):
    """Some stems are sought, and one is the rest."""

    batched = False

    def planes(self, channels: int) -> int:
        return 4 if channels == 2 else 2

    def analyse(self, recording: Recording, stft: STFT) -> Analysis:
        """Its findings are a `Mixture`."""
        if recording.channels == 2 and stft.is_linear:
            audio, frames = recording.audio(stft.sample_rate), expected_frames(recording, stft)
            V, places = levels_and_places(audio, stft, frames, recording.device)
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

    def is_plain(self, split: Split) -> bool:
        """Whether the stems are to be made as any other route's are."""
        asked = self.asked
        return not isinstance(split, MaskSplit) or asked.misi > 0 or asked.resynthesis != "mask"

    def render(self, split: Split, recording: Recording) -> Iterator[Tensor]:
        """By a Wiener filter over both channels, if there are two."""
        known = split.places if isinstance(split, MaskSplit) else None
        if known is None or self.is_plain(split):
            return super().render(split, recording)
        fit, stft = split.fit, split.fit.stft
        assert stft

        def by_place(spectra: Tensor, nearest: Tensor) -> Iterator[Tensor]:
            bins, exponent = spectra.shape[-1], self.asked.exponent
            masks = masks_at(split.parts, nearest, stft, bins, exponent).to(spectra.real)
            places = pad(known[..., :bins], (0, max(0, bins - stft.bins)), "replicate")
            return wiener_filter(spectra, masks, places.to(masks))

        audio, rate = recording.audio(None), recording.sample_rate
        return stream_filtered(audio, by_place, fit.frames, stft, rate, fit.cost.device)


class MaskedPair(MaskedRoute):
    """One stem is sought."""

    stems: ClassVar[tuple[str, str]]
    sought: ClassVar[str]
    true_names: ClassVar[tuple[str, ...]]  # A true stem with one in its name is a sought one.

    def masks(self, mask: Tensor) -> Masks:
        return {name: mask if name == self.sought else None for name in self.stems}

    def references(self, names: Sequence[str]) -> tuple[dict[str, Any], Pools]:
        found = names_with(self.true_names, names)
        if not 0 < len(found) < len(names):
            raise InputError(
                f"its stems are {', '.join(names)}; {self.name} needs some, but not "
                f"all, to have {' or '.join(self.true_names)} in their names"
            )
        rest = [name for name in names if name not in found]
        return {}, {name: found if name == self.sought else rest for name in self.stems}


def expected_frames(recording: Recording, stft: STFT) -> int:
    assert stft.sample_rate
    return stft.frames(recording.samples * stft.sample_rate // recording.sample_rate + 1)


def names_with(words: Sequence[str], names: Sequence[str]) -> list[str]:
    return [name for name in names if any(word in name.lower() for word in words)]


def lead_mask(fit: Fit, power: float, frames: slice) -> Tensor:
    """The lead's share of the magnitudes [F, t], in a fit of the lead model to their `power`."""
    lead, band = fit.components(frames) ** (1 / power)
    return lead / (lead + band + TINY)
