"""Where a pitch's activation rises, and the cues that tell a note from a false alarm there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from tfnmf.transcription.bands import NOTE_BANDS
from tfnmf.transcription.frames import max_over, mean_over, pad_front, window
from tfnmf.transcription.templates import KEYS, PITCHES, hz_of, unit_sum
from tfnmf.transcription.weights import Cues

LEAD_IN = 16
"""Frames of silence before a section. All frame numbers here count them."""

_LEAST_RISE = 0.02
_OVERTONES = (12, 19, 24)  # semitones above a fundamental


def soft_log(x: np.ndarray) -> np.ndarray:
    return np.log(x + 0.01)


@dataclass(frozen=True)
class NoteFit:
    """One section: V [bands, frames] ≈ W [bands, rank] · H [rank, frames]. The keys come first."""

    V: np.ndarray
    W: np.ndarray
    H: np.ndarray
    stiff: bool  # whether the combs began with a piano's stretched partials

    @cached_property
    def levels(self) -> np.ndarray:
        """Each key's level, [keys, LEAD_IN + frames]. The section's loud notes are near 1."""
        levels = self.H[:KEYS] * np.linalg.norm(self.W[:, :KEYS], axis=0)[:, None]
        loudest = levels.max(0)
        # The second term serves a section that is nearly all silence.
        unit = max(np.quantile(loudest, 0.95), 0.2 * loudest.max(), 1e-20)
        return pad_front(levels / np.float32(unit), LEAD_IN)

    def project(self, templates: np.ndarray, X: np.ndarray) -> np.ndarray:
        return pad_front(templates.T @ X, LEAD_IN)


@dataclass(frozen=True)
class Onsets:
    """Candidates, by key and then by frame. seconds: from the section's start."""

    keys: np.ndarray
    frames: np.ndarray
    seconds: np.ndarray
    cues: Cues

    def select(self, chosen: np.ndarray) -> "Onsets":
        cues = {name: cue[chosen] for name, cue in self.cues.items()}
        return Onsets(self.keys[chosen], self.frames[chosen], self.seconds[chosen], cues)

    def roll(self, values: np.ndarray | float, frames: int) -> np.ndarray:
        """[keys, frames], zero but at the candidates."""
        roll = np.zeros((KEYS, frames), np.float32)
        roll[self.keys, self.frames] = values
        return roll

    def mean(self, X: np.ndarray, first: int, last: int, semitones: int = 0) -> np.ndarray:
        """Of X [keys, frames] around each candidate, at its key or so many semitones above."""
        return window(X, self.keys + semitones, self.frames, first, last).mean(1)

    def max(self, X: np.ndarray, first: int, last: int, semitones: int = 0) -> np.ndarray:
        return window(X, self.keys + semitones, self.frames, first, last).max(1)


def find_onsets(fit: NoteFit) -> Onsets:
    A = fit.levels
    rise = max_over(np.maximum(0, mean_over(A, 1, 3) - mean_over(A, -3, -1)), -1, 1)
    root = (A + 0.01) ** 0.25  # Without the root, slow attacks are placed late.
    sharpness = mean_over(root, 1, 2) - mean_over(root, -2, -1)
    peaks = (sharpness == max_over(sharpness, -3, 3)) & (sharpness > 0) & (rise > _LEAST_RISE)
    keys, frames = peaks.nonzero()
    before, top, after = window(sharpness, keys, frames, -1, 1).T
    vertex = (0.5 * (after - before) / (2 * top - before - after + 1e-9)).clip(-0.5, 0.5)
    onsets = Onsets(keys, frames, (frames - LEAD_IN + vertex) * NOTE_BANDS.hop_seconds, {})
    onsets.cues.update(sharpness=top, register=(PITCHES[keys] - 60) / 24)
    onsets.cues.update(extremity=onsets.cues["register"] ** 2)
    onsets.cues.update(_level_cues(onsets, A, rise))
    onsets.cues.update(_partial_cues(onsets, fit))
    onsets.cues.update(_attack_cues(onsets, fit))
    return onsets


