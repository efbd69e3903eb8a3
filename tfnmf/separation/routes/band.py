"""A band's vocals, drums, bass and other: drafts, one after another, and then one fit of all.

The result is that last fit, with a few components for each stem. Its `others` are the fits that
made the drafts: "vocals", "drums" and "bass".
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.audio import STFT
from tfnmf.audio.blocks import FrameBuffer, stream_spectra
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.models import NMF
from tfnmf.models.lead import LeadFit, LeadNMF
from tfnmf.separation.bass import bass_mask, fit_bass
from tfnmf.separation.presence import drum_presence, voice_presence
from tfnmf.separation.routes.base import REST, Pools
from tfnmf.separation.routes.lead import Lead, refine_lead_mask
from tfnmf.separation.routes.masked import (
    TINY,
    MaskedRoute,
    MaskSplit,
    Mixture,
    expected_frames,
    names_with,
)
from tfnmf.separation.routes.percussion import Percussion, drum_mask
from tfnmf.separation.separator import Separator
from tfnmf.separation.split import ALL, Split, frame_blocks, join_blocks
from tfnmf.task import Analysis, Defaults, Recording

RANKS = {"vocals": 16, "drums": 4, "bass": 8, "other": 16}
"""Each stem's components in the last fit."""

STEMS = tuple(RANKS)
_TRUE_NAMES = {"vocals": Lead.true_names[:3], "drums": Percussion.true_names, "bass": ("bass",)}
_WINDOW_MS = 160.0  # of the last fit; it resolves a bass's partials
_DRUM_RANK, _DRUM_STEPS = 24, 30
_LEAST_SHARE = 1e-6
_EMPTY = 1e-3  # of the recording's power
# In longer fits, a stem's components learn what the others leaked into it.
_OWN_STEPS, _JOINT_STEPS = 10, 7
# (c, p, q): a stem's odds in a bin are c·(its share of the drafts)^p·(its share of the fit)^q.
_ODDS = {
    "vocals": (3.0, 1.5, 1.0),
    "drums": (3.0, 0.5, 1.0),
    "bass": (1.0, 0.25, 0.6),
    "other": (1.0, 0.15, 0.5),
}


@dataclass(eq=False)
class _Findings:
    """What `fit` needs of a recording, and then what `split` would have to work out again."""

    recording: Recording
    mixture: Mixture
    drafts: Sequence[Tensor] = ()


@dataclass(frozen=True, eq=False)
class _Selection(Split):
    """Sums of the four stems. `members` are their numbers, for each of its own."""

    four: MaskSplit = field(kw_only=True)
    members: list[list[int]] = field(kw_only=True)

    def pool(self, four: Tensor) -> Tensor:
        return torch.stack([torch.stack([four[n] for n in own]).sum(0) for own in self.members])

    def parts(self, frames: slice = ALL) -> Tensor:
        return self.pool(self.four.parts(frames))


