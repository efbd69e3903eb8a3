"""Real processes: killed, interrupted, side by side, and on Ray."""

import ipaddress
import signal
from contextlib import suppress

import psutil
import pytest
import torch

import tfnmf
from tests.corpus.helpers import corpus, start, table, wait_for, written
from tfnmf.cli import main
from tfnmf.runners import processes

FILES = 60
# A small budget makes many batches, so that there is a middle of the run to strike in.
SETTINGS = ["stft.n_fft=256", "model.rank=2", "fit.n_iter=100", "fit.tol=0", "runner.memory=1MB"]

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")


@pytest.fixture(scope="module")
def music(tmp_path_factory):
    return corpus(tmp_path_factory.mktemp("music"), FILES)


@pytest.fixture(scope="module")
def reference(music, tmp_path_factory):
    out = tmp_path_factory.mktemp("reference")
    assert main(["decompose", str(music), f"output={out}", *SETTINGS[:-1]]) == 0
    return out


def assert_complete(out, reference):
    rows = table(out / "index.csv")
    assert [row["status"] for row in rows] == ["ok"] * FILES
    for row in rows:
        ours, theirs = (tfnmf.load(folder / row["factors"]) for folder in (out, reference))
        difference = torch.dist(ours.reconstruct(), theirs.reconstruct())
        assert difference < 1e-2 * theirs.reconstruct().norm()


def finish(process, status=0):
    text = process.communicate(timeout=600)[0]
    assert process.returncode == status, text
    return text


@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
def test_a_stopped_run_resumes(music, reference, out, how):
    words = ["decompose", str(music), f"output={out}", *SETTINGS]
    process = start(*words, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    wait_for(lambda: len(written(out)) >= 3, process)
    process.send_signal(getattr(signal, how))
    assert "Traceback" not in finish(process, 130 if how == "SIGINT" else -9)
    before = written(out)
    assert len(before) < FILES
    for name in before:
        tfnmf.load(out / name)
    if how == "SIGKILL":
        (out / ".torn.tfnmf-partial").touch()
    assert main(words) == 0
    assert before.items() <= written(out).items()
    assert not list(out.rglob("*partial"))
    assert_complete(out, reference)


def test_two_runs_at_once(music, reference, out, capsys):
    words = ["decompose", str(music), f"output={out}", *SETTINGS]
    process = start(*words)
    wait_for(lambda: written(out), process)
    process.send_signal(signal.SIGSTOP)
    try:
        assert main([*words, "fit.seed=1", "overwrite=true"]) == 2
        assert "another run is writing" in capsys.readouterr().err
    finally:
        process.send_signal(signal.SIGCONT)
    assert main(words) == 0
    finish(process)
    assert_complete(out, reference)


def descendants(process, title):
    found = []
    for child in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.Error):
            found += [child] * (title in " ".join(child.cmdline()))
    return found


def test_a_driver_with_threads_starts_new_interpreters(music, reference, out, monkeypatch):
    monkeypatch.setattr(processes, "can_fork", lambda: False)
    monkeypatch.setattr(processes, "ProcessPoolExecutor", None)
    assert main(["decompose", str(music), f"output={out}", *SETTINGS, "runner.workers=2"]) == 0
    assert_complete(out, reference)


def test_a_killed_worker_is_replaced(music, reference, out):
    process = start("decompose", music, f"output={out}", *SETTINGS, "runner.workers=2")
    wait_for(lambda: written(out), process)
    first, _ = descendants(process, "")
    first.kill()
    assert len(written(out)) < FILES
    finish(process)
    assert_complete(out, reference)


def test_workers_do_not_outlive_a_killed_driver(music, out):
    process = start("decompose", music, f"output={out}", *SETTINGS, "runner.workers=2")
    wait_for(lambda: written(out), process)
    process.kill()
    finish(process, -9)  # returns once every worker has closed the output that it shares
    assert len(written(out)) < FILES


def test_ray_on_loopback_with_a_worker_killed(music, reference, out, tmp_path, monkeypatch):
    pytest.importorskip("ray")
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))  # where Ray keeps its token
    words = ["decompose", music, f"output={out}", *SETTINGS, "runner=ray", "runner.workers=2"]
    process = start(*words, "device=cpu")
    try:
        wait_for(lambda: written(out), process)
        busy = []
        wait_for(lambda: busy.extend(descendants(process, "ray::_RemoteWorker")) or busy, process)
        everyone = [psutil.Process(process.pid), *descendants(process, "")]
        for worker in busy:
            worker.kill()
        assert len(written(out)) < FILES
        hosts = set()
        for member in everyone:
            with suppress(psutil.Error):
                assert "dashboard.py" not in " ".join(member.cmdline())
                ends = [end for c in member.net_connections() for end in (c.laddr, c.raddr) if end]
                hosts |= {end.ip.removeprefix("::ffff:") for end in ends}
        assert hosts
        assert all(ipaddress.ip_address(host).is_loopback for host in hosts), hosts
        finish(process)
    finally:
        process.kill()
    assert_complete(out, reference)
