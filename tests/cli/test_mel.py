from pathlib import Path

import pytest
import torch

from tests.models.cases import assert_near
from tests.nn.conftest import needs_torchaudio
from tfnmf import load, load_audio
from tfnmf.nn import Factorize

MEL = ["stft=mel", "stft.n_fft=256", "stft.n_mels=24", "fit.n_iter=10"]


@needs_torchaudio
def test_a_learned_dictionary_serves_torchaudios_features(tfnmf):
    from torchaudio.transforms import MelSpectrogram

    tfnmf("learn", "music", "output=d.safetensors", *MEL[:-1], "model.rank=3", "learn.passes=2")
    plain = ["fit.n_iter=10", "fit.tol=0", "fit.updates=plain"]
    tfnmf("decompose", "music/000.wav", "output=out", "dictionary=d.safetensors", *plain)
    audio, rate = load_audio("music/000.wav")
    features = MelSpectrogram(rate, n_fft=256, hop_length=64, n_mels=24)(audio[0])
    (stored,) = map(load, Path("out").glob("*.safetensors"))
    layer = Factorize(dictionary="d.safetensors", n_iter=10)
    assert_near(layer(features), stored.factors["activations"], 1e-3)
    words = ["song.wav", "output=other", "dictionary=d.safetensors", "stft=power"]
    assert "stft.n_mels" in tfnmf("decompose", *words, status=2).err


@pytest.mark.parametrize("words", [["model.rank=2"], ["sources=2", "misi=1", "report=false"]])
def test_its_stems_sum_to_the_recording(tfnmf, words):
    tfnmf("separate", "song.wav", "output=out", *MEL, *words)
    stems = torch.stack([load_audio(path)[0] for path in Path("out").glob("*/*.wav")])
    assert len(stems) == 2
    assert_near(stems.sum(0), load_audio("song.wav")[0], 1e-4)


@pytest.mark.parametrize(
    "words",
    [
        ["model=arma"],
        ["model=shifted", "model.shifts=24"],
        ["model=source_filter", "model.harmonic=true"],
    ],
)
def test_a_model_that_needs_another_axis_says_so(tfnmf, words):
    words = ["song.wav", "output=out", "stft=mel", *words]
    assert "frequency axis" in tfnmf("decompose", *words, status=2).err
