"""From sections to notes: fit combs, adapt them to the likely notes, fit again and decide."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import expit

from tfnmf.transcription.ends import likeliest_ends, possible_ends
from tfnmf.transcription.frames import max_over, mean_over
from tfnmf.transcription.instruments import ANY, PITCHED, Instrument
from tfnmf.transcription.keys import Keys
from tfnmf.transcription.models import AdaptingNotes, FixedTemplates, fit_together
from tfnmf.transcription.onsets import (
    LEAD_IN,
    NoteFit,
    Onsets,
    context_cues,
    find_onsets,
    instrument_cues,
    sounding,
    timing_cues,
    without_phantoms,
)
from tfnmf.transcription.sections import EVENT, Section
from tfnmf.transcription.templates import COMPRESSION, KEYS, LOWEST, NOISES, PITCHES, note_templates
from tfnmf.transcription.weights import Regression, Weights, blend, probability, weigh

LIKELY = 0.4
"""The chance from which the first pass takes a candidate for a note."""

_ACTIVATIONS = FixedTemplates(KEYS + NOISES, steps=14, beta=0.5)
_TRIAL_STRIDE = 16
_UNLIKELY = 0.03
_LEAST_MEAN_CONTRAST = 0.06  # of the notes within a second. That of noise is about 0.
_CLEAR_CONTRAST = 0.7  # enough for a note by itself
_ONE_AT_A_TIME = 60  # ms


def transcribe_notes(
    sections: Sequence[Section],
    instrument: Instrument,
    threshold: float,
    keys: Keys | None,
    weights: Weights,
) -> list[np.ndarray]:
    """Each section's events."""
    firsts = first_pass(sections, instrument, keys)
    seconds = second_pass(firsts, weights, sections[0].V.device)
    found = []
    for section, first, (fit, onsets) in zip(sections, firsts, seconds, strict=True):
        shares = _likeness(*first, weights) if instrument == ANY else {instrument.name: 1.0}
        of_onsets, of_ends = (blend(weights, stage, shares) for stage in ("onsets", "ends"))
        chances = without_phantoms(onsets, probability(onsets.cues, of_onsets))
        notes = _choose_notes(retime(onsets, chances, weights), chances, instrument, threshold)
        found.append(_events(section, fit, notes, of_ends))
    return found


def _likeness(fit: NoteFit, onsets: Onsets, weights: Weights) -> dict[str, float]:
    """How far each instrument's weights are to count for a section. The shares sum to 1."""
    cues = instrument_cues(fit, onsets, probability(onsets.cues, weights["first onsets"]))
    # The odds are squared, or an ensemble with a piano would be taken for part of one.
    chances = {name: expit(2 * weigh(cues, weights[f"is {name}"]).item()) for name in PITCHED}
    total = sum(chances.values())
    return {name: x / max(total, 1) for name, x in chances.items()} | {ANY.name: max(0, 1 - total)}