def _level_cues(at: Onsets, A: np.ndarray, rise: np.ndarray) -> Cues:
    """How the key's level moves, and how it compares with the other keys'."""
    own_rise, t = rise[at.keys, at.frames], at.frames
    neighbour = np.maximum(at.mean(A, 2, 5, 1), at.mean(A, 2, 5, -1))
    falls = np.maximum(0, mean_over(A, -3, -1) - mean_over(A, 1, 3)).sum(0)
    # A pitch claims its overtones, or a bassoon would be heard an octave up.
    above = np.pad(A, ((0, max(_OVERTONES)), (0, 0)))
    salience = A + np.minimum(3 * A, sum(above[step : step + KEYS] for step in _OVERTONES))
    leading = (salience / (salience.max(0) + 0.03)) ** 3
    return {
        "rise": soft_log(own_rise),
        "level before": soft_log(at.mean(A, -5, -2)),
        "level held": soft_log(window(A, at.keys, t, 2, 7).min(1)),
        "led before": at.mean(leading, -6, -2),
        "leads": at.mean(leading, 3, 12),
        "share of the rise": np.log(own_rise / max_over(rise.max(0), -2, 2)[t]),
        "louder neighbour": np.log1p(neighbour / (at.mean(A, 2, 5) + 0.01)),
        "rise an octave below": np.log1p(at.max(rise, -2, 2, -12) / own_rise),
        "rise a twelfth below": np.log1p(at.max(rise, -2, 2, -19) / own_rise),
        "loudest nearby": soft_log(max_over(A.max(0), -25, 25)[t]),
        "all levels": soft_log(mean_over(A.sum(0), 2, 5)[t]),
        "all falls": soft_log(mean_over(falls, 0, 2)[t]),
    }


