import os
import shutil

import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler

import tfnmf
from tfnmf import InputError
from tfnmf.cli import main
from tfnmf.nn import FactorDataset, Factorize, FactorizedAudio, pad_collate

NAMES = ["=1+1", 'Été, "live"\n.flac', os.fsdecode(b"caf\xe9.flac")]
STFT = tfnmf.STFT(256, 128, power=1, sample_rate=8000)


@pytest.fixture(scope="module")
def corpus(recordings, tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")
    for name, file in zip(NAMES, sorted((recordings / "music").iterdir()), strict=True):
        shutil.copy(file, folder / name)
    (folder / "._hidden.flac").write_text("no audio")
    (folder / "cover.png").write_text("no audio")
    return folder


@pytest.fixture(scope="module")
def stored(corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    (folder / "broken.wav").write_text("no audio")
    words = ["model=arma", "model.rank=2", "fit.n_iter=2", "stft.n_fft=256", "runner.workers=1"]
    inputs = [str(corpus), str(folder / "broken.wav")]
    assert main(["decompose", *inputs, f"output={folder / 'out'}", *words]) == 1
    with pytest.warns(UserWarning, match="1 of the 4 files"):
        return FactorDataset((folder / "out").rename(folder / "moved"))


@pytest.fixture(scope="module")
def live(corpus):
    return FactorizedAudio(corpus, Factorize(tfnmf.NMF(2), 3), STFT)


def test_stored_items_are_the_factor_files(stored, corpus):
    assert sorted(stored.paths) == sorted(str(corpus / name) for name in NAMES)
    fits = {
        fit.info["source"]: fit for fit in map(tfnmf.load, stored.folder.rglob("*.safetensors"))
    }
    for item in stored:
        path = item.pop("path")
        torch.testing.assert_close(item, fits[path].factors, rtol=0, atol=0)


def test_live_items_are_the_layer_on_each_file(live, corpus):
    assert sorted(live.paths) == sorted(str(corpus / name) for name in NAMES)
    for item in live:
        audio, _ = tfnmf.load_audio(item["path"], 8000)
        expected = live.layer(STFT(audio[0]))
        torch.testing.assert_close(item["activations"], expected, rtol=1e-3, atol=1e-4)


def test_collating_pads_each_factor_along_its_own_time(stored):
    items = [item | {"label": n} for n, item in enumerate(stored)]
    batch = pad_collate(items)
    assert batch["label"].tolist() == [0, 1, 2]
    assert batch["path"] == stored.paths
    assert len(set(batch["lengths"].tolist())) == 3
    for n, (item, length) in enumerate(zip(items, batch["lengths"], strict=True)):
        assert torch.equal(batch["templates"][n], item["templates"])
        for name in ("activations", "ar"):
            assert torch.equal(batch[name][n, :, :length], item[name])
            assert not batch[name][n, :, length:].any()


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_workers_give_what_the_main_process_gives(stored, live, context):
    both = stored + live
    loader = DataLoader(
        both, 3, collate_fn=pad_collate, num_workers=1, multiprocessing_context=context, timeout=200
    )
    for batch, dataset in zip(loader, (stored, live), strict=True):
        expected = pad_collate(list(dataset))
        assert batch.pop("path") == expected.pop("path")
        torch.testing.assert_close(batch, expected, rtol=1e-3, atol=1e-4)


def test_distributed_samplers_cover_the_files(stored, live):
    for dataset in (stored, live):
        seen = []
        for rank in range(3):
            sampler = DistributedSampler(dataset, 3, rank)
            (batch,) = DataLoader(dataset, 2, sampler=sampler, collate_fn=pad_collate)
            seen += batch["path"]
        assert sorted(seen) == sorted(dataset.paths)


def test_wrong_arguments_are_refused(corpus, live, tmp_path):
    layer = Factorize(tfnmf.NMF(2), stft=STFT)
    (tmp_path / "index.csv").write_text("file,label\n")
    for call, message in [
        (lambda: FactorDataset(corpus), "no .*index.csv"),
        (lambda: FactorDataset(tmp_path), "status and factors.*got file, label"),
        (lambda: FactorizedAudio(tmp_path, layer), "no audio"),
        (lambda: FactorizedAudio([tmp_path / "a.wav"], layer), "a.wav' does not exist"),
        (lambda: FactorizedAudio(corpus, live.layer), "pass stft="),
        (lambda: FactorizedAudio(corpus, layer, tfnmf.STFT()), "n_fft=256.*n_fft=2048"),
        (lambda: FactorizedAudio(corpus, tfnmf.NMF(2)), "got NMF"),
        (lambda: pad_collate([{"V": torch.ones(2)}, {"W": torch.ones(2)}]), "'V'.*got.*'W'"),
        (lambda: pad_collate([torch.ones(2, 3)]), "got Tensor"),
        (lambda: pad_collate([{"V": torch.ones(2, 3)}, {"V": torch.ones(3)}]), r"\[2, 3\], \[3\]"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_live_items_are_found_as_the_commands_find_them(corpus, live, tmp_path):
    for name in ("a.flac", "b.flac", "stems/a.flac/source_1.wav"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(corpus / NAMES[0], tmp_path / name)
    (tmp_path / "stems/a.flac.safetensors").touch()
    (tmp_path / "list.csv").write_text("path\nb.flac\n")
    for given, names in [("", "ab"), ("list.csv", "b"), ("a*", "a")]:
        dataset = FactorizedAudio(tmp_path / given, live.layer, STFT)
        assert [item["path"] for item in dataset] == [str(tmp_path / f"{n}.flac") for n in names]
