"""Fit the weights of transcription's cues, and write tfnmf/transcription/weights.json.

    python -m scripts.transcription.fit_weights FOLDER SAMPLES SOUNDFONT

`takes.py` describes the two folders. SOUNDFONT is FluidR3_GM.sf2, which tinysoundfont
plays. Run it again after any change to the fit or to a cue.
"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from scripts.transcription.regression import Examples, fit_best_cues, fit_linear, fit_logistic
from scripts.transcription.takes import Take, more_hits, more_notes, real_takes
from tfnmf import transcription
from tfnmf.evaluation.transcriptions import TOLERANCE, as_array, close_pairs, hits_of
from tfnmf.transcription import Transcriber, drums, pitched
from tfnmf.transcription.ends import possible_ends
from tfnmf.transcription.hits import DRUMS
from tfnmf.transcription.instruments import ANY, PIANO, PITCHED, SAMPLED_PIANO
from tfnmf.transcription.keys import learn_keys
from tfnmf.transcription.onsets import NoteFit, Onsets, instrument_cues, timing_cues
from tfnmf.transcription.pitched import LIKELY
from tfnmf.transcription.sections import cut_sections
from tfnmf.transcription.templates import PITCHES
from tfnmf.transcription.weights import Regression, Weights, probability

_CPU = torch.device("cpu")
_TOWARDS_PRIOR = 3.0  # the penalty that holds an instrument's weights near the more general ones
# How much a group counts for any music. Ensembles are few, and have no weights of their own.
_SHARES = {"ensemble": 3, "room": 0.5, "keys": 0.5, "rendered guitar": 0.5, "single notes": 0.5}
_ROUGHLY_TIMED = ("rendered parts", "single notes")  # Some have slow attacks.
_DRUM_CUES = 14
_learn_keys = cache(learn_keys)

Analysed = Sequence[tuple[Take, Any]]
"""Takes with their first passes, which depend on no weights."""


def transcriber_of(take: Take) -> Transcriber:
    return Transcriber.of(take.instrument, dictionary=take.keys and _learn_keys(take.keys))


def analyse(folder: Path, samples: Path, soundfont: Path) -> Analysed:
    real = real_takes(folder)
    found: list[tuple[Take, Any]] = []
    made = (*more_notes(real, folder, samples, soundfont), *more_hits(real, samples, soundfont))
    for take in (*real, *made):
        settings = transcriber_of(take)
        sections = list(cut_sections(take.audio, settings.bands, _CPU))
        if take.instrument == "drums":
            (first,) = drums.first_pass(sections)
            found.append((take, first))
        else:
            (notes,) = pitched.first_pass(sections, settings.instrument, settings.keys)
            found.append((take, notes))
    return found


def fit_weights(analysed: Analysed) -> Weights:
    of_drums = [pair for pair in analysed if pair[0].instrument == "drums"]
    of_notes = [pair for pair in analysed if pair[0].instrument != "drums"]
    return _note_weights(of_notes) | _drum_weights(of_drums)


def _label(true: np.ndarray, found: np.ndarray, strength: np.ndarray, seconds: float) -> np.ndarray:
    """Whether each candidate is the strongest of those near some true note."""
    i, j = close_pairs(true, found, seconds)
    order = np.lexsort((-strength[j], i))
    return np.isin(np.arange(len(found)), j[order][np.unique(i[order], return_index=True)[1]])


def _rows(onsets: Onsets) -> np.ndarray:
    return np.column_stack([PITCHES[onsets.keys], onsets.seconds])


def _onset_examples(take: Take, onsets: Onsets) -> Examples:
    reach = 0.15 if take.group in _ROUGHLY_TIMED else TOLERANCE
    answers = _label(as_array(take.notes), _rows(onsets), onsets.cues["rise"], reach)
    return Examples(onsets.cues, answers, (200 / max(len(take.notes), 50)) ** 0.5)


def _timing_examples(take: Take, onsets: Onsets, chances: np.ndarray) -> Examples:
    true = as_array(take.notes)
    i, j = close_pairs(true, _rows(onsets), 0.08)
    i, j = i[chances[j] > LIKELY], j[chances[j] > LIKELY]
    cues = {name: cue[j] for name, cue in timing_cues(onsets, chances).items()}
    return Examples(cues, true[i, 1] - onsets.seconds[j])


def _end_examples(take: Take, fit: NoteFit, notes: Onsets) -> Examples:
    """The moments of the notes that are right, up to the one at which each truly ends."""
    true, ends = as_array(take.notes), np.full(len(notes.keys), -1.0)
    i, j = close_pairs(true, _rows(notes), TOLERANCE)
    ends[j], moments = true[i, 2], possible_ends(fit, notes)
    late = moments.seconds - ends[moments.notes]
    used = (late < 0.01) & ~moments.is_last
    return Examples({name: cue[used] for name, cue in moments.cues.items()}, late[used] >= -0.01)


def _by_instrument(stage: str, examples: list[tuple[Take, Examples]]) -> dict[str, Regression]:
    """For any music, and for each instrument with those weights as its prior."""
    mixed = [replace(x, weight=x.weight * _SHARES.get(take.group, 1)) for take, x in examples]
    weights = {ANY.name: fit_logistic(mixed, 1.0)}
    for name in PITCHED:
        own = [x for take, x in examples if take.instrument == name]
        weights[name] = fit_logistic(own, _TOWARDS_PRIOR, weights[ANY.name])
    own = [x for take, x in examples if take.keys]
    weights[SAMPLED_PIANO.name] = fit_logistic(own, _TOWARDS_PRIOR, weights[PIANO.name])
    return {f"{name} {stage}": regression for name, regression in weights.items()}


def _likeness_weights(analysed: Analysed, first: Regression) -> dict[str, Regression]:
    """Whether a take is of an instrument. One with few notes says little."""
    described = [
        (take, instrument_cues(fit, onsets, probability(onsets.cues, first)))
        for take, (fit, onsets) in analysed
        if not take.keys
    ]
    weights = {}
    for name in PITCHED:
        examples = [
            Examples(
                cues,
                np.array([take.instrument == name]),
                min(len(take.notes), 100) ** 0.5 * _SHARES.get(take.group, 1),
            )
            for take, cues in described
        ]
        weights[f"is {name}"] = fit_logistic(examples, 0.3)
    return weights


def _note_weights(analysed: Analysed) -> dict[str, Regression]:
    firsts = [_onset_examples(take, onsets) for take, (_, onsets) in analysed]
    weights = {"first onsets": fit_logistic(firsts, 1.0)}
    weights |= _likeness_weights(analysed, weights["first onsets"])
    passes = [(take, *pitched.second_pass([x], weights, _CPU)[0]) for take, x in analysed]

    # The timing needs chances, and the chances are then fitted again to the corrected times.
    rough = fit_logistic([_onset_examples(take, onsets) for take, _, onsets in passes], 1.0)
    timed = [(take, x) for take, _, x in passes if take.group not in _ROUGHLY_TIMED]
    weights["timing"] = fit_linear(
        [_timing_examples(take, x, probability(x.cues, rough)) for take, x in timed]
    )
    passes = [
        (take, fit, pitched.retime(x, probability(x.cues, rough), weights))
        for take, fit, x in passes
    ]
    weights |= _by_instrument("onsets", [(take, _onset_examples(take, x)) for take, _, x in passes])

    ends = []
    for take, fit, onsets in passes:
        regression = weights[f"{transcriber_of(take).instrument.name} onsets"]
        likely = probability(onsets.cues, regression) > LIKELY
        if likely.any() and take.group not in ("room", "single notes"):  # They hide the ends.
            ends.append((take, _end_examples(take, fit, onsets.select(likely))))
    return weights | _by_instrument("ends", ends)


def _drum_weights(analysed: Analysed) -> dict[str, Regression]:
    # Copies, since the context is added to the cues.
    passes = [
        (take, fit, [replace(x, cues=dict(x.cues)) for x in p]) for take, (fit, p) in analysed
    ]

    def examples(index: int, drum: str) -> list[Examples]:
        found = []
        for take, _, peaks in passes:
            cues, seconds = peaks[index].cues, peaks[index].seconds
            rows = np.column_stack([0 * seconds, seconds])
            answers = _label(hits_of(take.notes, drum), rows, cues["log height"], TOLERANCE)
            found.append(Examples(cues, answers))
        return found

    weights = {
        f"first {drum} hits": fit_best_cues(examples(index, drum), 3.0, _DRUM_CUES, ["height"])
        for index, drum in enumerate(DRUMS)
    }
    for _, fit, peaks in passes:
        drums.add_context(fit, peaks, weights)
    context = ["first odds", "odds of the alike", "recurs"]
    return weights | {
        f"{drum} hits": fit_best_cues(examples(index, drum), 3.0, _DRUM_CUES, context)
        for index, drum in enumerate(DRUMS)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("samples", type=Path)
    parser.add_argument("soundfont", type=Path)
    parser.add_argument(
        "--output", type=Path, default=Path(transcription.__file__).with_name("weights.json")
    )
    arguments = parser.parse_args()
    weights = fit_weights(analyse(arguments.folder, arguments.samples, arguments.soundfont))
    arguments.output.write_text(json.dumps(weights, indent=1) + "\n")


if __name__ == "__main__":
    main()
