"""From sections to the hits of kick, snare and hi-hat."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from tfnmf.transcription.bands import DRUM_BANDS
from tfnmf.transcription.frames import mean_over
from tfnmf.transcription.hits import (
    DRUMS,
    DrumFit,
    Peaks,
    context_cues,
    find_peaks,
    rises,
    top_mean,
)
from tfnmf.transcription.models import AdaptingDrums, fit_together
from tfnmf.transcription.sections import EVENT, Section
from tfnmf.transcription.templates import drum_templates
from tfnmf.transcription.weights import Weights, probability

_HIT_SECONDS = 0.1
_PLAYED = 0.6  # the mean chance of a drum's best hits, below which it is taken to be absent
_LEAST_SUDDEN = 25  # Noise stays below 15, and drums in a mix lie above 50.


def lacks_treble(spectrum: np.ndarray) -> bool:
    """Whether a mean spectrum [bands] has next to nothing above 8 kHz."""
    hz = DRUM_BANDS.hz
    return bool(spectrum[hz > 9000].mean() < 0.004 * spectrum[(hz > 2000) & (hz < 7000)].mean())


def transcribe_hits(
    sections: Sequence[Section], threshold: float, weights: Weights
) -> list[np.ndarray]:
    """Each section's events."""
    found = []
    for section, (fit, peaks) in zip(sections, first_pass(sections), strict=True):
        add_context(fit, peaks, weights)
        events, is_noise = [np.zeros(0, EVENT)], _suddenness(fit.V) < _LEAST_SUDDEN
        for (name, number), drum, H in zip(DRUMS.items(), peaks, fit.H, strict=True):
            chances = probability(drum.cues, weights[f"{name} hits"])
            # Every snare sounds a little like a hi-hat, so only the other hits prove one.
            proof = chances * (drum.cues["with the snare"] < 0.4) if name == "hihat" else chances
            if top_mean(proof, len(H)) < _PLAYED or is_noise:
                continue
            chosen = chances > threshold
            hits = np.zeros(chosen.sum(), EVENT)
            hits["pitch"], hits["start"] = number, section.start + drum.seconds[chosen]
            hits["end"] = hits["start"] + _HIT_SECONDS
            hits["amplitude"] = H[drum.frames[chosen]] * fit.unit * float(section.V.mean())
            events.append(hits)
        found.append(np.concatenate(events))
    return found


def first_pass(sections: Sequence[Section]) -> list[tuple[DrumFit, list[Peaks]]]:
    """The fit, and each drum's candidates."""
    parts = [rises(_with_treble(section.V.cpu().numpy())) for section in sections]
    templates, device = [drum_templates()] * len(parts), sections[0].V.device
    found = fit_together(AdaptingDrums(), [D for _, D, _ in parts], templates, None, device)
    fits = [DrumFit(*part, W, H) for part, (W, H, _) in zip(parts, found, strict=True)]
    return [(fit, find_peaks(fit)) for fit in fits]


def add_context(fit: DrumFit, peaks: list[Peaks], weights: Weights) -> None:
    names = [f"first {name} hits" for name in DRUMS]
    chances = [probability(x.cues, weights[name]) for x, name in zip(peaks, names, strict=True)]
    for drum, cues in zip(peaks, context_cues(peaks, chances, fit.V.shape[1]), strict=True):
        drum.cues.update(cues)


def _with_treble(V: np.ndarray) -> np.ndarray:
    """Where the treble was cut off, the highest whole band stands in for it."""
    spectrum = V.mean(1)
    if not lacks_treble(spectrum):
        return V
    middle = np.median(spectrum[(DRUM_BANDS.hz > 1000) & (DRUM_BANDS.hz < 3500)])
    top = max(0, np.flatnonzero(spectrum >= 0.1 * middle)[-1] - 1)
    return np.vstack([V[: top + 1], np.tile(V[top], (len(V) - top - 1, 1))])


def _suddenness(V: np.ndarray) -> float:
    """How far the sharpest sound both rises and falls again, in the bass, middle or treble.

    Noise wavers less in a wide band, so each is weighted by the root of its width.
    """
    levels, hz = np.log(V + 0.02), DRUM_BANDS.hz
    scores = []
    for low, high in pairwise((40, 300, 3000, 16000)):
        level = levels[(hz > low) & (hz < high)].mean(0)
        around = np.maximum(mean_over(level, -6, -3), mean_over(level, 12, 15))
        scores.append((mean_over(level, 0, 2) - around).max() * np.sqrt(high - low))
    return max(scores)
