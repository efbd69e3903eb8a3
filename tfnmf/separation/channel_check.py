"""Whether each channel carries the scene, for the whole recording, and in step with the others.

A spatial model takes whatever sets a channel apart for a source. So one that only hisses, comes
late, or falls silent for a tenth of a second ruins the separation for all of them.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch

from tfnmf.audio.blocks import resampled
from tfnmf.separation.channel_levels import (
    RATE,
    STEP,
    find_dropouts,
    level_changes,
    level_variation,
    log_spectrogram,
)
from tfnmf.separation.channel_repair import ChannelRepair
from tfnmf.separation.channel_timing import Array, Span, Timing, measure_timing
from tfnmf.separation.spatial_cues import arrivals_differ, sample_spectra

CHECK_RATE = 2 * RATE
"""Close microphones show their delays best above the band that the other tests use."""

_SHORTEST = 1.0  # seconds; less is too little to judge
_STEADY = 1.5  # dB by which a band's level varies in mere hiss or hum
_DROWNED = 0.5  # A channel is mostly noise if its levels vary by less than this share of others'.
_AIR = 0.008  # Seconds. A longer lag is worth telling of, as hardly due to distance.
_MOST_MISSING = 0.75  # of the recording, for two channels to be of use


class Verdict(NamedTuple):
    repair: ChannelRepair
    left_out: list[str]  # warnings that say which channels, and why
    repaired: list[str]


def check_microphones(audio: Array) -> Verdict:
    """audio: [channels, samples] at `CHECK_RATE`. What cannot be judged stays as it is."""
    channels, seconds = len(audio), audio.shape[-1] / CHECK_RATE
    untouched = Verdict(ChannelRepair.none(channels), [], [])
    peaks = np.abs(audio).max(1, keepdims=True)
    if seconds < _SHORTEST or not peaks.any():
        return untouched
    wide = (audio / np.where(peaks > 0, peaks, 1)).astype(np.float32)
    audio = resampled(torch.from_numpy(wide), CHECK_RATE, RATE).numpy()
    levels = [log_spectrogram(channel) for channel in audio]
    steady = [level_variation(x) < _STEADY for x in levels]
    groups = _related_groups(audio, levels)
    del levels
    scene = max(groups, key=lambda group: (not all(steady[m] for m in group), len(group)))
    if len(scene) == 1 and all(steady):
        return untouched

    # In a mix, a channel may well hold something of its own, or rest. A microphone may not.
    scene = _against_majority(scene)
    in_room = len(scene) > 1 and _are_microphones(audio, wide, scene)
    faults = {}
    for m in set(range(channels)) - set(scene):
        if steady[m]:
            faults[m] = "holds only steady noise" if peaks[m] else "is silent"
        elif in_room:
            faults[m] = "has no sound in common with the others"
    dropouts: dict[int, list[Span]] = {}
    while in_room and len(kept := {m: x for m, x in scene.items() if m not in faults}) > 1:
        worst, dropouts = _worst_channel(audio, kept)
        if not worst:
            break
        faults, dropouts = faults | worst, {}

    kept = _against_majority(
        {m: scene.get(m, Timing()) for m in range(channels) if m not in faults}
    )
    gaps = [span for spans in dropouts.values() for span in spans]
    gaps += [span for timing in kept.values() for span in timing.unrecorded(seconds)]
    repaired = [text for m, timing in kept.items() for text in _describe_timing(m, timing)]
    repaired += [
        f"channel {m} {_describe_dropouts(spans)}, where only their sound tells the sources apart"
        for m, spans in dropouts.items()
        if spans
    ]
    left_out = [f"channel {m} {fault}, so it was left out" for m, fault in sorted(faults.items())]
    return Verdict(ChannelRepair(kept, gaps), left_out, repaired)


def _are_microphones(audio: Array, wide: Array, timings: dict[int, Timing]) -> bool:
    """Whether sounds reach the channels at different times, while none has dropped out."""
    repair = ChannelRepair(timings)
    _, intact = find_dropouts([log_spectrogram(x) for x in repair.apply(audio, RATE)], [])
    wide = repair.apply(wide, CHECK_RATE)
    wide = wide.compress(intact.repeat(round(STEP * CHECK_RATE)), 1) if intact.any() else wide
    return arrivals_differ(sample_spectra(torch.from_numpy(wide), CHECK_RATE, wide.shape[-1]))


def _worst_channel(
    audio: Array, timings: dict[int, Timing]
) -> tuple[dict[int, str], dict[int, list[Span]]]:
    """The channel that is best left out, if any, with its fault; and each channel's dropouts."""
    seconds, is_pair = audio.shape[-1] / RATE, len(timings) == 2
    levels = [log_spectrogram(x) for x in ChannelRepair(timings).apply(audio, RATE)]
    unrecorded = [span for timing in timings.values() for span in timing.unrecorded(seconds)]
    found, intact = find_dropouts(levels, unrecorded)
    dropouts = dict(zip(timings, found, strict=True))

    variation = dict(zip(timings, (level_variation(x[intact]) for x in levels), strict=True))
    noisiest = min(variation, key=variation.__getitem__)
    # One channel that varies more, as a close microphone does, says little of the others.
    usual = min(max(variation.values()), 3 * _STEADY) if is_pair else sorted(variation.values())[-2]
    if variation[noisiest] < _DROWNED * usual:
        return {noisiest: "is much noisier than the others"}, dropouts
    missing = {m: sum(end - start for start, end in spans) for m, spans in dropouts.items()}
    worst = max(missing, key=missing.__getitem__)
    # The last two are kept for the times that both have.
    if missing[worst] > (_MOST_MISSING * seconds if is_pair else 0):
        return {worst: _describe_dropouts(dropouts[worst])}, dropouts
    return {}, dropouts


