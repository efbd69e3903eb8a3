"""The pitch of the lead in a mixture: a Viterbi path through each frame's likeliest pitches."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d, max_pool2d, pad

from tfnmf.ops.harmonics import linear_sieve, linear_teeth
from tfnmf.ops.viterbi import viterbi

WEIGHTS = {
    "share": 1.5,
    "fundamental": 1.1,
    "contrast": 0.6,
    "change": 1.3,
    "movement": 1.6,
    "phrase": 5.5,
    "distance": -4.0,
}
"""Each cue's part in the log-odds of a pitch against silence."""

TOP_HZ = 5000.0
_BIAS = 7.5
_PER_OCTAVE = 60  # pitches tried
_CANDIDATES = 10  # pitches kept in a frame
_BASS_HZ = 150.0  # Below it the spectrum is faded out, or the bass would be the lead.
_SOFTENING = 0.6  # More lets one loud harmonic decide.
_FREE_RANGE = 0.35  # octaves on each side of the melody's centre
_JUMP, _LEAP, _ENTRY = 0.6, 5.0, 3.0  # The cost of a semitone, of any leap, of starting or ending.
_DOUBT = 8.0  # How fast a passage leans towards silence below the threshold.
_ALONE = 10.0  # what a pitch gains if its harmonics are all that sounds
_SOLO = 0.7  # how much of a passage must be so for that
_NOTE, _PHRASE, _LINE, _PASSAGE = 0.2, 1.0, 5.0, 20.0  # seconds
_USUAL_HOP = 0.016  # seconds; the odds are those of so long a frame
_TINY = 1e-9


