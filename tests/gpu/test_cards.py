"""Cards that are old, broken, busy or many."""

import os
import threading
from pathlib import Path

import pytest

from tests.corpus.helpers import QUICK, corpus, table, write, written
from tests.gpu.standin import standing_in
from tfnmf.audio import AudioFile
from tfnmf.cli.sweeps.jobs import JobRunner
from tfnmf.corpus import LocalRunner
from tfnmf.corpus.progress import Progress
from tfnmf.runners import local, memory, processes
from tfnmf.runners.base import Budget

GB = 10**9
OLD = [
    "The NVIDIA driver on your system is too old (found version 12040). Please update it",
    "CUDA error: no kernel image is available for execution on the device\nFor debugging, ...",
]
RUN = ["decompose", "music", "output=out", *QUICK]


@pytest.fixture(autouse=True)
def _forking(monkeypatch):
    """Only a forked worker inherits the stand-in."""
    monkeypatch.setattr(processes, "can_fork", lambda: True)


def failing(message, cards=(0, 1), operation=None):
    def fail(card, name):
        if card in cards and operation in (None, name):
            raise RuntimeError(message)

    return fail


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("message", OLD)
def test_a_card_that_cannot_start(tfnmf, message, count):
    with standing_in(*[GB] * count) as cards:
        cards.fail = failing(message)
        refusal = tfnmf(*RUN, "device=cuda", status=2).err
        assert not Path("out").exists()
        fallback = tfnmf(*RUN).err
    assert "device=cpu" in refusal
    assert "on cpu, since cuda:0" in fallback
    for text in (refusal, fallback):
        assert message[:40] in text
        assert "whl/cu126" in text


def test_a_card_that_breaks_is_retired(tfnmf):
    corpus(Path("music"), 12)
    with standing_in(GB, GB) as cards:
        cards.fail = failing("CUDA error: uncorrectable ECC error encountered", [0], "bmm")
        printed = tfnmf(*RUN).err
    assert [row["status"] for row in table("out/index.csv")] == ["ok"] * 12
    assert printed.count("cuda:0 failed (CUDA error: uncorrectable ECC") == 1


@pytest.mark.parametrize("count", [1, 2])
def test_with_no_card_left_no_file_is_blamed(tfnmf, count):
    with standing_in(*[GB] * count) as cards:
        cards.fail = failing("CUDA error: unspecified launch failure", operation="bmm")
        printed = tfnmf(*RUN, status=1).err
    assert "no device is left (cuda:" in printed
    assert "unspecified launch failure" in printed
    assert table("out/index.csv") == []


@pytest.mark.parametrize(("count", "workers"), [(3, None), (1, 2)])
def test_only_a_worker_touches_its_card(tfnmf, count, workers):
    with standing_in(*[GB] * count) as cards:
        tfnmf(*RUN, f"runner.workers={workers or 'null'}")
    assert len(written(Path("out"))) == 3
    assert not cards.touched


def test_a_workers_threads_touch_no_other_card(tfnmf):
    with standing_in(GB, GB) as cards:
        tfnmf(*RUN, "device=cuda:1")
        assert "the last GPU is cuda:1" in tfnmf(*RUN, "device=cuda:2", status=2).err
    assert cards.touched == {(os.getpid(), 1)}


def test_each_card_and_the_host_have_their_own_budget(monkeypatch):
    monkeypatch.setattr(memory, "_cgroup_limit", lambda: 2 * GB)
    monkeypatch.setattr(local, "WorkerProcess", lambda *_, **__: None)
    with standing_in(GB, 20 * GB):
        hire = LocalRunner()._prepare(100)
        monkeypatch.setattr(processes, "can_fork", lambda: False)
        with hire(None, 100, 0, Progress(False)) as workers:
            budgets = {slot.name: slot.budget for slot in workers.slots}
    assert budgets == {"cuda:0": Budget(0.8 * GB, 0.8 * GB), "cuda:1": Budget(16 * GB, 0.8 * GB)}


def test_a_file_past_the_hosts_limit_is_refused(tfnmf, monkeypatch, card):
    monkeypatch.setattr(memory, "_cgroup_limit", lambda: 10**6)
    write(Path("music/long.wav"), 30)
    assert "the host has 1 MB" in tfnmf(*RUN, status=1).err
    assert len(written(Path("out"))) == 3


def test_a_card_is_fed_by_all_cores_without_a_wait_for_each_file(tfnmf, monkeypatch, card):
    monkeypatch.setattr(local.loky, "cpu_count", lambda: 3)
    meeting, blocks = threading.Barrier(3, timeout=60), AudioFile.blocks
    for number in range(27):
        write(Path(f"many/{number:02}.wav"), 0.4, number)
    tfnmf("decompose", "many/0[0-5].wav", "output=first", *QUICK)
    few, card.waits = card.waits.total(), type(card.waits)()

    def together(file, *arguments):
        meeting.wait()
        return blocks(file, *arguments)

    monkeypatch.setattr(AudioFile, "blocks", together)
    printed = tfnmf("decompose", "many", "output=out", *QUICK).out
    assert card.waits.total() <= few
    assert card.operations["_fft_r2c"] >= 30
    assert "set the pace" in printed


def test_a_sweep_for_a_cluster_leaves_its_devices_to_the_jobs(tfnmf, monkeypatch):
    launched = []
    monkeypatch.setattr(JobRunner, "run", lambda _, jobs: launched.extend(job.call for job in jobs))
    Path("mine/hydra/launcher").mkdir(parents=True)
    Path("mine/hydra/launcher/slurm.yaml").write_text("_target_: hydra_plugins.slurm.Launcher")
    words = [*RUN, "-m", "fit.seed=0,1", "device=cuda", "--config-dir=mine"]
    assert "PyTorch sees none" in tfnmf(*words, status=2).err
    tfnmf(*words, "hydra/launcher=slurm")
    assert [call.settings["device"] for call in launched] == ["cuda"] * 2
