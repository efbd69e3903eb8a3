"""Evidence on whether two components belong to one source."""

import math

import torch
from torch import Tensor

from tfnmf.ops.harmonics import bumps
from tfnmf.separation.profile import EPS, TOP_HZ, Profile, place, unit

_BANDS = 24
_HARMONICS = 12
_NEAR = 0.03  # Positions closer than this are one place.


def cosines(rows: Tensor) -> Tensor:
    """[R, N] → [R, R]."""
    scaled = unit(rows)
    return scaled @ scaled.T


def distances(rows: Tensor) -> Tensor:
    """[R] or [R, N] → root-mean-square differences [R, R]."""
    rows = rows.reshape(len(rows), -1)
    return torch.cdist(rows, rows) / math.sqrt(rows.shape[1])


def remoteness(positions: Tensor, others: Tensor) -> Tensor:
    """[..., N, D] and [M, D] → [..., N, M].

    As a logarithm, it says much where positions cluster tightly and little where a room has
    scattered them.
    """
    return (torch.cdist(positions, others) + _NEAR).log()


def pitch_salience(profile: Profile) -> Tensor:
    """How well each spectrum fits a harmonic comb, for pitches from A1 up → [R, pitches]."""
    fundamentals = 55 * 2 ** (torch.arange(216, dtype=torch.float64, device="cpu") / 48)
    harmonic = profile.hz / fundamentals[:, None]
    reach = 0.5 * (harmonic > 0.25) + 0.5 * (harmonic > 0.75) - 1.0 * (harmonic > _HARMONICS + 0.25)
    combs = torch.cos(2 * math.pi * harmonic) * reach / profile.hz.clamp_min(50).sqrt()
    combs = combs / combs.relu().norm(dim=1, keepdim=True).clamp_min(EPS)
    return (profile.spectra.sqrt() @ combs.T).relu()


def cepstra(profile: Profile) -> Tensor:
    """Coefficients 1 to 12 of the cosine transform of each log-mel spectrum → [R, 12]."""
    whole_hz = profile.hz.round().long().clamp_max(TOP_HZ)
    table = bumps(TOP_HZ + 1, _BANDS, None, profile.hz)[:, whole_hz]
    bands = torch.log10(profile.spectra.square() @ table.T + 1e-5)
    orders = torch.arange(1, 13, device="cpu")[:, None]
    centres = torch.arange(_BANDS, device="cpu") + 0.5
    return bands @ torch.cos(math.pi * orders * centres / _BANDS).to(bands).T / 5


def shapes(profile: Profile) -> dict[str, Tensor]:
    """How each component's level moves, [R] each."""
    levels, (rises, falls) = unit(profile.levels), profile.changes()
    return {
        "attack": ((rises.pow(3).sum(1) + EPS) / (falls.pow(3).sum(1) + EPS)).log() / 3,
        "speed": (rises.norm(dim=1) + 1e-3).log(),
        "swell": (levels[:, 1:] * (levels.diff() > 0)).sum(1) / (levels.sum(1) + EPS),
    }


def pair_cues(profile: Profile) -> dict[str, Tensor]:
    """Each cue for each pair of components, [R, R].

    overlap: they sound at the same time, which the notes of one line do not.
    same_note: they do so with like spectra, as the pieces of one note do.
    rivals: they overlap with the same other pitches, so they are on the same side.
    onsets: they start together.
    succession: one starts as the other ends.
    envelope, formants: how far apart their spectra's coarse and finer shapes are.
    attack, speed, swell: how far apart the shapes of their levels are.
    loudness: how far apart their levels are while they sound.
    position: how far apart they are among the channels, if there are several.
    """
    overlap, (rises, falls) = cosines(profile.levels), profile.changes()
    clash = overlap * (1 - cosines(pitch_salience(profile).square()))
    starts, ends = (unit(profile.smooth(change.square(), 0.2)) for change in (rises, falls))
    handover, timbres = starts @ ends.T, cepstra(profile)
    typical = profile.levels.pow(3).sum(1) / (profile.levels.square().sum(1) + EPS)
    cues = {
        "overlap": overlap.clamp_min(0).sqrt(),
        "same_note": overlap * cosines(profile.spectra.sqrt()),
        "rivals": cosines(clash * profile.weights),
        "onsets": cosines(rises.square()),
        "succession": torch.maximum(handover, handover.T),
        "envelope": distances(timbres[:, :3]),
        "formants": distances(timbres[:, 3:]),
        "loudness": distances((typical + 1e-4).log()),
    }
    cues |= {name: distances(values) for name, values in shapes(profile).items()}
    if profile.places is not None:
        positions = place(profile.places.sum(1))
        cues["position"] = profile.dryness * remoteness(positions, positions)
    return cues