class Band(MaskedRoute):
    name = "band"
    words = (name, *STEMS[1:])  # "vocals" alone is the lead.
    has_oracle = False

    @classmethod
    def is_asked(cls, asked: Separator) -> bool:
        return isinstance(asked.sources, tuple) or super().is_asked(asked)

    @classmethod
    def normalize(cls, asked: Separator, command: str | None) -> Separator:
        listed = (asked.sources,) if asked.sources in STEMS else asked.sources
        return replace(asked, sources=cls.name if listed == STEMS else listed)

    def validate(self) -> None:
        wanted = self._wanted
        if not wanted or not all(name in STEMS for name in wanted):
            raise InputError(
                f"a list of sources takes some of {', '.join(STEMS)}, not {list(wanted)}. Without "
                "brackets, sources is a number or band, lead, harmonic_percussive"
            )
        if len(set(wanted)) < len(wanted):
            raise InputError(f"sources names a stem twice: {list(wanted)}")

    @property
    def _wanted(self) -> tuple[str, ...]:
        return STEMS if self.asked.sources == self.name else self.asked.sources

    @property
    def _members(self) -> dict[str, list[str]]:
        """Which of the four make up each stem that was asked for."""
        left = [name for name in STEMS if name not in self._wanted]
        return {name: [name] for name in self._wanted} | ({REST: left} if left else {})

    @property
    def _lead(self) -> Lead:
        return Lead(Separator(Lead.name), self.route_for)

    def defaults(self) -> Defaults:
        return self._lead.defaults()

    def check(self, model: Model, stft: STFT) -> None:
        super().check(model, stft)
        if not isinstance(model, LeadNMF):
            raise InputError(f"a band's stems need model=lead, not {model.name}; leave model out")
        self._lead.check(model, stft)

    def planes(self, channels: int) -> int:
        return 2 * super().planes(channels) + 2 * len(STEMS)

    def analyse(self, recording: Recording, stft: STFT) -> Analysis:
        analysis = self._lead.analyse(recording, stft)
        return Analysis(analysis.V, _Findings(recording, analysis.findings))

    def fit(self, model: Model, stft: STFT, analysis: Analysis, **options: Any) -> Fit:
        found, seed = analysis.findings, options.get("seed", 0)
        fits = {
            "vocals": self._lead.fit(model, stft, Analysis(analysis.V, found.mixture), **options)
        }
        found = self._draft(fits, found.recording, found.mixture, seed)
        analysis.findings.mixture, analysis.findings.drafts = found.mixture, found.drafts
        joint = _fit_jointly(found.drafts, found.mixture, seed)
        return replace(joint, others=fits, stem_settings=self.stem_settings(analysis))

    def _draft(
        self, fits: dict[str, Fit], recording: Recording, mixture: Mixture, seed: int = 0
    ) -> _Findings:
        """The stems' magnitudes in the long window. Adds to `fits` those that it lacks."""
        lead, stft, rate = fits["vocals"], replace(mixture.stft, power=1), mixture.stft.sample_rate
        assert isinstance(lead, LeadFit)
        assert rate
        vocals = refine_lead_mask(lead, mixture)
        vocals *= voice_presence(lead.melody(), *_powers(lead, vocals, mixture), stft.hop / rate)

        def backing(frames: slice) -> Tensor:
            return (1 - vocals[:, frames]) * mixture.magnitudes(frames)

        if "drums" not in fits:
            V = join_blocks(lead, backing)
            fits["drums"] = NMF(_DRUM_RANK).fit(V, n_iter=_DRUM_STEPS, seed=seed, stft=stft)
            del V
        drums = drum_mask(fits["drums"], backing)[0]
        for frames in frame_blocks(lead):
            drums[:, frames] *= 1 - vocals[:, frames]

        three = mixture.split(lead, {"vocals": vocals, "drums": drums, REST: None}, [[0], [], [1]])
        heard = replace(recording, audio=lambda _: recording.audio(rate), sample_rate=rate)
        long = STFT.from_ms(_WINDOW_MS, sample_rate=rate, power=1)
        # As the percussion route renders, with its defaults: the options are for the last masks.
        blocks = Percussion(Separator(), self.route_for).render(three, heard)
        sung, struck, other = _magnitudes(blocks, long, expected_frames(recording, long))

        if "bass" not in fits:
            fits["bass"] = fit_bass(other, long, seed)
        bass = join_blocks(fits["bass"], partial(bass_mask, fits["bass"]))
        other[: len(bass)].sub_(bass.mul_(other[: len(bass)]))
        again = self._lead.analyse(recording, long).findings
        return _Findings(recording, again, (sung, struck, bass, other))

    def split(self, fit: Fit, recording: Recording, analysis: Analysis | None = None) -> Split:
        found = analysis.findings if analysis else None
        if not (isinstance(found, _Findings) and found.drafts):
            mixture = self._lead.mixture(fit.others["vocals"], recording, None)
            found = self._draft(dict(fit.others), recording, mixture)
        four, members = _split_in_four(fit, found.drafts, found.mixture), self._members
        numbers = [[STEMS.index(name) for name in own] for own in members.values()]
        groups = [[index for n in own for index in four.groups[n]] for own in numbers]
        shares = torch.stack([four.shares[own].sum(0) for own in numbers])
        empty = [name for name in members if _is_empty(fit, four.masks.get(name), found.mixture)]
        remarks = [f"Next to nothing was found for {' and '.join(empty)}."] if empty else []
        return _Selection(
            fit, list(members), shares, groups, remarks=remarks, four=four, members=numbers
        )

    def render(self, split: Split, recording: Recording) -> Iterator[Tensor]:
        """Always as four, so that a stem is the same whichever others were asked for."""
        if not isinstance(split, _Selection):
            return super().render(split, recording)
        return map(split.pool, super().render(split.four, recording))

    def references(self, names: Sequence[str]) -> tuple[dict[str, Any], Pools]:
        """A stem that the track lacks is not scored."""
        owners = dict.fromkeys(names, "other")
        for stem, words in reversed(_TRUE_NAMES.items()):  # A bass drum is a drum.
            owners |= dict.fromkeys(names_with(words, names), stem)
        pools = {
            stem: pool
            for stem, own in self._members.items()
            if (pool := [name for name in names if owners[name] in own])
        }
        if len(pools) < 2:
            raise InputError(
                f"its stems are {', '.join(names)}; scoring {', '.join(self._members)} needs true "
                "stems for two of them, with vocal, drum or bass in their names"
            )
        return {}, pools


