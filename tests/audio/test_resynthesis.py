import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import wavfile

from tests.audio.test_stft import noise
from tfnmf import STFT, InputError
from tfnmf.audio import save_audio, save_stems, spectrogram, stream_stems, wav


def stems_of(audio, parts, stft, **options):
    blocks = stream_stems(audio, lambda t: parts[..., t], parts.shape[-1], stft, **options)
    return torch.cat(list(blocks), -1)


def tones(rate, seconds=3):
    """A low tone that stops halfway and a high one that goes on, [2, 1, samples]."""
    time = torch.arange(seconds * rate).double() / rate
    low = torch.sin(2 * torch.pi * 220 * time) * (seconds / 2 - time).clamp(0, 0.1) * 10
    return torch.stack([low, torch.sin(2 * torch.pi * 1500 * time)])[:, None].float()


@given(st.integers(4, 3000), st.floats(0.1, 0.75), st.integers(1, 30_000), st.floats(0.5, 8))
def test_stems_sum_to_the_input_also_where_the_parts_are_silent(n_fft, step, samples, exponent):
    stft = STFT(n_fft, max(1, int(n_fft * step)))
    audio = noise(2, samples)
    parts = noise(3, stft.bins, stft.frames(samples)).relu() * 1e-30
    stems = stems_of(iter(audio.split(7001, -1)), parts, stft, exponent=exponent)
    torch.testing.assert_close(stems.sum(0), audio, atol=2e-5, rtol=0)


def test_agrees_with_torch_istft_across_blocks():
    stft, audio = STFT(2048, 512), noise(2, 200_000)
    parts = noise(3, 1025, stft.frames(200_000)).abs()
    masked = stft.complex(audio) * (parts**2 / (parts**2).sum(0))[1]
    expected = torch.istft(masked, 2048, 512, window=torch.hann_window(2048), length=200_000)
    actual = stems_of(audio, parts, stft, exponent=2)[1]
    torch.testing.assert_close(actual[:, 2048:-2048], expected[:, 2048:-2048])


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
@pytest.mark.parametrize(
    ("bands", "method"), [(None, "mask"), (36, "mask"), (None, "magnitude")], ids=str
)
def test_true_parts_give_the_sources_at_any_rate(rate, bands, method):
    stft = STFT(1024, 256, sample_rate=16000, bins_per_octave=bands)
    parts = torch.stack([spectrogram(source, stft) for source in tones(16000)])
    sources = tones(rate)
    stems = stems_of(sources.sum(0), parts, stft, sample_rate=rate, method=method)
    assert (stems - sources)[..., rate // 10 : -rate // 10].square().mean() < 1e-4


@pytest.mark.parametrize("hop", [256, 300])
def test_gaps_between_windows_are_refused(hop):
    with pytest.raises(InputError, match="hop of 128 or less"):
        STFT(256, hop).check_invertible()


@pytest.mark.parametrize(("limit", "container"), [(2**32 - 1, "WAV"), (1000, "RF64")])
def test_wav_keeps_every_bit(tmp_path, monkeypatch, limit, container):
    monkeypatch.setattr(wav, "_RIFF_LIMIT", limit)
    audio = noise(3, 500) * 10
    save_audio(tmp_path / "a.wav", audio, 22050)
    assert soundfile.info(tmp_path / "a.wav").format == container
    assert (audio.numpy() == soundfile.read(tmp_path / "a.wav", dtype="float32")[0].T).all()
    rate, samples = wavfile.read(tmp_path / "a.wav")
    assert rate == 22050
    assert (audio.numpy() == samples.T).all()


def test_wav_header_past_four_gigabytes(tmp_path):
    samples = 600_000_000
    with open(tmp_path / "sparse.wav", "wb") as file:
        file.write(wav._header(2, samples, 44100))
        file.truncate(file.tell() + 8 * samples)
    assert soundfile.info(tmp_path / "sparse.wav").frames == samples


def test_a_failure_leaves_no_stem(tmp_path):
    def blocks():
        yield noise(2, 1, 10)
        raise RuntimeError("interrupted")

    with pytest.raises(RuntimeError, match="interrupted"):
        save_stems([tmp_path / "a.wav", tmp_path / "b.wav"], blocks(), 8000)
    assert not list(tmp_path.iterdir())
