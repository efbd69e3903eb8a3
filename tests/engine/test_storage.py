from dataclasses import replace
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
    [({"format_version": "3"}, "newer"), ({"format": "pt"}, "not written by")],
)
def test_other_formats_are_refused_by_name(stored, change, message):
    with safe_open(stored, "pt") as file:
        header = file.metadata()
    save_file({k: v.clone() for k, v in load_file(stored).items()}, stored, header | change)
    with pytest.raises(tfnmf.InputError, match=f"Été.*{message}"):
        tfnmf.load(stored)


def test_a_large_file_is_streamed_in_the_same_format(stored, monkeypatch):
    fit, expected = tfnmf.load(stored), {k: v.clone() for k, v in load_file(stored).items()}
    monkeypatch.setattr("tfnmf.engine.storage._STREAMED_BYTES", 0)
    monkeypatch.delattr("tfnmf.engine.storage.save")
    fit.save(stored)
    torch.testing.assert_close(load_file(stored), expected, rtol=0, atol=0)
    assert tfnmf.load(stored).info == fit.info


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


def test_stem_settings_extras_and_other_fits_come_back(stored):
    plain = tfnmf.load(stored)
    other = replace(tfnmf.MarkovNMF(1, 2).fit(data(5, 9), n_iter=2), extras={"x": torch.ones(1)})
    fit = replace(
        plain, stem_settings={"misi": 2}, extras={"a/b": torch.arange(3)}, others={"dr/ums": other}
    )
    fit.save(stored)
    loaded = tfnmf.load(stored)
    assert (plain.stem_settings, plain.extras, plain.others) == (None, {}, {})
    assert loaded.stem_settings == {"misi": 2}
    assert {k: v.tolist() for k, v in loaded.extras.items()} == {"a/b": [0, 1, 2]}
    assert loaded.others["dr/ums"].reconstruct().equal(other.reconstruct())
    assert list(loaded.others["dr/ums"].extras) == ["x"]
    assert loaded.reconstruct().equal(plain.reconstruct())


def test_the_info_of_a_file_that_is_cut_off_is_refused(stored):
    stored.write_bytes(stored.read_bytes()[:-5])
    with pytest.raises(tfnmf.InputError, match="damaged"):
        read_info(stored)
