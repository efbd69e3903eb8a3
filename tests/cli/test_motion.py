"""`tfnmf render FACTORS motion=`."""

import os

import pytest
import torch

from tests.models.test_resonant import RATE, wah
from tfnmf import load, load_audio, resynthesize
from tfnmf.audio import save_audio
from tfnmf.audio.blocks import resampled


@pytest.mark.parametrize("model", ["resonant", "arma"])
def test_motion_writes_what_resynthesize_gives(tfnmf, model):
    audio = resampled(wah("band-pass")[None, :RATE], RATE, 22050) * torch.tensor([[1], [0.5]])
    save_audio("wah.wav", audio, 22050)
    tfnmf("decompose", "wah.wav", "output=out", f"model={model}", "fit.n_iter=2", "start=0.2")
    tfnmf("render", "out/wah.wav.safetensors", "output=frozen", "motion=0")
    assert os.listdir("frozen") == ["edited.wav"]
    fit, part = load("out/wah.wav.safetensors"), audio[:, 4410:]
    expected = resynthesize(part, 22050, fit, fit.with_motion(0))
    torch.testing.assert_close(load_audio("frozen/edited.wav"), (expected, 22050))
    assert (expected - part).norm() > 0.1 * part.norm()


def test_motion_is_refused_without_a_filter_or_with_an_option_of_stems(tfnmf):
    tfnmf("decompose", "song.wav", "output=out", "fit.n_iter=1")
    words = "render", "out/song.wav.safetensors", "output=frozen", "motion=0"
    assert "model=resonant or arma" in tfnmf(*words, status=2).err
    assert "misi is only for stems" in tfnmf(*words, "misi=2", status=2).err
    assert not os.path.exists("frozen")
