"""SIGTERM in each kind of job. The process sends it to itself, at a known step."""

import os
import signal
import subprocess
import sys

import pytest

from tests.corpus.helpers import QUICK, ROOT, table
from tfnmf.cli import main
from tfnmf.corpus.progress import Progress
from tfnmf.signals import Terminated, sigterm_as_interrupt

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")


@pytest.fixture(autouse=True)
def _default_handler():
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGTERM, before)


def terminate_after(monkeypatch, batches):
    advance, done = Progress.advance, []

    def counted(shown, files, seconds):
        advance(shown, files, seconds)
        done.extend([files] * bool(seconds))
        if len(done) == batches:
            assert callable(signal.getsignal(signal.SIGTERM))
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Progress, "advance", counted)


@pytest.mark.parametrize(
    ("words", "folder"),
    [
        (["decompose"], ""),
        (["separate", "report=false"], ""),
        (["decompose", "-m", "fit.seed=0,1"], "fit.seed=0"),
    ],
)
def test_the_index_lists_what_was_finished(music, out, monkeypatch, capsys, words, folder):
    terminate_after(monkeypatch, 1)
    assert main([*words, str(music), f"output={out}", *QUICK, "runner.workers=1"]) == 143
    assert "stopped by SIGTERM. Finished work is kept" in capsys.readouterr().err
    rows = table(out / folder / "index.csv")
    assert len(rows) == len(list(out.rglob("*.safetensors"))) > 0
    assert (out / "sweep.csv").exists() == bool(folder)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_learn_saves_its_checkpoint(music, out, monkeypatch, capsys):
    words = ["learn", str(music), f"output={out}/a.safetensors", *QUICK, "learn.batch_frames=60"]
    with monkeypatch.context() as patch:
        terminate_after(patch, 7)
        assert main(words) == 143
    assert main(words) == 0
    assert "continuing after mini-batch" in capsys.readouterr().err


def test_a_second_signal_does_not_cut_the_clean_up_short():
    with sigterm_as_interrupt():
        try:
            signal.raise_signal(signal.SIGTERM)
        except Terminated:
            signal.raise_signal(signal.SIGTERM)
        else:
            pytest.fail("the first signal was lost")


def test_a_programs_own_handler_stays():
    heard = []
    signal.signal(signal.SIGTERM, lambda *_: heard.append(True))
    with sigterm_as_interrupt():
        signal.raise_signal(signal.SIGTERM)
    assert heard


def test_a_program_without_one_ends_by_the_signal_after_the_clean_up():
    program = """
import signal
from tfnmf.signals import sigterm_as_interrupt
with sigterm_as_interrupt():
    try:
        signal.raise_signal(signal.SIGTERM)
    finally:
        print("cleaned up", flush=True)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT)
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGTERM, "cleaned up\n", "")
