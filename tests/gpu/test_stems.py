"""Analysis, grouping and resynthesis on the fit's device."""

import pytest
import torch

import tfnmf
from tests.models.cases import assert_near
from tfnmf.audio import spectrogram
from tfnmf.separation import Separator
from tfnmf.separation.routes import route_for
from tfnmf.task import Recording

STFT = tfnmf.STFT(1024, 256, power=1, sample_rate=8000)


def stems(fit, audio, **settings):
    """From audio that arrives on the host in small blocks, as a decoder gives it."""
    recording = Recording(lambda rate: audio.split(4096, -1), 8000, *audio.shape, fit.cost.device)
    route = route_for(Separator(2, **settings))
    return torch.cat([x.cpu() for x in route.render(route.split(fit, recording), recording)], -1)


@pytest.fixture
def audio():
    noise = torch.rand(2, 80000, generator=torch.Generator().manual_seed(0))
    return (noise - 0.5) * noise[:, :100].repeat_interleave(800, 1)


@pytest.mark.parametrize("model", [tfnmf.NMF(8), tfnmf.ConvolutiveNMF(4, 2)], ids=str)
def test_blind_stems_wait_only_for_the_profile_and_the_result(model, audio, card):
    fit = model.fit(spectrogram(audio, STFT), n_iter=5, stft=STFT)
    expected, on_card = stems(fit, audio), fit.to("cuda")
    card.waits.clear()
    assert_near(stems(on_card, audio), expected, 1e-4)
    assert card.waits.total() == 4, card.waits
    assert card.bytes_down < 1.2 * expected.nbytes


def test_phases_are_estimated_on_the_device(audio, card):
    fit = tfnmf.NMF(4).fit(spectrogram(audio, STFT), n_iter=5, stft=STFT)
    assert_near(stems(fit.to("cuda"), audio, misi=1), stems(fit, audio, misi=1), 1e-3)
    assert card.operations["_fft_c2r"]


def test_a_spectrogram_is_taken_on_the_device_without_waiting(audio, card):
    V = spectrogram(audio.split(4096, -1), STFT, device=torch.device("cuda"))
    assert V.is_cuda
    assert not card.waits
    assert_near(V.cpu(), spectrogram(audio, STFT), 1e-6)
