"""From sections to notes: fit combs, adapt them to the likely notes, fit again and decide."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from tfnmf.transcription.ends import likeliest_ends, possible_ends
from tfnmf.transcription.frames import max_over
from tfnmf.transcription.instruments import Instrument
from tfnmf.transcription.keys import Keys
from tfnmf.transcription.models import AdaptingNotes, FixedTemplates, fit_together
from tfnmf.transcription.onsets import (
    LEAD_IN,
    NoteFit,
    Onsets,
    context_cues,
    find_onsets,
    sounding,
    timing_cues,
)
from tfnmf.transcription.sections import EVENT, Section
from tfnmf.transcription.templates import COMPRESSION, KEYS, LOWEST, NOISES, PITCHES, note_templates
from tfnmf.transcription.weights import Weights, probability, weigh

LIKELY = 0.4
"""The chance from which the first pass takes a candidate for a note."""

_ACTIVATIONS = FixedTemplates(KEYS + NOISES, steps=14, beta=0.5)
_TRIAL_STRIDE = 16
_UNLIKELY = 0.03
_LEAST_CONTRAST = 0.13  # on average, among the notes within a second
_ONE_AT_A_TIME = 0.06  # seconds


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
    for section, (fit, onsets) in zip(sections, seconds, strict=True):
        chances = probability(onsets.cues, weights[f"{instrument.name} onsets"])
        notes = choose_notes(retime(onsets, chances, weights), chances, instrument, threshold)
        found.append(_events(section, fit, notes, instrument, weights))
    return found


def first_pass(
    sections: Sequence[Section], instrument: Instrument, keys: Keys | None
) -> list[tuple[NoteFit, Onsets]]:
    """The fit of the starting templates, and its candidates."""
    device = sections[0].V.device
    scaled = [(section.V / section.V.mean() + 0.01).pow_(COMPRESSION) for section in sections]
    spectrograms = [(V / V.mean()).cpu().numpy() for V in scaled]
    choices = [[_templates(x.tuning, stiff, keys) for x in sections] for stiff in instrument.stiff]
    templates = choices[0]
    if len(choices) > 1:
        sparse = [V[:, :: _TRIAL_STRIDE if V.shape[1] > 200 else 2] for V in spectrograms]
        costs = [
            [x[2] for x in fit_together(_ACTIVATIONS, sparse, W, None, device)] for W in choices
        ]
        templates = [choices[best][item] for item, best in enumerate(np.argmin(costs, 0))]
    playable = np.append(np.isin(PITCHES, instrument.pitches), [True] * NOISES)
    even = [np.outer(playable / playable.sum(), V.sum(0)) for V in spectrograms]
    return _fit_activations(spectrograms, templates, even, device)


def second_pass(
    firsts: Sequence[tuple[NoteFit, Onsets]], weights: Weights, device: torch.device
) -> list[tuple[NoteFit, Onsets]]:
    """The same with adapted templates. The candidates also get cues from the first pass."""
    chances = [probability(onsets.cues, weights["first onsets"]) for _, onsets in firsts]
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
    loosened = [fit.H + 0.1 * fit.H.mean(0) * fit.H.any(1, keepdims=True) for fit in fits]
    seconds = _fit_activations([fit.V for fit in fits], [x[0] for x in adapted], loosened, device)
    for (fit, onsets), (_, first), chance in zip(seconds, firsts, chances, strict=True):
        onsets.cues.update(context_cues(onsets, fit, first, chance))
    return seconds


def retime(onsets: Onsets, chances: np.ndarray, weights: Weights) -> Onsets:
    shifts = weigh(timing_cues(onsets, chances), weights["timing"])
    return replace(onsets, seconds=np.maximum(0, onsets.seconds + shifts))


def choose_notes(
    onsets: Onsets, chances: np.ndarray, instrument: Instrument, threshold: float
) -> Onsets:
    notes, chances = onsets.select(chances > threshold), chances[chances > threshold]
    apart = abs(notes.seconds[:, None] - notes.seconds)
    # Levels are relative, so noise has its loud moments too. But no partials stand out of it.
    kept = (apart < 1) @ (notes.cues["contrast"] - _LEAST_CONTRAST) > 0
    if instrument.monophonic:
        kept &= chances >= ((apart < _ONE_AT_A_TIME) * chances).max(1, initial=0)
    return notes.select(kept)


def _templates(tuning: float, stiff: bool, keys: Keys | None) -> np.ndarray:
    templates = note_templates(tuning, stiff).copy()
    for pitch, template in keys.templates.items() if keys else ():
        templates[:, pitch - LOWEST] = template
    return templates


def _fit_activations(
    spectrograms: list[np.ndarray],
    templates: list[np.ndarray],
    activations: list[np.ndarray],
    device: torch.device,
) -> list[tuple[NoteFit, Onsets]]:
    found = fit_together(_ACTIVATIONS, spectrograms, templates, activations, device)
    fits = [NoteFit(V, W, H) for V, (W, H, _) in zip(spectrograms, found, strict=True)]
    return [(fit, find_onsets(fit)) for fit in fits]


def _events(
    section: Section, fit: NoteFit, notes: Onsets, instrument: Instrument, weights: Weights
) -> np.ndarray:
    events = np.zeros(len(notes.keys), EVENT)
    if not len(events):
        return events
    moments = possible_ends(fit, notes)
    hazards = probability(moments.cues, weights[f"{instrument.name} ends"])
    events["pitch"], events["start"] = PITCHES[notes.keys], section.start + notes.seconds
    events["end"] = section.start + likeliest_ends(moments, hazards, notes.seconds)
    # The note's own spectrum at its peak, in the recording's units.
    peaks = replace(notes, frames=notes.frames - LEAD_IN).max(fit.H[:KEYS], 0, 8)
    spectra = (fit.W[:, notes.keys] * peaks) ** (1 / COMPRESSION)
    unit = float(section.V.mean()) / (fit.V ** (1 / COMPRESSION)).mean()
    events["amplitude"] = unit * np.linalg.norm(spectra, axis=0)
    return events
