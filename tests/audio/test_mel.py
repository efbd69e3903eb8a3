import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.audio.test_stft import noise
from tests.nn.conftest import needs_torchaudio
from tfnmf import STFT, InputError
from tfnmf.audio import spectrogram, stream_stems


@needs_torchaudio
@pytest.mark.filterwarnings("ignore:At least one mel filterbank")
@pytest.mark.parametrize(
    ("rate", "n_fft", "settings"),
    [
        (16000, 400, {}),
        (44100, 2048, {"n_mels": 80, "f_min": 30, "f_max": 8000, "power": 1}),
        (11025, 511, {"n_mels": 40}),
        (8000, 256, {"n_mels": 30, "f_max": 5000}),
        (22050, 1024, {"mel_scale": "slaney", "mel_norm": "slaney"}),
        (22050, 1024, {"mel_scale": "slaney", "f_min": 1200}),
    ],
)
def test_equals_torchaudio_to_the_last_frame(rate, n_fft, settings):
    from torchaudio.transforms import MelSpectrogram

    theirs = {name.replace("mel_norm", "norm"): value for name, value in settings.items()}
    audio = noise(2, 5001)
    expected = MelSpectrogram(rate, n_fft, hop_length=200, **theirs)(audio)
    stft = STFT(n_fft, 200, sample_rate=rate, **{"n_mels": 128} | settings)
    near = {"rtol": 1e-3, "atol": 1e-5 * float(expected.max())}  # Its bank is made in float32.
    torch.testing.assert_close(stft(audio), expected, **near)
    torch.testing.assert_close(spectrogram(audio[0], stft), expected[0], **near)
    assert STFT(**stft.settings()) == stft


@given(st.integers(16, 300), st.integers(1, 400), st.integers(1, 900), st.integers(1, 500))
def test_blocks_give_what_the_whole_gives(n_fft, hop, samples, block):
    audio, stft = noise(2, samples), STFT(n_fft, hop, sample_rate=8000, n_mels=5)
    expected = stft(audio).mean(0)
    assert expected.shape == (5, stft.frames(samples))
    torch.testing.assert_close(spectrogram(iter(audio.split(block, -1)), stft), expected)


def test_a_tone_peaks_in_its_band_and_masks_part_two_tones():
    stft = STFT(1024, 256, sample_rate=16000, n_mels=64)
    hz = stft.frequencies()[[10, 40], None]
    tones = torch.sin(2 * torch.pi * hz * torch.arange(8000) / 16000) * torch.hann_window(8000)
    parts = stft(tones)
    assert parts[..., 15].argmax(1).tolist() == [10, 40]
    blocks = stream_stems(tones.sum(0), lambda span: parts[..., span], parts.shape[-1], stft)
    torch.testing.assert_close(torch.cat(list(blocks), -1)[:, 0], tones, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_mels": 40, "bins_per_octave": 12}, "logarithmic or mel"),
        ({"n_mels": 10**6}, "at most 4096"),
        ({"n_mels": 40, "mel_scale": "bark"}, "htk or slaney"),
        ({"n_mels": 40, "mel_norm": True}, "slaney or unset"),
        ({"n_mels": 40, "f_min": 500, "f_max": 400}, "f_min"),
        ({"mel_scale": "slaney"}, "set n_mels"),
        ({"bins_per_octave": 12, "f_min": 0}, "positive"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        STFT(**settings)
