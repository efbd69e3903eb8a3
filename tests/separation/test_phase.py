import torch

from tests.separation.helpers import RATE, assert_sums_to, duet, snr
from tfnmf import NMF, STFT, separate
from tfnmf.separation import phase

SPECTRA = STFT(256, 64, power=1.0, sample_rate=RATE)


def test_true_magnitudes_lead_towards_the_true_phases():
    true = duet("piano", "trumpet", 1)[:, None]
    scores = []
    for n_iter in (0, 3, 20):
        stems = phase.misi(true.sum(0), SPECTRA(true), SPECTRA, n_iter)
        assert_sums_to(stems, true.sum(0))
        scores.append(snr(true, stems).mean())
    assert scores[0] + 1 < scores[1] < scores[2] - 1


def test_a_silent_stem_stays_silent():
    true = duet(seconds=0.5)[:, None]
    magnitudes = torch.cat([SPECTRA(true), 0 * SPECTRA(true[:1])])
    assert not phase.misi(true.sum(0), magnitudes, SPECTRA, 3)[2].any()


def test_pieces_join_as_if_it_ran_whole(monkeypatch):
    true = duet(seconds=1)[:, None].double()
    parts = SPECTRA(true[:, 0])

    def streamed(audio):
        blocks = phase.stream_misi(
            audio, lambda t: parts[..., t], parts.shape[-1], SPECTRA, n_iter=3
        )
        return list(blocks)

    (whole,) = streamed(true.sum(0))
    monkeypatch.setattr(phase, "_FRAMES_AT_ONCE", 40)
    pieces = streamed(iter(true.sum(0).split(777, -1)))
    assert len(pieces) > 5
    torch.testing.assert_close(torch.cat(pieces, -1), whole)


def test_the_option_changes_the_stems_and_keeps_their_sum():
    audio = duet(seconds=1)
    plain, phased = (separate(audio, RATE, 2, model=NMF(4), misi=n, n_iter=10) for n in (0, 3))
    assert_sums_to(phased, audio)
    assert 5 < snr(plain, phased).min() < 60
