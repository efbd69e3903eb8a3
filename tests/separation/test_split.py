"""The shortcuts for components that are outer products, against sums over their spectrograms."""

import pytest
import torch

import tfnmf
from tests.models.cases import assert_near
from tfnmf.audio import spectrogram
from tfnmf.separation import profile
from tfnmf.separation.profile import Profile
from tfnmf.separation.split import Split, outer_factors

MODELS = [tfnmf.NMF(3), tfnmf.ConvolutiveNMF(3, 2), tfnmf.ARMANMF(3, 1)]


def random(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0))


def fitted(model, stft):
    audio = (random(3, 4000) - 0.5) * random(3, 40).repeat_interleave(100, 1)
    return model.fit(spectrogram(audio, stft), n_iter=3, stft=stft), audio


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
@pytest.mark.parametrize("over", [(1, 1), (65, 1), (1, 63), (65, 63)], ids=str)
def test_parts_are_the_shares_of_the_components(model, over):
    fit, _ = fitted(model, tfnmf.STFT(128, 64, sample_rate=8000))
    assert (outer_factors(fit) is not None) == (model.name == "nmf")
    shares = random(3, 3, *over)
    shares[0, 1], shares[2] = 0, 0
    expected = (shares * fit.components()).sum(1)
    split = Split(fit, list("abc"), shares, [[0], [1, 2], []])
    assert_near(split.parts(), expected, 1e-6)
    assert_near(split.parts(slice(7, 30)), expected[..., 7:30], 1e-6)


@pytest.mark.parametrize("rate", [8000, 6000, 11025])
@pytest.mark.parametrize("settings", [{"power": 1}, {"power": 2}, {"bins_per_octave": 6}], ids=str)
def test_the_profile_of_outer_products_is_that_of_their_spectrograms(settings, rate, monkeypatch):
    fit, audio = fitted(MODELS[0], tfnmf.STFT(128, 64, sample_rate=8000, **settings))
    quick = Profile.of(fit, audio, rate)
    monkeypatch.setattr(profile, "outer_factors", lambda fit: None)
    slow = Profile.of(fit, audio, rate)
    for name in ("spectra", "levels", "places"):
        assert_near(getattr(quick, name), getattr(slow, name), 1e-5)