@dataclass(frozen=True)
class MelodyTracker:
    """For magnitude spectrograms with these axes, and pitches from `lowest` to `highest` Hz."""

    bin_hz: float
    hop_seconds: float
    lowest: float
    highest: float
    threshold: float  # the mean log-odds that a passage's best candidates need

    @property
    def pitches(self) -> int:
        return max(1, int(_PER_OCTAVE * math.log2(self.highest / self.lowest)))

    def __call__(self, V: Tensor, valid: Tensor, block: int) -> Tensor:
        """The pitch in Hz, or 0 where the lead is silent, [B, 1, T].

        V: [B, F, T], with a mean near 1. valid: [B, 1, T], 1 on an item's own frames.
        block: the frames for which all pitches are held at once.
        """
        octaves, salience, cues = self.candidates(V, valid, block)
        alone = cues.pop("alone")
        odds = sum(
            (WEIGHTS[name] * cue for name, cue in cues.items()), salience.new_full((), _BIAS)
        )

        # A melody stays near its own centre, which its surest frames give.
        sure = salience.square() * odds.softmax(1) * (odds.amax(1, keepdim=True) / 2).exp() * valid
        centre = self._weighted(octaves, sure, _LINE, _PASSAGE)
        odds = odds + WEIGHTS["distance"] * ((octaves - centre).abs() - _FREE_RANGE).relu()

        # The cues are relative to the passage, so the band alone would still yield a lead.
        best = odds.amax(1, keepdim=True)
        usual = self._weighted(best, salience[:, :1].square() * best.sigmoid() * valid, _PASSAGE)
        odds = odds - _DOUBT * (self.threshold - usual).relu()

        # A steady note has few odds, even in a solo. But a bass is often alone for a moment.
        solo = self._weighted(
            alone.amax(1, keepdim=True), salience[:, :1].square() * valid, _PASSAGE
        )
        odds = odds + _ALONE * alone * (solo > _SOLO)

        state = _cheapest_path(octaves, odds * (self.hop_seconds / _USUAL_HOP), valid)
        return pad(self.lowest * octaves.exp2(), (0, 0, 0, 1)).gather(1, state) * valid

    def candidates(
        self, V: Tensor, valid: Tensor, block: int
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """Each frame's most salient pitches, in octaves above `lowest`, their salience, and cues.

        All are [B, K, T], but for `phrase`, [B, 1, T]. The cues are logarithms of:

        share: the part of the frame's power that its harmonics hold, the low ones counting most.
        fundamental: the level of its first harmonic, which an octave too low lacks.
        contrast: how far its harmonics stand above their bins' usual level.
        change: how much of them is new. A voice moves, and chords stand.
        movement: how fast its pitch glides or wavers. A struck or plucked note does neither.
        phrase: how salient any pitch is around this time.

        `alone` rises from 0 to 1 as its harmonics hold the last tenth of the frame's power.
        """
        hz = self.bin_hz * torch.arange(V.shape[1], dtype=V.dtype, device=V.device)[:, None]
        V = V * ((hz / _BASS_HZ) ** 2 / (1 + (hz / _BASS_HZ) ** 4).sqrt()) * valid
        count = valid.sum(-1, keepdim=True)
        floor = 0.05 * V.sum(-1, keepdim=True) / count + 1e-3
        background = (((V + floor).log_() * valid).sum(-1, keepdim=True) / count).exp()

        pieces, margin = [], 2 * self._reach(_NOTE) + 2
        for first in range(0, V.shape[-1], block):
            early = min(first, margin)
            span = slice(first - early, first + block + margin)
            found = self._measure(V[..., span], valid[..., span], background)
            pieces.append(found[..., early : early + block])
        octaves, salience, *measures = torch.cat(pieces, -1)
        share, held, fundamental, contrast, change, movement = measures

        level = self._weighted(salience[:, :1] ** 4, valid, _PASSAGE) ** 0.25 + _TINY
        salience = salience / level
        cues = {
            "share": (share + 0.05).log(),
            "fundamental": (fundamental / level + 0.05).log(),
            "contrast": (contrast.relu() + 0.1).log(),
            "change": (change / level + 0.01).log(),
            "movement": movement,
            "phrase": (self._weighted(salience[:, :1], valid, _PHRASE) + 0.05).log(),
            "alone": (10 * held - 9).relu(),
        }
        return octaves, salience, cues

    def _measure(self, V: Tensor, valid: Tensor, background: Tensor) -> Tensor:
        """What `candidates` needs from neighbouring frames alone, [8, B, K, t]."""
        bins = V.shape[1]
        steps = torch.arange(self.pitches, dtype=V.dtype, device=V.device)
        spacing = self.lowest / self.bin_hz * (steps / _PER_OCTAVE).exp2()
        sieve, (teeth, harmonic) = linear_sieve(spacing, bins), linear_teeth(spacing, bins)
        teeth = teeth.where(teeth > 1e-6, 0)  # Their products would be slow denormals.

        def around(x: Tensor) -> Tensor:
            reach = self._reach(_NOTE / 2)
            return _mean(x * valid, reach) / (_mean(valid, reach) + _TINY)

        soft, power = (V + _TINY) ** _SOFTENING * valid, V.square()
        power = power / (power.sum(1, keepdim=True) + _TINY)
        fundamental = soft.index_select(1, spacing.round().long().clamp_max(bins - 1))
        new = (sieve @ (soft - around(soft)).relu()).relu()
        salience = ((sieve @ soft).relu() + 2 * new + _TINY) ** 0.6 * fundamental**0.4
        octaves, index = _peaks(salience, _PER_OCTAVE)

        weight = salience.square()
        speed = (self._glide(soft, teeth).abs().clamp_max(20) + 0.5).log()
        moved, weight = (
            _mean(avg_pool2d(x, (5, 1), 1, (2, 0)), self._reach(_NOTE)).gather(1, index)
            for x in (weight * speed, weight)
        )
        maps = (
            salience,
            (teeth / harmonic.sqrt()) @ power,
            (2 * teeth).clamp_max(1) @ power,
            fundamental,
            sieve @ (V / background).log1p(),
            around(max_pool2d(new, (5, 1), 1, (2, 0))),
        )
        return torch.stack([octaves, *(x.gather(1, index) for x in maps), moved / (weight + _TINY)])

    def _glide(self, soft: Tensor, teeth: Tensor) -> Tensor:
        """The cents that each pitch's harmonics move in a usual hop, [B, pitches, t].

        A spectrum S that stretches at the rate r has ∂S/∂t = −r·f·∂S/∂f. This is r by least
        squares over the teeth, with less trust in the high ones.
        """
        padded = pad(soft, (1, 1, 1, 1))
        by_time = padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]
        by_bin = padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]
        k = torch.arange(soft.shape[1], dtype=soft.dtype, device=soft.device)
        trust = teeth * k / (1 + k * self.bin_hz / 1500)
        rate = -trust @ (by_time * by_bin) / ((trust * k) @ by_bin.square() + 1e-6)
        return rate * (1200 / math.log(2) * _USUAL_HOP / self.hop_seconds)

    def _reach(self, seconds: float) -> int:
        return max(1, round(seconds / self.hop_seconds))

    def _weighted(self, values: Tensor, weights: Tensor, *seconds: float) -> Tensor:
        """The weighted mean of [B, K, T] over K and a moving window → [B, 1, T].

        A second, longer window takes over where the first has no weight.
        """
        sums = torch.stack([(values * weights).sum(1), weights.sum(1)], 1)
        near = sum(0.05**n * _mean(sums, self._reach(s / 2)) for n, s in enumerate(seconds))
        assert isinstance(near, Tensor)
        return near[:, :1] / (near[:, 1:] + 1e-30)


