"""evaluate as a job: from Python, in shards and workers, and for a score."""

import pytest
import soundfile
import torch

from tests.corpus.helpers import table
from tests.separation.helpers import RATE, duet
from tfnmf import NMF, InputError
from tfnmf.corpus import LocalRunner, evaluate
from tfnmf.separation import Separator

QUICK = {"model": NMF(6), "n_iter": 10, "measures": ["si_sdr"]}


@pytest.fixture
def tracks(tmp_path):
    for number in range(4):
        (folder := tmp_path / "set" / str(number)).mkdir(parents=True)
        for name, audio in zip(("cello", "flute"), duet(), strict=True):
            soundfile.write(folder / f"{name}.wav", audio[number * 999 :][:RATE], RATE, "FLOAT")
    return tmp_path / "set"


def gains(folder):
    rows = table(folder / "scores.csv")
    return {(x["track"], x["grouping"], x["source"]): float(x["si_sdr_improvement"]) for x in rows}


def test_shards_and_workers_give_one_runs_tables(tracks, tmp_path):
    evaluate(tracks, tmp_path / "one", **QUICK)
    evaluate(tracks, tmp_path / "two", **QUICK, runner=LocalRunner(workers=2))
    shards = [evaluate(tracks, tmp_path / "shards", **QUICK, shard=(n, 3)) for n in range(3)]
    assert max(len(shard.rows) for shard in shards) < 4
    assert len(expected := gains(tmp_path / "one")) == 16
    assert gains(tmp_path / "two") == pytest.approx(expected, abs=0.05)
    assert gains(tmp_path / "shards") == expected


def test_an_excerpt_scores_as_files_that_were_cut_to_it(tracks, tmp_path):
    for path in (tracks / "0").iterdir():
        (tmp_path / "cut/0").mkdir(parents=True, exist_ok=True)
        excerpt = soundfile.read(path)[0][RATE // 4 : 3 * RATE // 4]
        soundfile.write(tmp_path / "cut/0" / path.name, excerpt, RATE, "FLOAT")
    evaluate(tmp_path / "cut/0", tmp_path / "expected", **QUICK)
    evaluate(tracks / "0", tmp_path / "found", **QUICK, start=0.25, duration=0.5)
    assert gains(tmp_path / "found") == gains(tmp_path / "expected")
    with pytest.raises(InputError, match=r"start was 0\.25"):
        evaluate(tracks / "0", tmp_path / "found", **QUICK, start=0.3, duration=0.5)


def test_the_callers_autocast_changes_no_score(tmp_path):
    asked = {"stems": Separator("lead"), "measures": ["si_sdr"]}
    (track := tmp_path / "stereo").mkdir()
    for name, audio, pan in zip(("cello", "lead"), duet(), ([1, 0.3], [0.3, 1]), strict=True):
        soundfile.write(track / f"{name}.wav", audio[:RATE, None] * torch.tensor(pan), RATE)
    evaluate(track, tmp_path / "plain", **asked)
    with torch.autocast("cpu", torch.bfloat16):
        evaluate(track, tmp_path / "cast", **asked)
    assert gains(tmp_path / "cast") == gains(tmp_path / "plain")


def test_only_a_changed_track_is_done_again(tracks, out):
    evaluate(tracks, out, **QUICK)
    (tracks / "1/flute.wav").write_bytes((tracks / "3/flute.wav").read_bytes())
    assert evaluate(tracks, out, **QUICK).skipped == 3
    with pytest.raises(InputError, match=r"model\.rank was 6, now 7"):
        evaluate(tracks, out, **QUICK | {"model": NMF(7)})


def test_an_empty_stem_counts_as_no_gain_and_is_named(tracks, out):
    (row,) = evaluate(tracks / "0", out, **QUICK | {"model": NMF(1)}, grouping="oracle").rows
    assert "left nothing for" in row.warning
    assert list(gains(out).values()) == pytest.approx([0, 0], abs=0.01)
    assert "(empty)" in [row["stem"] for row in table(out / "scores.csv")]


def test_each_track_brings_its_own_score(tracks, out):
    (tracks / "0/score.csv").write_text("pitch,start,end,source\n48,0,1,cello\n76,0,1,flute\n")
    (tracks / "1/labels.csv").write_text("pitch,start,end\n48,0,1\n")
    summary = evaluate(tracks, out, score=True, n_iter=10, measures=["si_sdr"])
    missing = "it has no score named score.*"
    hinted = f"{missing}; score=NAME chooses among its files: labels.csv"
    assert sorted(row.error for row in summary.failed) == [missing, missing, hinted]
    rows = [row for row in table(out / "scores.csv") if row["grouping"] == "score"]
    assert [(row["source"], row["stem"]) for row in rows] == [("cello",) * 2, ("flute",) * 2]