def _magnitudes(blocks: Iterator[Tensor], stft: STFT, frames: int) -> Sequence[Tensor]:
    """Each stem's spectrogram [F, T], from blocks [3, channels, n]."""
    stems = [FrameBuffer(frames) for _ in range(3)]
    for spectra in stream_spectra((x.flatten(0, 1) for x in blocks), stft, *stft._margins()):
        power = spectra.real.square().addcmul_(spectra.imag, spectra.imag)
        for stem, channels in zip(stems, power.chunk(3), strict=True):
            stem.append(channels.mean(0).sqrt_().T)
    return [stem.joined() for stem in stems]


def _powers(fit: Fit, mask: Tensor, mixture: Mixture) -> tuple[Tensor, Tensor]:
    """Of what `mask` keeps and of the mixture, in each frame."""

    def sums(frames: slice) -> Tensor:
        V = mixture.magnitudes(frames)
        return torch.stack([(mask[:, frames] * V).square_().sum(0), V.square_().sum(0)])

    own, whole = torch.cat([sums(frames) for frames in frame_blocks(fit)], 1)
    return own, whole


def _is_empty(fit: Fit, mask: Tensor | None, mixture: Mixture) -> bool:
    if mask is None:
        return False
    own, whole = _powers(fit, mask, mixture)
    return bool(own.sum() <= _EMPTY * whole.sum())


def _fit_jointly(drafts: Sequence[Tensor], mixture: Mixture, seed: int) -> Fit:
    """Components that are learned from each draft, and then fitted to the mixture together."""
    options: dict[str, Any] = {"tol": 0, "seed": seed, "start": "random"}
    own = [
        NMF(rank).fit(draft, n_iter=_OWN_STEPS, **options).factors
        for rank, draft in zip(RANKS.values(), drafts, strict=True)
    ]
    init = {
        "templates": torch.cat([_on_all_bins(x["templates"], mixture) for x in own], 1),
        "activations": torch.cat([factors["activations"] for factors in own]),
    }
    model = NMF(sum(RANKS.values()))
    return model.fit(mixture.V, n_iter=_JOINT_STEPS, init=init, stft=mixture.stft, **options)


def _on_all_bins(x: Tensor, mixture: Mixture) -> Tensor:
    """The bass's draft ends at a low bin."""
    return pad(x, (0, 0, 0, len(mixture.V) - len(x)))


def _split_in_four(fit: Fit, drafts: Sequence[Tensor], mixture: Mixture) -> MaskSplit:
    stft, ends = mixture.stft, accumulate(RANKS.values())
    assert stft.sample_rate
    groups = {name: range(end - RANKS[name], end) for name, end in zip(STEMS, ends, strict=True)}
    fitted = Split.of_groups(fit, groups)

    def shares(frames: slice) -> Tensor:
        drafted = torch.stack([_on_all_bins(x[:, frames], mixture) for x in drafts])
        both = drafted, fitted.parts(frames)
        odds, refitted = (x.div_(x.sum(0) + TINY).add_(_LEAST_SHARE).log_() for x in both)
        for own, part, (factor, first, second) in zip(odds, refitted, _ODDS.values(), strict=True):
            own.mul_(first).add_(part, alpha=second).exp_().mul_(factor)
        return (odds[:-1] / odds.sum(0)).flatten(0, 1)

    vocals, drums, bass = join_blocks(fit, shares).chunk(3)
    drums *= drum_presence(*_powers(fit, drums, mixture), stft.hop / stft.sample_rate)
    masks = dict(zip(STEMS, (vocals, drums, bass, None), strict=True))
    return mixture.split(fit, masks, fitted.groups)
