from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import tfnmf
from tests.models.cases import data
from tfnmf.engine import read_info

FIXTURES = Path(__file__).parent / "format_1"


@pytest.fixture
def stored(tmp_path):
    stft = tfnmf.STFT(32, 8, "hamming", sample_rate=8000)
    path = tmp_path / "new folder" / "Été.safetensors"
    tfnmf.NMF(2).fit(data(17, 9), n_iter=3, stft=stft).save(path, info={"source": "日本語.flac"})
    return path


def test_the_stft_and_info_come_back(stored):
    fit = tfnmf.load(stored)
    assert fit.stft == tfnmf.STFT(32, 8, "hamming", sample_rate=8000)
    assert fit.info == read_info(stored) == {"source": "日本語.flac"}


@pytest.mark.parametrize("name", sorted(path.stem for path in FIXTURES.iterdir()))
def test_version_1_files_open(name):
    fit = tfnmf.load(FIXTURES / f"{name}.safetensors")
    assert fit.model.name == name
    assert fit.stft.sample_rate == 8000
    assert torch.allclose(
        fit.reconstruct(), torch.tensor(fit.info["reconstruction"]), atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: b"",
        lambda raw: raw[:40],
        lambda raw: raw[:-5],
        lambda raw: raw[:-1] + bytes([raw[-1] ^ 1]),
        lambda raw: raw.replace(b'rank\\": 2', b'rank\\": 3'),
        lambda raw: b"RIFF" + raw,
    ],
)
def test_damage_is_refused_by_name(stored, damage):
    stored.write_bytes(damage(stored.read_bytes()))
    with pytest.raises(tfnmf.InputError, match=r"Été\.safetensors is damaged"):
        tfnmf.load(stored)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": "2"}, "newer"), ({"format": "pt"}, "not written by")],
)
def test_other_formats_are_refused_by_name(stored, change, message):
    with safe_open(stored, "pt") as file:
        header = file.metadata()
    save_file({k: v.clone() for k, v in load_file(stored).items()}, stored, header | change)
    with pytest.raises(tfnmf.InputError, match=f"Été.*{message}"):
        tfnmf.load(stored)


def test_a_failed_save_leaves_the_old_file(stored, monkeypatch):
    fit, before = tfnmf.load(stored), stored.read_bytes()

    def full_disk(self, raw):
        self.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(stored)
    assert stored.read_bytes() == before
    assert list(stored.parent.iterdir()) == [stored]