def _harmonics(W: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The keys' templates with only their fundamentals, and with only partials 3, 5, 7, …"""
    number = NOTE_BANDS.hz[:, None] / hz_of(PITCHES)
    return unit_sum(W * (abs(number - 1) < 0.3)), unit_sum(
        W * (number.round() % 2 == 1) * (number > 2)
    )


def _partial_cues(at: Onsets, fit: NoteFit) -> Cues:
    """Whether the key's partials are in the spectrum, and whether other keys explain them."""
    V, W, L = fit.V, fit.W[:, :KEYS], fit.W @ fit.H + 1e-6
    share = pad_front(fit.H[:KEYS], LEAD_IN) * fit.project(W * W, 1 / L)
    missing = fit.project(W, np.minimum(0, np.log(V / L)))
    smooth = uniform_filter1d(V, 13, axis=0, mode="nearest")
    contrast, (fundamental, odd) = np.log(V / smooth), _harmonics(W)
    # A chord's notes are all partials of some lower note, but that one has no fundamental.
    weakness = np.log(at.mean(fit.project(fundamental, V), 2, 7) + 0.01) - np.log(
        at.mean(fit.project(W, V), 2, 7) + 0.01
    )
    return {
        "fundamental is absent": np.maximum(0, -1 - weakness) * (PITCHES[at.keys] >= 33),
        "share before": at.mean(share, -5, -2),
        "share later": at.mean(share, 6, 12),
        "missing before": at.mean(missing, -5, -2),
        "missing": at.mean(missing, 2, 5),
        "contrast": at.mean(fit.project(W, contrast), 2, 7),
        "fundamental's contrast": at.mean(fit.project(fundamental, contrast), 2, 5),
        "odd partials' contrast": at.mean(fit.project(odd, contrast), 2, 5),
    }


def _attack_cues(at: Onsets, fit: NoteFit) -> Cues:
    """Whether the spectrum itself rises. That finds a note which is struck while it sounds."""
    V, W, t = pad_front(fit.V, LEAD_IN, fit.V.min()), fit.W[:, :KEYS], at.frames
    logs = np.log(V + 0.05)
    growth = (mean_over(logs, 1, 3) - mean_over(logs, -4, -2)).clip(-0.3, 1)
    flux = np.sqrt(0.05 + np.maximum(0, mean_over(V, 2, 2) - mean_over(V, -2, -2))).sum(0)
    excess = flux - flux.min()
    prominence = max_over(excess, -1, 1) / (mean_over(excess, -8, 8) + 1)
    return {
        "partials grow": at.max(W.T @ growth, -1, 1),
        "odd partials grow": at.max(_harmonics(W)[1].T @ growth, -1, 1),
        "flux": np.log(np.maximum(prominence[t], 0.05)),
        "at the flux's peak": (flux / max_over(flux, -4, 4))[t],
    }


def without_phantoms(at: Onsets, chances: np.ndarray) -> np.ndarray:
    """Zero for a key with no fundamental whose next two partials are notes: an open fifth."""
    roll = at.roll(chances, at.frames.max(initial=0) + 3)
    explained = np.minimum(at.max(roll, -2, 2, 12), at.max(roll, -2, 2, 19)) > 0.2
    return chances * ~(explained & (at.cues["fundamental is absent"] > 0.7))


def sounding(fit: NoteFit, notes: Onsets) -> np.ndarray:
    """Roughly where these notes sound, [keys, LEAD_IN + frames]: until they fall to 15%."""
    A = fit.levels
    time = np.arange(A.shape[1])
    began = np.maximum.accumulate(np.where(notes.roll(1, len(time)) > 0, time, 0), 1)
    peak = np.take_along_axis(max_over(A, 0, 8), began, 1)
    faded = max_over(A, 0, 5) < np.maximum(0.05, 0.15 * peak)
    return began > np.maximum.accumulate(np.where(faded & (time > began), time, 0), 1)


def context_cues(at: Onsets, fit: NoteFit, first: Onsets, chances: np.ndarray) -> Cues:
    """What the first pass, whose candidates had these chances, believed around each candidate."""
    frames = fit.levels.shape[1]
    roll = first.roll(chances, frames)
    own, t = at.max(roll, -2, 2), at.frames
    counts = np.pad(roll, ((0, 0), (1, 0))).cumsum(1)

    def others(counts: np.ndarray, rows: np.ndarray, reach: int) -> np.ndarray:
        """The notes within so many frames, but for those at the same moment."""
        far, near = (counts[rows, (t + np.c_[[-x, x + 1]]).clip(0, frames)] for x in (reach, 3))
        return np.maximum(0, far[1] - far[0] - (near[1] - near[0]))

    # Each key's usual rise, drawn towards that of all keys by the weight of one note.
    sure, rises = chances**2, first.cues["rise"]
    overall = sure @ rises / (sure.sum() + 1e-9)
    usual = (np.bincount(first.keys, sure * rises, KEYS) + overall) / (
        np.bincount(first.keys, sure, KEYS) + 1
    )
    seconds = (np.minimum(t, 100) + np.minimum(frames - t, 100)) * NOTE_BANDS.hop_seconds
    return {
        "first chance": own,
        "rise above the key's usual": at.cues["rise"] - usual[at.keys],
        "notes a second": np.log(others(counts.sum(0)[None], 0 * t, 100) / seconds + 0.5),
        "key recurs": np.log(others(counts, at.keys, 150) + 0.3),
        "key's best nearby": own / (at.max(roll, -25, 25) + 0.05),
        "key just struck": at.max(roll, -10, -3),
        "chord": np.log1p(np.maximum(0, max_over(roll, -1, 1).sum(0)[t] - own)),
        "overtone": np.max([at.max(roll, -2, 2, -step) for step in (*_OVERTONES, 28)], 0),
        "semitone away": np.maximum(at.max(roll, -2, 2, 1), at.max(roll, -2, 2, -1)),
    }


def instrument_cues(fit: NoteFit, at: Onsets, chances: np.ndarray) -> Cues:
    """What a section's likely notes have in common, as one candidate's cues."""
    names = ("sharpness", "flux", "leads", "all levels", "register", "missing", "level before")
    decay = soft_log(at.mean(fit.levels, 8, 14)) - soft_log(at.max(fit.levels, 0, 5))
    each, sure = {name: at.cues[name] for name in names} | {"decay": decay}, chances**2
    means = {name: sure @ cue / (sure.sum() + 1e-9) for name, cue in each.items()}
    return {name: np.array([x]) for name, x in (means | {"stiff": float(fit.stiff)}).items()}


def timing_cues(at: Onsets, chances: np.ndarray) -> Cues:
    """For the seconds by which an onset is misplaced. Notes of a chord correct each other."""
    order = np.argsort(at.seconds)
    seconds, weights = at.seconds[order], (chances * np.exp(at.cues["rise"] / 2))[order]
    low, high = (np.searchsorted(seconds, at.seconds + reach) for reach in (-0.06, 0.06))
    total, moment = (np.r_[0, np.cumsum(x, dtype=float)] for x in (weights, weights * seconds))
    total, moment = total[high] - total[low], moment[high] - moment[low]
    named = {name: at.cues[name] for name in ("at the flux's peak", "sharpness", "register")}
    return named | {"offset of the chord": (moment - total * at.seconds) / (total + 1e-3)}
