import numpy as np
import pytest
import torch

from tests.separation.helpers import RATE, duet
from tfnmf import NMF, STFT, InputError, separate
from tfnmf.evaluation.measures import best_order
from tfnmf.evaluation.scoring import Scorer, _windowed_bss
from tfnmf.separation import Separator, Track, bss_eval, oracle_snr, si_sdr, spectrogram_snr
from tfnmf.separation.routes import route_for
from tfnmf.task import Analysis


def noises(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def test_spectrogram_snr_is_the_papers_formula():
    true, guess = np.abs(noises(2, 3, 5, 7))
    expected = [
        10 * np.log10((y**2).sum() / ((y - x) ** 2).sum()) for y, x in np.stack([true, guess], 1)
    ]
    assert spectrogram_snr(true, guess).tolist() == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1, -3, 1e-9])
def test_si_sdr_is_the_ratio_to_what_is_orthogonal(scale):
    signal, error = np.linalg.qr(noises(500, 2))[0].T
    assert float(si_sdr(7 * signal, scale * (signal + 0.1 * error))) == pytest.approx(20)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_bss_eval_agrees_with_mir_eval():
    import mir_eval

    true = noises(2, 4000)
    guess = np.roll(true, 3, 1) + [[0.3], [0.1]] * true[::-1] + 0.2 * noises(2, 4000, seed=1)
    expected = mir_eval.separation.bss_eval_sources(true, guess, compute_permutation=False)[:3]
    np.testing.assert_allclose(torch.stack(bss_eval(true, guess)), expected, atol=0.01)


def test_perfect_and_silent_estimates_score_finitely():
    tones = np.sin(np.arange(3000) * np.array([[0.1], [0.37]]))
    guess = tones * [[1], [0]]
    assert si_sdr(tones, guess).tolist() == [100, -100]
    sdr = bss_eval(tones, guess)[0]
    assert 60 < sdr[0] <= 100
    assert sdr[1] == -100


@pytest.mark.parametrize("measure", [si_sdr, spectrogram_snr, bss_eval])
def test_what_cannot_be_scored_is_refused(measure):
    good = noises(2, 2000)
    with pytest.raises(InputError, match="silent"):
        measure(0 * good, good)
    with pytest.raises(InputError, match=r"\[2, 2000\].*\[2, 1999\]"):
        measure(good, good[:, 1:])
    with pytest.raises(InputError, match="NaN"):
        measure(good, good * np.nan)
    with pytest.raises(InputError, match="magnitude"):
        measure(good * 1j, good)


def test_the_best_order_undoes_a_shuffle():
    true = torch.from_numpy(noises(3, 200))
    assert best_order(true, true[[1, 2, 0]] + 0.3 * true) == [2, 0, 1]


def test_oracle_grouping_sums_each_sources_components():
    references = torch.zeros(2, 4, 3)
    references[0, :2], references[1, 2:] = 1, 2
    components = torch.stack([0.5 * references[1], 0.9 * references[0], 0.49 * references[1]])
    assert oracle_snr(components, references).tolist() == pytest.approx([20, 40], abs=1e-3)
    assert oracle_snr(components.numpy(), references.numpy())[0] == pytest.approx(20, abs=1e-3)


def test_a_tracks_scores_are_those_of_the_plain_functions():
    true, stft = duet()[:, None], STFT(1024, 256, power=1.0, sample_rate=RATE)
    track, route = Track(true.sum(0), {"a": true[0], "b": true[1]}, RATE), route_for(Separator(2))
    fit = route.fit(NMF(8), stft, Analysis(stft(track.mixture[0])), n_iter=30)
    scorer = Scorer(fit, route, track, ["snr", "si_sdr"])
    expected = oracle_snr(fit.components(), stft(true[:, 0]))
    assert [row["snr"] for row in scorer.oracle()] == pytest.approx(expected.tolist(), abs=1e-3)

    stems = separate(track.mixture, RATE, 2, model=NMF(8), stft=stft, n_iter=30)
    for row, source in zip(scorer.own(), true, strict=True):
        after = float(si_sdr(source, stems[int(row["stem"][-1]) - 1]))
        assert after == pytest.approx(float(si_sdr(source, stems).max()))
        before = float(si_sdr(source, track.mixture))
        assert (row["si_sdr"], row["si_sdr_improvement"]) == pytest.approx((after, after - before))


def test_a_long_tracks_bss_is_the_median_of_the_windows_where_it_sounds():
    true = torch.from_numpy(noises(2, 1, 8000))
    true[1, :, :2000] = 0
    levels = torch.tensor([9, 0.1, 1, 0.3]).repeat_interleave(2000)
    guess = true + levels * torch.from_numpy(noises(2, 1, 8000, seed=1))
    middle = torch.stack(bss_eval(true[:, 0, 6000:], guess[:, 0, 6000:]))
    torch.testing.assert_close(_windowed_bss(true, guess, 2000)[0], middle[0])
