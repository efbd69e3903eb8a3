from itertools import combinations

import numpy as np
import pytest
import soxr
import torch

from tests.transcription.music import DRUM_RATE, beat
from tfnmf import transcribe
from tfnmf.evaluation.transcriptions import score_hits
from tfnmf.transcription.models import AdaptingDrums, fit_together
from tfnmf.transcription.templates import drum_templates

DRUMS = ("kick", "snare", "hihat")


@pytest.mark.filterwarnings("ignore:the audio has nothing above")
@pytest.mark.parametrize(
    "played", [x for n in (1, 2, 3) for x in combinations(DRUMS, n)], ids="+".join
)
def test_only_the_drums_that_are_played_get_hits(played):
    audio, hits = beat(played)
    found = transcribe(audio, DRUM_RATE, instrument="drums")
    assert {(x.source, x.pitch, x.drum) for x in found} == {(x.source, x.pitch, True) for x in hits}
    assert min(score["onset_f1"] for score in score_hits(hits, found)) > 0.85


def test_audio_without_treble_gets_a_warning_and_keeps_kick_and_snare(recwarn):
    audio, hits = beat()
    transcribe(audio, DRUM_RATE, instrument="drums")
    assert not recwarn
    narrow = soxr.resample(soxr.resample(audio, DRUM_RATE, 16000), 16000, 44100)
    with pytest.warns(UserWarning, match="above 8 kHz.*hi-hat"):
        found = transcribe(narrow, 44100, instrument="drums")
    assert [score["onset_f1"] for score in score_hits(hits, found)[:2]] == [1, 1]


def test_a_softer_hit_has_a_lower_velocity():
    audio, _ = beat(["snare"])
    audio[2 * DRUM_RATE + 4000 : 3 * DRUM_RATE + 4000] *= 0.5
    found = [hit.velocity for hit in transcribe(audio, DRUM_RATE, instrument="drums")]
    assert found == pytest.approx([100, 100, 71, 100, 100, 100], abs=3)


def test_the_templates_are_blended_as_the_equations_say():
    first, V = drum_templates().astype(float), np.random.default_rng(0).random((40, 30))
    W, H = first, np.tile(V.sum(0) / 3, (3, 1))
    for step in range(1, 16):
        H = H * (W.T @ (V / (W @ H)))
        learnt = W * ((V / (W @ H)) @ H.T)
        W = first + (step / 15) ** 2 * (learnt / learnt.sum(0) - first)
    ((templates, activations, _),) = fit_together(
        AdaptingDrums(), [V], [first], None, torch.device("cpu")
    )
    np.testing.assert_allclose(templates, W, rtol=1e-3)
    np.testing.assert_allclose(activations, H, rtol=1e-3)
