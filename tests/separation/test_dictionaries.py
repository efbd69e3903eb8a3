from functools import cache

import numpy as np
import pytest
import soxr
import torch

from tests.separation.helpers import RATE, assert_sums_to, duet, levelled, snr, tune
from tfnmf import NMF, STFT, InputError, MarkovNMF, SourceFilterNMF, separate

SPECTRA = STFT(1024, 256, power=1.0, sample_rate=RATE)
PLAIN = NMF(6)


@cache
def learned(instrument, model=PLAIN, stft=SPECTRA):
    """From another melody than the duet's."""
    return model.fit(stft(tune(instrument, 9, 3)[0]), stft=stft, n_iter=40)


@pytest.mark.parametrize("model", [PLAIN, MarkovNMF(4, 2)], ids=lambda model: model.name)
def test_a_stem_for_each_dictionary_in_order(model):
    true = duet()
    books = {name: learned(name, model) for name in ("flute", "cello")}
    stems = separate(true.sum(0), RATE, dictionaries=books, n_iter=30)
    assert_sums_to(stems, true.sum(0))
    assert snr(true.flip(0), stems).min() > 12


def test_one_known_source_and_a_free_rest(tmp_path):
    true = duet()
    learned("cello").save(tmp_path / "cello.safetensors")
    books = {"cello": tmp_path / "cello.safetensors"}
    stems = separate(true.sum(0), RATE, dictionaries=books, free=4, n_iter=50)
    assert_sums_to(stems, true.sum(0))
    assert snr(true, stems).min() > 8


def test_a_steady_noise_is_removed():
    hiss = levelled(np.random.default_rng(0).standard_normal(7 * RATE))
    noise = NMF(1).fit(SPECTRA(hiss[6 * RATE :]), stft=SPECTRA, n_iter=20)
    true = torch.stack([hiss[: 6 * RATE], tune("flute", 0)[0]])
    stems = separate(true.sum(0), RATE, dictionaries={"noise": noise}, free=8, n_iter=50)
    assert_sums_to(stems, true.sum(0))
    # From 0 dB. The free components copy the noise, and left with it they would gain 1 dB.
    assert snr(true, stems)[1] > 7


def test_audio_at_another_rate_keeps_its_own():
    true = torch.from_numpy(soxr.resample(duet().T.numpy(), RATE, 22050)).T
    books = {name: learned(name) for name in ("cello", "flute")}
    stems = separate(true.sum(0), 22050, dictionaries=books, n_iter=30)
    assert_sums_to(stems, true.sum(0))
    assert snr(true, stems).min() > 12


def test_what_does_not_go_together_is_refused():
    cello, short = learned("cello"), STFT(512, 256, power=1.0, sample_rate=RATE)
    filtered = learned("flute", SourceFilterNMF(2, 2))
    for books, options, message in (
        ({"a": cello, "b": learned("flute", stft=short)}, {}, "n_fft=1024 but 'b' has.*512"),
        ({"a": cello}, {"stft": short}, "n_fft=1024, but the STFT has n_fft=512"),
        ({"a": cello}, {"model": MarkovNMF()}, "for model nmf, not markov"),
        ({"a": cello, "b": cello}, {"sources": 2}, "already named"),
        ({"rest": cello}, {"free": 2}, "another name"),
        ({"a": filtered}, {"free": 2}, "only be used alone"),
        ({"a": cello.factors}, {}, "must be a Fit"),
        ([cello], {}, "map names"),
        ({"a": NMF(2).fit(torch.ones(9, 9), n_iter=1)}, {}, "pass stft="),
    ):
        with pytest.raises(InputError, match=message):
            separate(torch.ones(2000), RATE, dictionaries=books, **options)