def _related_groups(audio: Array, levels: list[Array]) -> list[dict[int, Timing]]:
    """Sets of channels with sound in common, each with its timing against one of the set.

    The most alike are linked first, so that the channels of one recorder get the same correction.
    """
    from scipy.fft import irfft, next_fast_len, rfft

    frames = len(levels[0])
    size, lags = next_fast_len(3 * frames // 2, True), np.arange(-frames // 2, frames // 2)
    spectra = [
        rfft(x / (np.linalg.norm(x) + 1e-9), size, axis=0) for x in map(level_changes, levels)
    ]
    pairs = []
    for a, b in combinations(range(len(audio)), 2):
        likeness = irfft(np.einsum("tf,tf->t", spectra[b], spectra[a].conj()), size)[lags]
        pairs.append((-likeness.max(), a, b, lags[likeness.argmax()] * STEP))
    groups = [{m: Timing()} for m in range(len(audio))]
    for _, a, b, guess in sorted(pairs):
        first, second = (next(group for group in groups if m in group) for m in (a, b))
        if first is not second and (link := measure_timing(audio[a], audio[b], RATE, guess)):
            between = first[a].then(link).then(second[b].inverse())
            first |= {m: between.then(timing) for m, timing in second.items()}
            groups.remove(second)
    return groups


def _against_majority(timings: dict[int, Timing]) -> dict[int, Timing]:
    """The same timings, against most channels' clock and polarity, or else the first channel's."""
    ordered = dict(sorted(timings.items()))

    def agreeing(timing: Timing) -> int:
        return sum(
            abs(x.lag - timing.lag) < _AIR and x.drift == timing.drift for x in ordered.values()
        )

    usual, signs = max(ordered.values(), key=agreeing), [x.sign for x in ordered.values()]
    origin = Timing(usual.lag, usual.drift, max(signs, key=signs.count)).inverse()
    found = {m: origin.then(timing) for m, timing in ordered.items()}
    return {m: Timing(round(x.lag, 9), round(x.drift, 12), x.sign) for m, x in found.items()}


def _describe_dropouts(spans: list[Span]) -> str:
    (start, end), more = spans[0], len(spans) - 1
    later = f" and {more} more time{'s' * (more > 1)}" if more else ""
    return f"drops out from {start:.1f} to {end:.1f} s{later}"


def _describe_timing(channel: int, timing: Timing) -> list[str]:
    faults = []
    if timing.sign < 0:
        faults.append("has its polarity reversed")
    if abs(timing.lag) > _AIR:
        faults.append(f"is {abs(timing.lag) * 1000:.0f} ms {'late' if timing.lag > 0 else 'early'}")
    if timing.drift:
        faults.append(f"drifts from the others by {timing.drift * 1e6:.0f} ppm")
    return (
        [f"channel {channel} {' and '.join(faults)}, which was corrected for the fit"]
        if faults
        else []
    )
