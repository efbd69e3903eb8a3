import sys

import pytest
import soxr
import torch
from torch import nn

import tfnmf
from tests.nn.conftest import needs_torchaudio
from tests.recordings import RATE, note
from tfnmf import InputError
from tfnmf.nn import Factorize, Spectrogram

STFT = tfnmf.STFT(256, 128, power=1, sample_rate=11025)
AUDIO = torch.from_numpy(note("trumpet", 62, 0.3)).float()


@needs_torchaudio
@pytest.mark.parametrize("name", ["Spectrogram", "MelSpectrogram"])
def test_takes_torchaudio_transforms_as_they_are(name):
    import torchaudio

    transform = getattr(torchaudio.transforms, name)(n_fft=1024)
    audio = torch.stack([AUDIO, AUDIO.flip(0)]).requires_grad_()
    L = nn.Sequential(transform, Factorize(tfnmf.NMF(4), 20, output="reconstruction"))(audio)
    assert (L - transform(audio)).norm() < 0.05 * L.norm()
    L.sum().backward()
    assert 0 < audio.grad.norm() < torch.inf


@needs_torchaudio
def test_resamples_like_the_file_reader():
    front = Spectrogram(STFT, RATE)
    expected = STFT(soxr.resample(AUDIO.numpy(), RATE, 11025))
    assert (front(AUDIO) - expected).norm() < 0.02 * expected.norm()
    with torch.autocast("cpu", torch.bfloat16):
        narrow = front(AUDIO)
    assert torch.equal(narrow, front(AUDIO))
    assert front(AUDIO.double()).dtype == torch.float64
    for samples in (1, 184, 185, 186, 4000):
        assert front(AUDIO[:samples]).shape[-1] == front.frames(torch.tensor(samples))
    pipeline = nn.Sequential(front, Factorize(tfnmf.NMF(3), 2))
    assert pipeline(torch.empty(2, 4000, device="meta")).shape == (2, 3, front.frames(4000))


def test_without_torchaudio_only_resampling_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchaudio.functional", None)
    assert torch.equal(Spectrogram(STFT, 11025)(AUDIO), STFT(AUDIO))
    with pytest.raises(ImportError, match=r"(?s)matches torch.*pip install.*load_audio"):
        Spectrogram(STFT, RATE)


def test_wrong_rates_are_refused():
    with pytest.raises(InputError, match="too large a kernel"):
        Spectrogram(STFT, 16001)
    with pytest.raises(InputError, match="its own sample_rate"):
        Spectrogram(tfnmf.STFT(), RATE)


@needs_torchaudio
def test_resampling_equals_torchaudio():
    from torchaudio.functional import resample

    steep = {"lowpass_filter_width": 48, "rolloff": 0.95, "resampling_method": "sinc_interp_kaiser"}
    audio = torch.stack([AUDIO, AUDIO.flip(0)]).double()
    expected = STFT(resample(audio, RATE, 11025, **steep))
    torch.testing.assert_close(Spectrogram(STFT, RATE)(audio), expected)


def test_a_window_first_made_for_inference_still_serves_training():
    front = Spectrogram(tfnmf.STFT(94, 47, sample_rate=RATE, n_mels=7))
    with torch.inference_mode():
        front(AUDIO)
    audio = AUDIO.clone().requires_grad_()
    front(audio).sum().backward()
    assert audio.grad.norm() > 0
