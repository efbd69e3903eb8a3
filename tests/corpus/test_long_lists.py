"""Lists of many rows: what is opened and held before the first fit."""

import json
import random
import threading
import tracemalloc
import zlib
from pathlib import Path

import pytest

from tests.corpus.helpers import table, write, written
from tests.corpus.test_run import run
from tests.inputs.helpers import put
from tfnmf import packed
from tfnmf.audio.containers.data import Data
from tfnmf.corpus import LocalRunner, Row, driver, index, progress
from tfnmf.corpus.jobs.decompose import Decompose
from tfnmf.inputs import find_inputs, text
from tfnmf.nn import FactorDataset
from tfnmf.packed import PackedList, sort_packed

ONE = LocalRunner(device="cpu", workers=1)


def many(folder, count):
    """So many paths, which links lead to a hundred clips."""
    clip = write(folder / "clips/0/0.wav", 0.05)
    for number in range(1, 100):
        clip.with_stem(str(number)).hardlink_to(clip)
    for number in range(1, -(-count // 100)):
        (folder / f"clips/{number}").symlink_to("0")
    return [f"clips/{n // 100}/{n % 100}.wav" for n in range(count)]


@pytest.fixture
def opened(monkeypatch):
    """The recordings that are opened."""
    paths, of_path = [], Data._of_path

    def watched(path, name):
        paths.extend([path] * path.endswith(".wav"))
        return of_path(path, name)

    monkeypatch.setattr(Data, "_of_path", watched)
    return paths


def test_the_first_file_is_written_before_most_headers_are_read(tmp_path, out, opened, monkeypatch):
    rows, write_file = put(tmp_path / "a.txt", many(tmp_path, 5000)), Decompose.write

    def once(job, work):
        write_file(job, work)
        raise KeyboardInterrupt

    monkeypatch.setattr(Decompose, "write", once)
    with pytest.raises(KeyboardInterrupt):
        run(rows, out, runner=ONE)
    assert len(written(out)) == len(table(out / "index.csv")) == 1
    assert len(set(opened)) <= 512


def test_a_shard_opens_only_its_own_files_and_a_resumed_one_none(tmp_path, out, opened):
    names = many(tmp_path, 5000)
    rows = put(tmp_path / "a.txt", names)
    own = [str(tmp_path / name) for name in names if zlib.crc32(name.encode()) % 500 == 7]
    assert [row.path for row in run(rows, out, shard=(7, 500), runner=ONE).rows] == own
    assert set(opened) == set(own)
    opened.clear()
    again = run(rows, out, shard=(7, 500), runner=ONE)
    assert (again.skipped, opened) == (len(own), [])
    assert all(row.fit_seconds for row in again.rows)


def test_every_window_is_worked_through(tmp_path, out, monkeypatch, capsys):
    """With files that are missing, or so long that they are fitted alone."""
    for name, value in {"_MEASURED_WHOLE": 4, "_FIRST_WINDOW": 2}.items():
        monkeypatch.setattr(driver, name, value)
    monkeypatch.setattr(driver, "window_size", lambda on_gpu: 3)
    monkeypatch.setattr(driver, "in_blocks", lambda items: packed.in_blocks(items, 2))
    monkeypatch.setattr(driver, "_MOST_SHARED_BYTES", {False: 60_000})
    monkeypatch.setattr(progress, "_LINE_EVERY_SECONDS", 0)
    lengths = random.Random(0).choices([0.05, 0.06, 0.5, None], k=30)
    paths = [tmp_path / f"{29 - number}.wav" for number in range(30)]
    for path, seconds in zip(paths, lengths, strict=True):
        seconds and write(path, seconds)
    summary = run(put(tmp_path / "a.txt", list(map(str, paths))), out, runner=ONE, progress=True)
    assert [(Path(x.path), x.seconds) for x in summary.rows] == list(
        zip(paths, lengths, strict=True)
    )
    assert len(written(out)) == (count := 30 - lengths.count(None))
    assert [row["path"] for row in table(out / "index.csv")] == sorted(map(str, paths))
    printed = capsys.readouterr().err
    assert "(about " in printed
    assert printed.splitlines()[-1].startswith(f"100%  {count}/{count} files")


@pytest.mark.filterwarnings("ignore:.*rows repeat a recording")
@pytest.mark.parametrize("suffix", ["txt", "csv", "tsv", "jsonl"])
def test_a_long_list_gives_what_a_short_one_gives(tmp_path, monkeypatch, suffix):
    """The last rows change the names of the first, and repeat them."""
    for folder in "ab":
        names = many(tmp_path / folder, 300)
    write(tmp_path / "a/é.wav", 0.05)
    odd = ["./clips/0/1.wav", "clips\\1\\2.wav", "e\u0301.wav", "gone.wav", "/1.wav", "clips/2"]
    lists = []
    for folder, paths in (("a", [*names[:200], *odd]), ("b", names[150:])):
        mark = "\t" if suffix == "tsv" else ","
        lines = {"txt": paths, "jsonl": [{"path": x, "text": x} for x in paths]}.get(
            suffix, [f"path{mark}text", *(f"{x}{mark}{x}" for x in paths)]
        )
        lists.append(put(tmp_path / folder / f"list.{suffix}", lines))
    short = list(find_inputs(lists))
    monkeypatch.setattr(text, "_BLOCK_BYTES", 333)
    monkeypatch.setattr(text, "SAMPLE_ROWS", 2)
    long = list(find_inputs(lists))
    assert [(x, x.columns) for x in long] == [(x, x.columns) for x in short]
    assert [x.name for x in short[149:151]] == ["clips/1/49.wav", "a/clips/1/50.wav"]
    assert len({x.name for x in short}) == len(short) == 200 + 3 + 100 + 150


def test_rows_and_the_index_take_little_memory(tmp_path, out, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 2**14)
    monkeypatch.setattr(text, "SAMPLE_ROWS", 100)
    monkeypatch.setattr(packed, "_SORTED_AT_ONCE", 2000)
    names = many(tmp_path, 10_000)
    rows = put(tmp_path / "a.csv", ["path,text", *(f"{x},the words of {x}" for x in names)])
    (out / ".tfnmf").mkdir(parents=True)
    for block in packed.in_blocks(names):
        index.append_rows(out, "run", [Row(x, "ok", factors=x, columns={"n": 1}) for x in block])
    keys = set(names)
    for work in (lambda: find_inputs(rows), lambda: index.write_index(out, keys, alone=True)):
        tracemalloc.start()
        found = work()
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert len(found) == 10_000
        assert (held < 150 * 10_000, peak < 600 * 10_000) == (True, True)  # A dict takes 700.
    assert len(json.loads((out / ".tfnmf/index.json").read_text())["rows"]) == 10_000
    assert FactorDataset(out).paths == sorted(names)


def test_packed_values_come_back_and_sort_stably(monkeypatch):
    monkeypatch.setattr(packed, "_SORTED_AT_ONCE", 300)
    values = [(random.Random(n).randrange(9), -n) for n in range(1000)]
    stored = PackedList(values)
    assert (list(stored), stored[::-7], stored[-1]) == (values, values[::-7], values[-1])
    assert list(sort_packed(values, lambda x: x[0])) == sorted(values, key=lambda x: x[0])


def test_a_long_search_says_what_it_does(music, out, monkeypatch):
    monkeypatch.setattr(progress, "_SILENT_SECONDS", 0)
    said, spoke, found = [], threading.Event(), Decompose.found
    monkeypatch.setattr(progress.Progress, "say", lambda _, x: said.append(x) or spoke.set())
    monkeypatch.setattr(Decompose, "found", lambda *x: spoke.wait(60) and found(*x))
    run(music, out, progress=True)
    assert said[0].startswith("Finding the inputs (")