def solo_path(salience: Tensor, per_octave: int, valid: Tensor) -> Tensor:
    """For a voice alone: its row of salience [B, pitches, T] in each frame, as a real [B, 1, T]."""
    octaves, index = _peaks(salience, per_octave)
    heights = salience.gather(1, index)
    # Even the least of them beats silence.
    odds = _LEAP * (2 + heights / (heights.amax(1, keepdim=True) + _TINY))
    state = _cheapest_path(octaves, odds, valid).clamp_max(index.shape[1] - 1)
    return per_octave * octaves.gather(1, state)


def _mean(x: Tensor, reach: int) -> Tensor:
    """Over `reach` frames on each side, with zeros beyond the ends."""
    return avg_pool1d(x, 2 * reach + 1, 1, reach)


def _peaks(salience: Tensor, per_octave: int) -> tuple[Tensor, Tensor]:
    """The highest peaks of [B, pitches, t]: their tops in octaves, and their rows."""
    rows = salience.shape[1]
    is_peak = salience >= max_pool2d(salience, (3, 1), 1, (1, 0))
    index = salience.where(is_peak, salience * _TINY).topk(min(_CANDIDATES, rows), 1).indices
    below, top, above = (salience.gather(1, (index + n).clamp(0, rows - 1)) for n in (-1, 0, 1))
    offset = (above - below) / (2 * (2 * top - below - above)).clamp_min(_TINY)
    return (index + offset.clamp(-0.5, 0.5)) / per_octave, index


def _cheapest_path(octaves: Tensor, odds: Tensor, valid: Tensor) -> Tensor:
    """The candidate in each frame, or K for silence, [B, 1, T]."""
    semitones = 12 * (octaves[:, :, None, :-1] - octaves[:, None, :, 1:]).abs()
    moves = pad((_JUMP * semitones).clamp_max(_LEAP), (0, 0, 0, 1, 0, 1), value=_ENTRY)
    moves[:, -1, -1] = 0
    costs = pad(-odds, (0, 0, 0, 1))
    # In float64, since the sums over an hour would swamp one frame's odds.
    entry = torch.zeros_like(costs[0, :, 0])
    return viterbi(costs.double(), moves, entry, valid[:, 0] > 0)[:, None]
