"""Harmonic or percussive: each bin is judged by its surroundings and by the components in it."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from tfnmf.audio import STFT
from tfnmf.audio.constants import uploaded
from tfnmf.engine import Fit
from tfnmf.models.lead import LeadNMF
from tfnmf.ops.smoothing import median_of
from tfnmf.separation.profile import EPS, TOP_HZ, Profile
from tfnmf.separation.routes.masked import TINY, MaskedPair, Mixture, lead_mask
from tfnmf.separation.split import Split, frame_blocks, join_blocks, with_margin
from tfnmf.task import Analysis, Defaults, Recording

WEIGHTS = {
    "sustained": -1.1,
    "broad": 1.2,
    "struck": 1.7,
    "depth": 0.9,
    "bass": 2.0,
    "brief": 0.9,
    "sung": -4.5,
}
"""Each cue's part in the log-odds of a drum."""

_BIAS = -1.4
_SUSTAIN = 0.11  # seconds on each side
_RING = 0.13  # seconds in which a stroke fades by 1/e
_RINGS = 4
_LEAD_STEPS = 6


class Percussion(MaskedPair):
    name = "harmonic_percussive"
    words = (name,)
    stems = ("harmonic", "percussive")
    sought = "percussive"
    true_names = ("drum", "percuss")

    def defaults(self) -> Defaults:
        stft = {"window_ms": 64.0, "sample_rate": 2 * TOP_HZ}
        return Defaults(components=24, stft=stft, options={"n_iter": 30})

    def split(self, fit: Fit, recording: Recording, analysis: Analysis | None = None) -> Split:
        mixture = self.mixture(fit, recording, analysis)
        mask, groups = drum_mask(fit, mixture.magnitudes, _sung_share(fit, mixture))
        return mixture.split(fit, self.masks(mask), groups)


def drum_mask(
    fit: Fit, magnitudes: Callable[[slice], Tensor], sung: Callable[[slice], Tensor] | None = None
) -> tuple[Tensor, list[list[int]]]:
    """The drums' share [F, T] of the magnitudes that were fitted, and the components by stem.

    sung: a lead's share of some frames' bins, if the magnitudes may hold one.
    """
    stft, components = fit.stft, _by_brevity(fit)
    assert stft
    total = torch.stack([magnitudes(t).sum() for t in frame_blocks(fit)]).sum()
    floor = 1e-3 * total / (fit.bins * fit.frames) + TINY

    def share(frames: slice) -> Tensor:
        wider, kept = with_margin(frames, _frames(_RINGS * _RING + 2 * _SUSTAIN, stft))
        near = _bin_cues(magnitudes(wider) + floor, stft)
        cues = {name: cue[:, kept] for name, cue in near.items()}
        parts = components.parts(frames)
        lasting, brief = _log(parts / (parts.sum(0) + TINY))
        return _share(cues | {"brief": brief - lasting} | ({"sung": sung(frames)} if sung else {}))

    return join_blocks(fit, share), components.groups


def _share(cues: dict[str, Tensor]) -> Tensor:
    return (
        torch.stack([WEIGHTS[name] * cue for name, cue in cues.items()])
        .sum(0)
        .add_(_BIAS)
        .sigmoid_()
    )


def _bin_cues(V: Tensor, stft: STFT) -> dict[str, Tensor]:
    """Evidence on whether each bin of positive magnitudes is a drum's, [F, t] each.

    sustained: how much of it lasts for a quarter of a second.
    broad: how much of it the bins around have too. A partial stands alone.
    struck: how sharply its band has just risen as a whole.
    depth, bass: its octaves below 400 and 120 Hz, where a kick drum is as narrow as a partial.
    """
    hz = stft.frequencies()
    spacing = float(hz.diff().median()) if len(hz) > 1 else 1.0
    hz = uploaded(hz, V.device).to(V.dtype)[:, None].expand_as(V) + 10

    def bins(width: float) -> int:
        return max(1, round(width / spacing))

    stride, lag = bins(30), _frames(0.03, stft)
    around = pad(V.T, (3 * stride, 3 * stride), "replicate").unfold(1, 6 * stride + 1, 1)
    # Against the highest of its neighbours, so that vibrato is no rise.
    before = pad(max_pool1d(V.T, 3, 1, 1).T, (lag, 0), "replicate")[:, :-lag]
    rise = (V / before).log_().clamp_(0, 2).T
    rise = avg_pool1d(rise, 2 * bins(190) + 1, 1, bins(190), count_include_pad=False).T
    return {
        "sustained": _log(_opening(V, _frames(_SUSTAIN, stft)) / V),
        "broad": _log(median_of(around[..., ::stride].unbind(-1)).T / V).clamp_max_(1.5),
        "struck": _log(_fading_peak(rise, _frames(_RING, stft))),
        "depth": (400 / hz).log2().clamp(0, 2),
        "bass": (120 / hz).log2().clamp(0, 2),
    }


def _frames(seconds: float, stft: STFT) -> int:
    assert stft.sample_rate
    return max(1, round(seconds * stft.sample_rate / stft.hop))


def _log(share: Tensor) -> Tensor:
    return (share + 0.05).log_()


def _opening(x: Tensor, reach: int) -> Tensor:
    """x [rows, t] without the peaks that are narrower than 2·reach + 1."""
    return max_pool1d(-max_pool1d(-x, 2 * reach + 1, 1, reach), 2 * reach + 1, 1, reach)


def _fading_peak(x: Tensor, frames: int) -> Tensor:
    """The highest of x [rows, t] so far, each value fading by 1/e in so many frames."""
    lag = 1
    while lag < _RINGS * frames:
        x = torch.maximum(x, pad(x, (lag, 0))[:, :-lag] * torch.e ** (-lag / frames))
        lag *= 2
    return x


def _by_brevity(fit: Fit) -> Split:
    """Each component, shared out by how much of its energy is in brief peaks."""
    profile = Profile.of(fit)
    levels = profile.levels
    peaks = levels - _opening(levels, profile.frames(_SUSTAIN))
    brief = (peaks.square().sum(1) / (levels.square().sum(1) + EPS)).float()
    return Split.of_shares(
        fit, list(Percussion.stems), torch.stack([1 - brief, brief])[..., None], levels
    )


def _sung_share(fit: Fit, mixture: Mixture) -> Callable[[slice], Tensor]:
    """A lead's share of some frames' bins. Its syllables are as brief and as broad as strokes."""
    stft = mixture.stft
    if not stft.is_linear:
        return lambda frames: torch.zeros_like(mixture.V[:, frames])
    model = LeadNMF().adapt((stft.bins, 1), replace(stft, power=1))
    heard = int((stft.frequencies() <= TOP_HZ).sum())
    lead = model.fit(join_blocks(fit, lambda t: mixture.magnitudes(t)[:heard]), n_iter=_LEAD_STEPS)
    return lambda frames: pad(lead_mask(lead, 1, frames), (0, 0, 0, stft.bins - heard))
