import errno
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch

import tfnmf
from tests.corpus.helpers import RATE, corpus, sound, table, write, written
from tfnmf import NMF, STFT, InputError
from tfnmf.corpus import LocalRunner, decompose, progress, separate
from tfnmf.separation import Separator
from tfnmf.separation.plan import Plan

SMALL = {"model": NMF(2), "stft": STFT(256, 64, power=1), "n_iter": 10, "tol": 0}


def run(inputs, output, **options):
    return decompose(inputs, output, **SMALL | options)


@pytest.fixture
def batches(monkeypatch):
    """The lengths of the items in each call of the fit."""
    seen, fit = [], Plan.fit

    def watched(plan, analysis, stft, **keywords):
        seen.append(keywords.get("lengths", [analysis.V.shape[-1]]))
        return fit(plan, analysis, stft, **keywords)

    monkeypatch.setattr(Plan, "fit", watched)
    return seen


def test_each_file_gets_what_it_would_get_alone(music, out, batches):
    write(music / "deep/stereo.wav", 0.45, rate=11025, channels=2)
    summary = run(music, out)
    assert sorted(map(len, batches)) == [1, 6]
    rows = table(out / "index.csv")
    assert len(rows) == len(summary.rows) == 7
    for row in rows:
        audio, rate = tfnmf.load_audio(row["path"])
        alone = NMF(2).fit(STFT(256, 64)(audio).mean(0).sqrt(), n_iter=10, tol=0)
        stored = tfnmf.load(out / f"{Path(row['path']).relative_to(music)}.safetensors")
        assert stored.stft.sample_rate == rate
        assert float(row["cost"]) == pytest.approx(float(alone.cost), rel=1e-3)
        torch.testing.assert_close(stored.reconstruct(), alone.reconstruct(), rtol=2e-3, atol=1e-3)


def test_bad_files_fail_alone(music, out):
    (music / "text.wav").write_text("hello" * 99)
    soundfile.write(music / "nan.wav", sound() * np.nan, RATE, "FLOAT")
    soundfile.write(music / "huge.wav", sound() * 1e30, RATE, "FLOAT")
    soundfile.write(music / "silent.wav", np.zeros(1), RATE)
    os.truncate(write(music / "cut.wav"), 9000)
    run(music, out)
    rows = {Path(row["path"]).name: row for row in table(out / "index.csv")}
    failed = {name: row["error"] for name, row in rows.items() if row["status"] == "failed"}
    assert failed.keys() == {"text.wav", "nan.wav", "huge.wav"}
    assert "NaN" in failed["nan.wav"]
    assert "cut off" in rows["cut.wav"]["warning"]
    assert len(written(out)) == 8
    for name in failed:
        (music / name).unlink()
    run(music, out)
    assert [row["status"] for row in table(out / "index.csv")] == ["ok"] * 8


def test_a_file_that_the_model_refuses_does_not_take_its_batch_along(tmp_path, out):
    for frames in (19, 20, 21):
        write(tmp_path / f"in/{frames}.wav", (frames - 1) * 64 / RATE)
    summary = run(tmp_path / "in", out, model=tfnmf.MarkovNMF(1, 20, "left_to_right"))
    assert [row.status for row in summary.rows] == ["failed", "ok", "ok"]


def test_a_second_run_does_only_what_is_missing_changed_or_damaged(music, out):
    run(music, out)
    before = written(out)
    (out / "000.wav.safetensors").unlink()
    write(music / "001.wav", 0.42, seed=99)
    os.truncate(out / "002.wav.safetensors", 100)
    os.truncate(cut := out / "003.wav.safetensors", cut.stat().st_size - 1)
    write(music / "new.wav")
    (out / "index.csv").unlink()
    assert run(music, out).skipped == 2
    kept = [name for name, mark in written(out).items() if before.get(name) == mark]
    assert kept == [f"00{n}.wav.safetensors" for n in (4, 5)]
    assert [row["status"] for row in table(out / "index.csv")] == ["ok"] * 7


def test_equal_options_of_another_type_are_the_same_settings(music, out):
    run(music, out)
    assert run(music, out, tol=0.0, n_iter=np.int64(10)).skipped == 6


def test_a_moved_corpus_is_not_done_again(music, out):
    run(music, out)
    moved = music.rename(music.with_name("moved"))
    assert run(moved, out).skipped == 6
    assert {Path(row["path"]).parent for row in table(out / "index.csv")} == {moved}


def test_a_namesake_in_a_later_run_replaces_nothing(tmp_path, out):
    first, second = write(tmp_path / "a/song.wav"), write(tmp_path / "b/song.wav", seed=1)
    run(first, out)
    run(second, out)
    sources = {tfnmf.load(out / row["factors"]).info["source"] for row in table(out / "index.csv")}
    assert sources == {str(first), str(second)}
    assert run(second, out).skipped == 1


