import json

import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.fx.experimental.proxy_tensor import make_fx

from tfnmf import STFT, InputError
from tfnmf.audio import spectrogram


def noise(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("power", [1.0, 2.0])
@pytest.mark.parametrize(
    ("window", "scipy_name"),
    [
        ("hann", "hann"),
        ("hamming", "hamming"),
        ("blackmanharris", "blackmanharris"),
        ("chebyshev", ("chebwin", 60)),
    ],
)
def test_agrees_with_torch_stft_and_scipy_windows(window, scipy_name, power):
    audio = noise(2, 3000).double()
    taper = torch.from_numpy(scipy.signal.get_window(scipy_name, 256))
    expected = torch.stft(audio, 256, 100, window=taper, pad_mode="constant", return_complex=True)
    actual = STFT(256, 100, window, power, attenuation=60)(audio)
    torch.testing.assert_close(actual, expected.abs() ** power)


@given(st.integers(2, 700), st.integers(1, 900), st.integers(1, 5000), st.integers(1, 4000))
def test_blocks_give_the_channels_mean_power(n_fft, hop, samples, block):
    audio = noise(2, samples)
    expected = STFT(n_fft, hop)(audio).mean(0).sqrt()
    assert expected.shape == (n_fft // 2 + 1, 1 + samples // hop)
    actual = spectrogram(iter(audio.split(block, -1)), STFT(n_fft, hop, power=1))
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=1e-4)


def test_opposite_channels_do_not_cancel():
    left, stft = noise(200_000), STFT(4096, 512)
    torch.testing.assert_close(spectrogram(torch.stack([left, -left]), stft), stft(left))


@pytest.mark.parametrize(("n_fft", "rate"), [(64, 8000), (511, 16000), (4096, 44100)])
def test_no_log_band_is_empty(n_fft, rate):
    stft = STFT(n_fft, n_fft // 4, sample_rate=rate, bins_per_octave=36)
    V = stft(noise(10_000))
    assert len(V) == stft.bins
    assert V.min() > 0
    assert stft.frequencies()[36] == pytest.approx(2 * 65.41)


@pytest.mark.parametrize("band", [40, 100, 200])
def test_a_tone_peaks_in_its_log_band(band):
    stft = STFT(8192, 2048, power=1, sample_rate=16000, bins_per_octave=36)
    tone = np.sin(2 * np.pi * 65.41 * 2 ** (band / 36) * np.arange(16000) / 16000)
    assert stft(tone)[:, 4].argmax() == band


def test_milliseconds_and_settings():
    stft = STFT.from_ms(32, sample_rate=16000, window="hamming")
    assert (stft.n_fft, stft.hop) == (512, 128)
    assert STFT(**json.loads(json.dumps(stft.settings()))) == stft


def test_gradients_autocast_and_meta():
    stft = STFT(32, 8, power=1, sample_rate=1000, bins_per_octave=6)
    assert torch.autograd.gradcheck(stft, noise(40).double().requires_grad_())
    silence = torch.zeros(40, requires_grad=True)
    stft(silence).sum().backward()
    assert silence.grad.isfinite().all()
    with torch.autocast("cpu"):
        under_autocast = stft(noise(40))
    assert torch.equal(under_autocast, stft(noise(40)))
    assert stft(torch.empty(3, 40, device="meta")).shape == (3, stft.bins, 6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"window": "han"}, "hann, hamming"),
        ({"hop": 0}, "hop"),
        ({"n_fft": 20.5}, "whole number"),
        ({"power": float("nan")}, "power"),
        ({"bins_per_octave": 12, "sample_rate": 100}, "f_min"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        STFT(**settings)


def test_a_tracer_neither_fills_nor_reads_the_cache_of_windows():
    stft, audio = STFT(62, 31), torch.ones(200)
    for _ in range(2):
        make_fx(lambda x: stft(x), tracing_mode="fake")(audio)
        assert stft(audio)[0, 2] == pytest.approx(31**2)
