"""Runs that share a folder: who counts as alive, and how the index is kept."""

import io
import os
import sys
import time

import pytest

from tests.corpus.helpers import table, write
from tests.corpus.test_run import run
from tfnmf import NMF, InputError
from tfnmf.corpus import driver, index, runs
from tfnmf.corpus.results import Row


@pytest.mark.parametrize(
    ("marker", "age", "alive"),
    [
        ("run-elsewhere-7-x", 0, True),
        ("run-elsewhere-7-x", runs.LEASE_SECONDS + 60, False),
        (f"run-{runs._machine()}-{os.getppid()}-x", 0, True),
        (f"run-{runs._machine()}-{2**22 + 1}-x", 0, False),
        ("run-ended-x", 0, False),
        ("run-0123abcd", 0, True),  # as the first release named them
    ],
    ids=["remote", "remote-silent", "local", "local-gone", "ended", "unnamed"],
)
def test_a_free_lock_does_not_make_a_run_dead(music, out, marker, age, alive):
    run(music, out)
    for path in (out / ".tfnmf" / marker, piece := out / ".piece.tfnmf-partial"):
        path.touch()
        os.utime(path, (time.time() - age - 1,) * 2)
    run(music, out)
    assert piece.exists() == alive
    if alive:
        with pytest.raises(InputError, match="another run is writing"):
            run(music, out, model=NMF(3), overwrite=True)


def test_a_long_run_renews_its_marker(out, monkeypatch):
    monkeypatch.setattr(runs, "_RENEW_SECONDS", 0.01)
    with runs.Run(out).join(lambda shared: None):
        (marker,) = (out / ".tfnmf").glob("run-*")
        os.utime(marker, (0, 0))
        deadline = time.monotonic() + 60
        while not marker.stat().st_mtime:
            assert time.monotonic() < deadline
            time.sleep(0.01)
    assert not marker.exists()


def test_the_run_that_writes_last_has_read_everything(out):
    first, second, writes = runs.Run(out), runs.Run(out), []

    def slow():
        if not writes:
            second.write_last(lambda: writes.append("second"))
        writes.append("first")

    first.write_last(slow)
    assert writes == ["second", "first", "first"]


def test_a_killed_runs_journal_reaches_the_index(music, out):
    run(music, out)
    (out / "other.safetensors").touch()
    index.append_rows(out, "killed", [Row("/data/other", "ok", factors="other.safetensors")])
    with open(out / ".tfnmf/rows-killed.jsonl", "a") as journal:
        journal.write('[{"path": "/data/tor')
    index.recover_index(out)
    assert len(table(out / "index.csv")) == 7
    run(music, out)
    rows = table(out / "index.csv")
    assert (len(rows), rows[0]["path"]) == (7, "/data/other")
    assert all(row["fit_seconds"] for row in rows[1:])
    assert not list(out.glob(".tfnmf/*.jsonl"))


def test_rows_written_grow_in_step_with_rows_made(tmp_path, out, monkeypatch):
    monkeypatch.setattr(driver, "_TABLES_EVERY_SECONDS", 0)
    monkeypatch.setattr(driver, "_LEAST_NEW_SHARE", 1)
    monkeypatch.setattr(driver, "make_batches", lambda items, *_, **__: ([x] for x in items))
    sizes, write_index = [], index.write_index

    def counted(*arguments, **options):
        sizes.append(len(records := write_index(*arguments, **options)))
        return records

    monkeypatch.setattr(index, "write_index", counted)
    run([write(tmp_path / f"in/{n}.wav", 0.05) for n in range(40)], out, n_iter=1)
    assert sizes[0] < sizes[-1] == 40
    assert sum(sizes) <= 4 * 40  # Writing after each file would make it 820.


def test_an_index_that_a_spreadsheet_holds_open(music, out, monkeypatch):
    run(music, out)
    write(music / "new.wav")
    replace = os.replace

    def as_on_windows(source, target):
        if os.path.basename(target) == "index.csv":
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", as_on_windows)
        with pytest.warns(UserWarning, match="index.csv is open in another program"):
            assert not run(music, out).failed
    assert (len(table(out / "index.csv")), len(table(out / "index.latest.csv"))) == (6, 7)
    assert run(music, out).skipped == len(table(out / "index.csv")) == 7
    assert not (out / "index.latest.csv").exists()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_console_that_cannot_encode_a_name(music, out, monkeypatch, encoding):
    from tfnmf.cli import main

    (music / "日本語.wav").write_text("no audio")
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, console)
    assert main(["decompose", str(music), f"output={out}/音", "fit.n_iter=1"]) == 1
    assert main(["separate", "--help"]) == 0
    console.flush()
    assert all(x in console.buffer.getvalue() for x in (b"\\u65e5", b"6 ok", b"\\u97f3"))


def test_running_out_of_memory_names_the_setting(music, out):
    runner = driver.LocalRunner(memory="10MB")
    errors = {row.error for row in run(music, out, model=NMF(10000), runner=runner).rows}
    assert all("model.rank=10000" in error for error in errors)