def test_other_settings_are_refused_by_name_unless_overwritten(music, out):
    run(music, out)
    before = written(out)
    with pytest.raises(InputError, match=r"model.rank was 2, now 3; fit.seed was 0, now 1"):
        run(music, out, model=NMF(3), seed=1)
    assert written(out) == before
    assert run(music, out, model=NMF(3), overwrite=True).skipped == 0
    assert tfnmf.load(out / "000.wav.safetensors").model.rank == 3


def test_folder_formats(music, out):
    shutil.copytree(Path(__file__).parent / "folder_v1", out / ".tfnmf")
    (out / "kept.wav.safetensors").touch()
    with pytest.raises(InputError, match=r"\(model.rank was 2, now 3\)"):
        run(music, out, model=NMF(3))
    run(music, out)
    assert {"/data/kept.wav", str(music / "000.wav")} < {
        r["path"] for r in table(out / "index.csv")
    }
    (out / ".tfnmf/settings.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match=r"settings\.json has format 2"):
        run(music, out, overwrite=True)


def test_shards_divide_the_files_and_merge_their_indexes(tmp_path, out):
    music = corpus(tmp_path / "music", 12)
    shards = [run(music, out, shard=(index, 3)) for index in range(3)]
    assert all(0 < len(shard.rows) < 12 and not shard.skipped for shard in shards)
    assert sum(len(shard.rows) for shard in shards) == len(table(out / "index.csv")) == 12


def test_out_of_memory_halves_the_batch(music, out, monkeypatch):
    sizes, fit = [], Plan.fit

    def small_device(plan, analysis, stft, **keywords):
        sizes.append(analysis.V.shape[:-2].numel())
        if sizes[-1] > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return fit(plan, analysis, stft, **keywords)

    monkeypatch.setattr(Plan, "fit", small_device)
    assert not run(music, out).failed
    assert sizes[:2] == [6, 3]
    assert len(written(out)) == 6


def test_the_budget_sizes_batches_and_refuses_what_is_past_it(music, out, batches):
    write(corpus(music, 18) / "longer.wav", 4)
    write(music / "too_long.wav", 30)
    (failed,) = run(music, out, runner=LocalRunner(memory="1MB")).failed
    assert failed.path.endswith("too_long.wav")
    assert "runner.memory" in failed.error
    assert [501] in batches
    assert len(batches) >= 3
    assert all(len(lengths) * max(lengths) * 129 * 8 < 1e6 for lengths in batches)


def test_a_full_disk_stops_the_run_and_loses_nothing(music, out, monkeypatch):
    write_bytes = Path.write_bytes

    def nearly_full(path, data):
        if len(written(out)) == 2:
            write_bytes(path, data[:10])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write_bytes(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", nearly_full)
        with pytest.raises(OSError, match="No space left"):
            run(music, out)
    assert not list(out.rglob("*partial"))
    assert run(music, out).skipped == 2


def test_progress_is_plain_lines_off_a_terminal(music, out, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LINE_EVERY_SECONDS", 0)
    run(music, out, progress=True, runner=LocalRunner(device="cpu"))
    first, *_, last = capsys.readouterr().err.splitlines()
    assert first == "Fitting nmf to 6 files (2.7 s) on cpu"
    assert last.startswith("100%  6/6 files, ")
    assert last.endswith(" of audio a second, 0.0 s left")


def test_a_long_corpus_is_paced_in_hours(capsys, monkeypatch):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=iter([0, 0, 20]).__next__))
    shown = progress.Progress(True)
    shown.start(100, 40 * 3600)
    shown.advance(25, 10 * 3600)
    assert capsys.readouterr().err == " 25%  25/100 files, 0.5 h of audio a second, 60.0 s left\n"


@pytest.mark.parametrize("name", ["index.csv", "report.html"])
def test_a_users_own_file_is_not_replaced(music, out, name):
    out.mkdir()
    (out / name).write_text("path,label\n")
    with pytest.raises(InputError, match=f"would replace .*{name}"):
        separate(music, out, **SMALL)
    assert [path.read_text() for path in out.iterdir()] == ["path,label\n"]


def test_a_folder_copied_without_hidden_files_resumes(music, out):
    run(music, out)
    shutil.rmtree(out / ".tfnmf")
    assert run(music, out).skipped == 6


def test_stems_are_replaced_as_a_set(tmp_path, out):
    song = write(tmp_path / "song.wav", channels=2)
    options = SMALL | {"report": False}
    separate(song, out, **options | {"model": NMF(4)})
    assert len(list(out.glob("song.wav/*.wav"))) == 4
    separate(song, out, **options, stems=Separator(sources=2), overwrite=True)
    first, _ = sorted(out.glob("song.wav/*.wav"))
    first.unlink()
    assert separate(song, out, **options, stems=Separator(sources=2)).skipped == 0
    assert first.exists()


@pytest.mark.cuda
def test_the_gpu_agrees_with_the_cpu(music, tmp_path):
    costs = [
        [row.cost for row in run(music, tmp_path / name, runner=LocalRunner(device=name)).rows]
        for name in ("cpu", "cuda")
    ]
    assert costs[1] == pytest.approx(costs[0], rel=1e-2)
