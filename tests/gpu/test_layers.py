"""A training loop never waits for the device in tfnmf's layers."""

import torch

import tfnmf
from tests.models.cases import assert_near, data
from tests.nn.conftest import needs_torchaudio
from tfnmf.nn import Factorize, Spectrogram


@needs_torchaudio
def test_only_the_first_batch_waits(card):
    stft = tfnmf.STFT(126, 64, sample_rate=8000, n_mels=20)
    front, audio, lengths = Spectrogram(stft, 12000), data(2, 2000), torch.tensor([21, 9])
    fixed = Factorize(dictionary=tfnmf.NMF(3).fit(data(20, 30), n_iter=2), n_iter=3)
    for layer in (fixed, Factorize(tfnmf.NMF(3), 3)):
        expected = layer(front(audio), lengths)
        on_card = audio.cuda()
        for name in layer._names:
            setattr(layer, name, getattr(layer, name).cuda())
        front(on_card)
        card.waits.clear()
        activations = layer(front(on_card), lengths)
        assert card.waits == {}
        assert_near(activations.cpu(), expected, 1e-5)
