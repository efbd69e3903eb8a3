import pytest
import torch

from tests.separation.helpers import RATE, assert_sums_to, drums, snr, tune
from tfnmf import ARMANMF, NMF, STFT, InputError, MarkovNMF, separate
from tfnmf.separation.plan import resolve
from tfnmf.separation.request import Request
from tfnmf.separation.routes import Recording


@pytest.mark.parametrize("model", [None, ARMANMF(ar_order=1)], ids=["nmf", "arma"])
def test_a_stem_for_each_source_in_order_of_appearance(model):
    (first, rows), (second, others) = tune("violin", 1, 2), tune("trumpet", 5, 2)
    score = [(*row[:3], name) for name, part in (("b", rows), ("a", others)) for row in part]
    true = torch.stack([first, second])
    stems = separate(true.sum(0), RATE, score=score, model=model, n_iter=15)
    assert_sums_to(stems, true.sum(0))
    assert snr(true, stems).min() > 5 > 0 > snr(true, stems.flip(0)).max()


def test_the_scores_zeros_stay_zero():
    audio, stft = tune("flute", 0, 2)[0][None], STFT(1024, 256, power=1.0)
    request = Request(NMF(), stft, {"n_iter": 20}, {"score": [("A4", 0.8, 1.2)], "free": 1})
    fit, _ = resolve(request).fit_alone(Recording.of(audio, RATE))
    tone, gains = fit.factors["templates"][:, 0], fit.factors["activations"][0]
    seconds, bin_of = torch.arange(fit.frames) * 256 / RATE, lambda hz: round(hz * 1024 / RATE)
    assert torch.equal(gains > 0, (seconds > 0.717) & (seconds < 1.333))
    assert all(tone[bin_of(440 * n)] > 0 == tone[bin_of(440 * n + 220)] for n in range(1, 6))


def test_without_sources_a_stem_a_pitch_and_the_rest_last():
    melody, rows = tune("flute", 0)
    stems = separate(melody + drums(), RATE, score=[row[:3] for row in rows], free=4, n_iter=40)
    assert len(stems) == 5
    assert snr(torch.stack([melody, drums()]), torch.stack([stems[:4].sum(0), stems[4]])).min() > 7


def test_a_score_that_misses_some_of_the_recording_or_its_band():
    audio = tune("flute", 0, 1)[0]
    score = [("A4", 0.2, 0.3), (127, 0, 1), ("C4", 50, 51)]
    assert_sums_to(separate(audio, RATE, score=score, n_iter=10), audio)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": [(60, 0, 500), (62, 500, 900)]}, "in seconds"),
        ({"score": [(60, 5, 6)]}, "start after the recording"),
        ({"score": [(440, 0, 1)]}, "note 1: a pitch"),
        ({"score": [60, 0, 1]}, "expected pitch, start, end"),
        ({"score": "absent.csv"}, "cannot read"),
        ({"score": [(60, 0, 1)], "model": MarkovNMF()}, "nmf or arma"),
    ],
)
def test_a_score_that_cannot_apply_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        separate(torch.ones(RATE), RATE, **options)