def first_pass(
    sections: Sequence[Section], instrument: Instrument, keys: Keys | None
) -> list[tuple[NoteFit, Onsets]]:
    """The fit of the starting templates, and its candidates."""
    device = sections[0].V.device
    scaled = [(section.V / section.V.mean() + 0.01).pow_(COMPRESSION) for section in sections]
    spectrograms = [(V / V.mean()).cpu().numpy() for V in scaled]
    # A trial on some frames chooses between stretched partials and harmonic ones.
    sparse = [V[:, :: np.clip(V.shape[1] // 50, 1, _TRIAL_STRIDE)] for V in spectrograms]
    choices = [_templates(x.tuning, stiff, keys) for stiff in (False, True) for x in sections]
    trials = fit_together(_ACTIVATIONS, 2 * sparse, choices, None, device)
    best = np.reshape([cost for _, _, cost in trials], (2, -1)).argmin(0)
    playable = np.append(np.isin(PITCHES, instrument.pitches), [True] * NOISES)
    even = [np.outer(playable / playable.sum(), V.sum(0)) for V in spectrograms]
    starts = [
        NoteFit(V, choices[stiff * len(sections) + item], H, bool(stiff))
        for item, (V, H, stiff) in enumerate(zip(spectrograms, even, best, strict=True))
    ]
    return _fit_activations(starts, device)


def second_pass(
    firsts: Sequence[tuple[NoteFit, Onsets]], weights: Weights, device: torch.device
) -> list[tuple[NoteFit, Onsets]]:
    """The same with adapted templates. The candidates also get cues from the first pass."""
    chances = [without_phantoms(x, probability(x.cues, weights["first onsets"])) for _, x in firsts]
    likely = []
    for (fit, onsets), chance in zip(firsts, chances, strict=True):
        heard = max_over(sounding(fit, onsets.select(chance > LIKELY)).astype("f"), -4, 2)
        # Left free, a wrong key would learn to imitate a right one. Shut off, a missed note
        # would spoil the templates of the others.
        damped = fit.H[:KEYS] * np.maximum(heard[:, LEAD_IN:], _UNLIKELY)
        likely.append(np.vstack([damped, fit.H[KEYS:]])[:, ::2])
    fits = [fit for fit, _ in firsts]
    halved = [fit.V[:, ::2] for fit in fits]
    adapted = fit_together(AdaptingNotes(), halved, [fit.W for fit in fits], likely, device)
    starts = [
        replace(fit, W=W, H=fit.H + 0.1 * fit.H.mean(0) * fit.H.any(1, keepdims=True))
        for fit, (W, _, _) in zip(fits, adapted, strict=True)
    ]
    seconds = _fit_activations(starts, device)
    for (fit, onsets), (_, first), chance in zip(seconds, firsts, chances, strict=True):
        onsets.cues.update(context_cues(onsets, fit, first, chance))
    return seconds


def retime(onsets: Onsets, chances: np.ndarray, weights: Weights) -> Onsets:
    shifts = weigh(timing_cues(onsets, chances), weights["timing"])
    return replace(onsets, seconds=np.maximum(0, onsets.seconds + shifts))


def _choose_notes(
    onsets: Onsets, chances: np.ndarray, instrument: Instrument, threshold: float
) -> Onsets:
    notes, chances = onsets.select(chances > threshold), chances[chances > threshold]
    # Levels are relative, so noise has its loud moments too. But no partials stand out of it.
    contrast = notes.cues["contrast"]
    excess = np.bincount(notes.frames, contrast - _LEAST_MEAN_CONTRAST, 1)
    around = mean_over(np.append(excess, 0), -50, 50)
    kept = (around[notes.frames] > 0) | (contrast > _CLEAR_CONTRAST)
    if instrument.monophonic:
        moments = (1000 * notes.seconds).astype(int)
        best = np.zeros(moments.max(initial=0) + 1)
        np.maximum.at(best, moments, chances * kept)
        kept &= chances >= max_over(best, -_ONE_AT_A_TIME, _ONE_AT_A_TIME)[moments]
    return notes.select(kept)


def _templates(tuning: float, stiff: bool, keys: Keys | None) -> np.ndarray:
    templates = note_templates(tuning, stiff).copy()
    for pitch, template in keys.templates.items() if keys else ():
        templates[:, pitch - LOWEST] = template
    return templates


def _fit_activations(starts: list[NoteFit], device: torch.device) -> list[tuple[NoteFit, Onsets]]:
    V, W, H = zip(*((start.V, start.W, start.H) for start in starts), strict=True)
    found = fit_together(_ACTIVATIONS, V, W, H, device)
    fits = [replace(start, H=H) for start, (_, H, _) in zip(starts, found, strict=True)]
    return [(fit, find_onsets(fit)) for fit in fits]


def _events(section: Section, fit: NoteFit, notes: Onsets, of_ends: Regression) -> np.ndarray:
    events = np.zeros(len(notes.keys), EVENT)
    if not len(events):
        return events
    moments = possible_ends(fit, notes)
    hazards = probability(moments.cues, of_ends)
    events["pitch"], events["start"] = PITCHES[notes.keys], section.start + notes.seconds
    events["end"] = section.start + likeliest_ends(moments, hazards, notes.seconds)
    # The note's own spectrum at its peak, in the recording's units.
    peaks = replace(notes, frames=notes.frames - LEAD_IN).max(fit.H[:KEYS], 0, 8)
    spectra = (fit.W[:, notes.keys] * peaks) ** (1 / COMPRESSION)
    unit = float(section.V.mean()) / (fit.V ** (1 / COMPRESSION)).mean()
    events["amplitude"] = unit * np.linalg.norm(spectra, axis=0)
    return events
