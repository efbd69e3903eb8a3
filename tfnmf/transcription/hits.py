"""Where a drum's activation peaks, and the cues that tell a hit from a false alarm there."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logit

from tfnmf.transcription.bands import DRUM_BANDS
from tfnmf.transcription.frames import max_over, mean_over, pad_front
from tfnmf.transcription.templates import drum_templates, unit_sum
from tfnmf.transcription.weights import Cues

DRUMS = {"kick": 36, "snare": 38, "hihat": 42}  # with their General MIDI numbers
LEAD_IN = 8
"""Frames of silence before a section. All frame numbers here count them."""

_ZONES = {"sub": 0, "low": 110, "mid": 330, "upper": 1200, "high": 4000, "top": 8000}  # from Hz
_LEAST_HEIGHT = 0.04
_ALIKE = 6
_BAR = 40, 450  # frames: the periods at which a pattern may repeat


@dataclass(frozen=True)
class DrumFit:
    """One section: magnitudes V, and their rises unit·D, with D ≈ W·H. They have a lead-in."""

    V: np.ndarray
    D: np.ndarray
    unit: float
    W: np.ndarray
    H: np.ndarray


@dataclass(frozen=True)
class Peaks:
    """One drum's candidates. sounds: [candidates, features], for comparing them to each other."""

    frames: np.ndarray
    cues: Cues
    sounds: np.ndarray

    @property
    def seconds(self) -> np.ndarray:
        return np.maximum(0, self.frames - LEAD_IN) * DRUM_BANDS.hop_seconds


def rises(V: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """V with its lead-in, by how much it rises, and the unit of that. Both have means near 1."""
    V = pad_front(V / V.mean(), LEAD_IN)
    D = np.maximum(0, mean_over(V, 1, 2) - max_over(V, -4, -2))
    return V, D / D.mean() + 0.01, float(D.mean())


def top_mean(values: np.ndarray, frames: int) -> float:
    """The mean of the largest few: one for every 3 s, up to 8."""
    return float(np.sort(values)[-np.clip(frames // 300, 1, 8) :].mean()) if len(values) else 0.0


def find_peaks(fit: DrumFit) -> list[Peaks]:
    V, D, H, hz = fit.V, fit.D, fit.H, DRUM_BANDS.hz
    zones = unit_sum(np.digitize(hz, list(_ZONES.values()))[:, None] == np.arange(1, 7)).T
    logs, after = np.log(V + 0.02), mean_over(V, 1, 3)
    before, attack = mean_over(logs, -5, -3), mean_over(logs, 1, 2)
    growth, decay = attack - before, attack - mean_over(logs, 7, 10)
    zone_rises, zone_levels = max_over(zones @ D, -1, 1), zones @ after
    by_zone = {
        "growth": (zones @ growth).clip(-1, 3),
        "decay": (zones @ decay).clip(-1, 3),
        "sustain": (zones @ (mean_over(logs, 4, 7) - before)).clip(-1, 3),
        "share": np.log(zone_rises / zone_rises.sum(0) + 0.01),
        "level": np.log(_relative(zone_levels) + 0.02),
    }
    common = {
        f"{zone} {kind}": rows[index]
        for kind, rows in by_zone.items()
        for index, zone in enumerate(_ZONES)
    }
    common["least growth"] = by_zone["growth"][1:5].min(0)
    common["least level"] = by_zone["level"][1:5].min(0)
    spread = unit_sum(np.sqrt(drum_templates())).T  # each drum's bands, more evenly weighted
    by_drum = {
        "growth": spread @ growth.clip(-1, 2),
        "decay": spread @ decay.clip(-1, 2),
        "rise": spread @ np.log(_relative(mean_over(D, -1, 1)) + 0.05),
        "missing": fit.W.T @ np.minimum(0, np.log(D / (fit.W @ H))),
        "share": H / max_over(H, -2, 2).sum(0),
        "higher before": np.log1p(max_over(H, -15, -5) / H),
        "higher after": np.log1p(max_over(H, 5, 12) / H),
    }
    sounds = np.stack([after, mean_over(V, 4, 8), np.maximum(0, after - mean_over(V, -5, -3))])
    sounds = np.log(sounds / (V.mean(1, keepdims=True) + 0.01) + 0.3).reshape(-1, V.shape[1])

    # The second test leaves one peak of a plateau.
    tops = [np.flatnonzero((h == max_over(h, -4, 4)) & (h > np.roll(h, 1))) for h in H]
    count = int(np.clip(V.shape[1] // 200, 1, 15))
    highest = [t[np.argsort(h[t])[-count:]] for h, t in zip(H, tops, strict=True)]
    levels = [np.median(h[t]) for h, t in zip(H, highest, strict=True)]
    found = []
    for drum, (h, t, level) in enumerate(zip(H, tops, levels, strict=True)):
        t = t[h[t] > _LEAST_HEIGHT * level]
        cues = {name: row[t] for name, row in common.items()}
        cues |= {name: rows[drum, t] for name, rows in by_drum.items()}
        cues |= {"height": np.minimum(h[t] / level, 1.2), "log height": np.log(h[t] / level)}
        of_the_drum = {
            "drum's level": np.log(level / max(levels)),
            "drum's share": np.median(by_drum["share"][drum, highest[drum]]),
            "drum's growth": np.median(by_drum["growth"][drum, highest[drum]]),
        }
        cues |= {name: np.full(len(t), value) for name, value in of_the_drum.items()}
        found.append(Peaks(t, cues, sounds[:, t].T))
    return found


def _relative(rows: np.ndarray) -> np.ndarray:
    return rows / (np.quantile(rows, 0.98, axis=1, keepdims=True) + 0.01)


def context_cues(peaks: list[Peaks], chances: list[np.ndarray], frames: int) -> list[Cues]:
    """What the first pass believed of the candidates that sound alike, or recur in the pattern."""
    rolls = np.zeros((len(peaks), frames))
    for roll, drum, chance in zip(rolls, peaks, chances, strict=True):
        roll[drum.frames] = chance
    near = max_over(rolls, -3, 3)
    found = []
    for drum, chance, roll in zip(peaks, chances, near, strict=True):
        t, odds = drum.frames, logit(chance.clip(0.01, 0.99))
        # The nearest is the candidate itself, which has to serve where there are few.
        order = np.argsort(cdist(drum.sounds, drum.sounds, "sqeuclidean"), 1)
        alike = order[:, int(len(t) > 4 * _ALIKE) :][:, : np.clip(len(t) // 4, 1, _ALIKE)]
        with_kick, with_snare = near[:2, t]
        cues = {
            "first odds": odds,
            "odds of the alike": odds[alike].mean(1),
            "recurs": _recurrence(roll, t, chance),
            "drum is played": np.full(len(t), top_mean(chance, frames)),
            "drum is played without the kick": np.full(
                len(t), top_mean(chance * (1 - with_kick), frames)
            ),
            "with the kick": with_kick,
            "with the snare": with_snare,
        }
        found.append(cues)
    return found


def _recurrence(roll: np.ndarray, t: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """The mean chance one and two periods before and after. Beyond the ends, the own counts."""
    frames = len(roll)
    correlation = np.fft.irfft(abs(np.fft.rfft(roll - roll.mean(), 2 * frames + 2 * _BAR[1])) ** 2)
    period = _BAR[0] + correlation[slice(*_BAR)].argmax() if frames > 2 * _BAR[0] else frames
    others = t[:, None] + period * np.array([-2, -1, 1, 2])
    inside = (others >= 0) & (others < frames)
    return np.where(inside, roll.take(others, mode="clip"), chance[:, None]).mean(1)
