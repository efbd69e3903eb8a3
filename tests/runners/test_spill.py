"""Tensors on disk. `LARGE_BYTES` is lowered, so that small inputs take every path."""

import errno
import os
import shutil
import time
from pathlib import Path

import psutil
import pytest
import torch
from torch.nn.functional import pad

from tests.separation.helpers import RATE, duet
from tfnmf import corpus, load, load_audio
from tfnmf.audio import save_audio
from tfnmf.corpus import LocalRunner, batching
from tfnmf.runners import spill
from tfnmf.runners.spill import Spill
from tfnmf.separation import Separator

pytestmark = pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="needs Linux")

OPERATIONS = {
    "a number": lambda x: 2 * x.T + 1,
    "broadcast": lambda x: x[:, None, :8] - x[None, :8, :8],
    "product": lambda x: x.T @ x,
    "cast": lambda x: x.T.double(),
    "copy": lambda x: x.T.contiguous(),
    "zeros": lambda x: x.new_zeros(x.shape),
    "full": lambda x: torch.full_like(x, 3),
    "padding": lambda x: pad(x, (1, 2, 3, 0), value=7),
    "cropping": lambda x: pad(x, (-1, 2)),
    "list": lambda x: torch.cat(list(x)),
    "index": lambda x: x[None][torch.tensor([0])],
    "two results": lambda x: x.sort(1).indices,
}


def on_disk(tensor, folder):
    for line in Path("/proc/self/maps").read_text().splitlines():
        first, last = (int(address, 16) for address in line.split()[0].split("-"))
        if first <= tensor.data_ptr() < last:
            return str(folder) in line
    return False


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(spill, "LARGE_BYTES", 2**15)
    monkeypatch.setattr(batching, "LEAST_BUDGET", 0)


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_large_result_is_the_same_on_disk(name, small, tmp_path):
    x = torch.rand(200, 100, generator=torch.Generator().manual_seed(0))
    with Spill(tmp_path, 0).active():
        (x + 5).sum()  # leaves a used file for the next result of its size
        result = OPERATIONS[name](x)
    expected = OPERATIONS[name](x)
    assert torch.equal(result, expected)
    assert result.stride() == expected.stride()
    assert on_disk(result, tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_file_is_not_reused_while_a_view_of_it_lives(small, tmp_path):
    with Spill(tmp_path, 0).active():
        row = torch.ones(200, 100)[3]
        torch.zeros(200, 100)
    assert row.eq(1).all()


def test_memory_is_used_up_to_a_third_of_the_budget_and_is_given_back(small, tmp_path):
    with Spill(tmp_path, 12 * 2**16).active():
        held = [torch.ones(2**14) for _ in range(6)]
        assert [on_disk(x, tmp_path) for x in held] == [False] * 4 + [True] * 2
        del held[0]
        assert not on_disk(torch.ones(2**14), tmp_path)


def test_mapped_pages_do_not_stay_resident(tmp_path):
    with Spill(tmp_path, 0).active():
        x = torch.empty(25_000_000)
        before = psutil.Process().memory_info().rss
        x.fill_(1)
        for _ in range(200):
            if (grown := psutil.Process().memory_info().rss - before) < x.nbytes / 10:
                break
            time.sleep(0.01)
    assert grown < x.nbytes / 10
    assert x.min() == 1


@pytest.fixture
def song(tmp_path):
    low, high = duet(seconds=3).float()
    save_audio(tmp_path / "song.wav", torch.stack([low + high / 2, low / 2 + high]), RATE)
    return tmp_path / "song.wav"


def separate(song, name, memory, **stems):
    runner, output = LocalRunner(device="cpu", memory=memory), song.parent / name
    options = {"stems": Separator(**stems), "report": False, "n_iter": 3}
    return corpus.separate(song, output, runner=runner, **options).rows[0]


@pytest.mark.parametrize("sources", [2, "lead"])
def test_a_recording_past_the_budget_gives_the_same_stems(song, small, sources, monkeypatch):
    sizes, new_map = [], Spill._new_map
    monkeypatch.setattr(Spill, "_new_map", lambda *a: sizes.append(a[1]) or new_map(*a))
    assert separate(song, "memory", "1GB", sources=sources).status == "ok"
    assert not sizes
    row = separate(song, "disk", "1MB", sources=sources)
    assert row.status == "ok", row.error
    fit = load(song.parent / "disk" / row.factors)
    assert max(sizes) >= 4 * fit.bins * fit.frames
    for name in fit.info["stems"]:
        stems = (load_audio(song.parent / x / song.name / name)[0] for x in ("memory", "disk"))
        torch.testing.assert_close(*stems, atol=1e-5, rtol=0)


def test_a_route_that_holds_the_recording_is_refused(song, small):
    assert "duration=" in separate(song, "out", "1MB", sources=2, spatial=True).error


def test_scratch_space_is_checked_first(song, small, monkeypatch):
    usage = shutil.disk_usage(song.parent)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    assert "scratch space" in separate(song, "out", "1MB", sources=2).error


def test_a_disk_that_fills_up_stops_the_run_and_leaves_nothing(song, small, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "posix_fallocate", full)
    with pytest.raises(OSError, match=r"No space left.*out"):
        separate(song, "out", "1MB", sources=2)
    assert not list((song.parent / "out").glob("song*"))
