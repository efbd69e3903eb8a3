"""tfnmf evaluate and tfnmf mix."""

import re
from pathlib import Path
from statistics import fmean

import numpy as np
import pytest
import soundfile

from tests.corpus.helpers import table
from tests.recordings import write_recordings
from tests.separation.helpers import RATE, drums, duet, tune
from tfnmf import load_audio
from tfnmf.separation import Track, si_sdr

QUICK = ["model.rank=8", "fit.n_iter=20", "evaluate.measures=[si_sdr]"]
CELLO, FLUTE, DRUMS = *duet(), drums()


def track(folder, rate=RATE, **stems):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, audio in stems.items():
        soundfile.write(f"{folder}/{name}.wav", np.asarray(audio), rate, "FLOAT")


def scores(column, output="out"):
    rows = table(f"{output}/scores.csv")
    return {(x["track"], x["grouping"], x["source"]): float(x[column]) for x in rows}


def test_every_measure_for_each_source_and_on_average(tfnmf):
    track("set/test/=é, [1]", cello=CELLO, flute=FLUTE, Mixture=CELLO + FLUTE)
    track("set/train/no mixture", cello=CELLO, flute=FLUTE)
    printed = tfnmf("evaluate", "set", "output=out", "fit.n_iter=30").out
    rows, summary = table("out/scores.csv"), table("out/summary.csv")
    assert [(row["grouping"], row["source"]) for row in rows[:4]] == [
        (grouping, source) for grouping in ("blind", "oracle") for source in ("cello", "flute")
    ]
    for column in ("snr", "si_sdr", "si_sdr_improvement", "sdr", "sir", "sar"):
        values = [float(row[column]) for row in rows]
        assert values[:4] == pytest.approx(values[4:], abs=0.01)
        assert min(values[2:4]) > 8
        means = [values[0], values[1], fmean(values[:2]), values[2], values[3], fmean(values[2:4])]
        assert [float(row[column]) for row in summary] == pytest.approx(means, abs=0.01)
    assert re.search(r"^oracle +\(all\)( +\d+\.\d\d){6}$", printed, re.M)
    assert "oracle: grouped by looking at the true stems" in printed


def test_the_blind_score_is_that_of_the_stems_that_separate_writes(tfnmf):
    track("set/a", cello=CELLO, flute=FLUTE, mixture=CELLO + FLUTE)
    tfnmf("evaluate", "set", "output=out", *QUICK[1:], "evaluate.grouping=own")
    tfnmf("separate", "set/a/mixture.wav", "output=stems", "sources=2", QUICK[1], "report=false")
    for row, true in zip(table("out/scores.csv"), (CELLO, FLUTE), strict=True):
        stem = load_audio(f"stems/mixture.wav/{row['stem']}.wav")[0][0]
        assert float(row["si_sdr"]) == pytest.approx(float(si_sdr(true, stem)), abs=0.05)


def test_a_chosen_channel_scores_as_if_it_were_the_only_one(tfnmf):
    cello, flute = CELLO[:8000], FLUTE[:8000]
    track("mono", cello=cello, flute=flute)
    track("stereo", cello=np.stack([DRUMS[:8000], cello], 1), flute=np.stack([cello, flute], 1))
    tfnmf("evaluate", "mono", "output=one", *QUICK)
    tfnmf("evaluate", "stereo", "output=out", "channels=[1]", *QUICK)
    assert list(scores("si_sdr").values()) == list(scores("si_sdr", "one").values())
    assert "2 channels" in tfnmf("evaluate", "stereo", "output=x", "channels=[2]", status=1).err


def test_bad_tracks_are_named_and_the_others_scored(tfnmf):
    track("set/good", cello=CELLO, flute=FLUTE, vocals=0 * FLUTE)
    track("set/incomplete", cello=CELLO, flute=FLUTE, mixture=CELLO + FLUTE + DRUMS)
    track("set/silent", cello=CELLO, flute=0 * FLUTE)
    track("set/short", cello=CELLO, flute=FLUTE[1:])
    track("set/stereo", cello=CELLO, flute=np.stack([FLUTE, FLUTE], 1))
    track("set/alone", cello=CELLO, mixture=CELLO)
    for name in ("rate", "damaged"):
        track(f"set/{name}", cello=CELLO)
    track("set/rate", 8000, flute=FLUTE)
    Path("set/damaged/flute.wav").write_text("not audio")
    printed = tfnmf("evaluate", "set", "output=out", *QUICK, status=1)
    told = {row["track"]: row["error"] or row["warning"] for row in table("out/tracks.csv")}
    for name, message in {
        "good": "vocals.wav is silent and not scored",
        "incomplete": "do not sum to the mixture",
        "silent": "flute.wav is silent, which leaves nothing",
        "short": "flute.wav has 95999 samples but cello.wav has 96000",
        "stereo": "flute.wav has 2 channels",
        "rate": "flute.wav has 8000 Hz",
        "alone": "two stems or more",
        "damaged": "flute.wav: ",
    }.items():
        assert message in told[name]
        assert f"{name}: {told[name]}" in printed.err
    assert {name for name, _, _ in scores("si_sdr")} == {"good", "incomplete"}


def test_a_track_too_short_for_bss_eval_leaves_those_cells_empty(tfnmf):
    track("blip", cello=CELLO[:500], flute=FLUTE[:500])
    tfnmf("evaluate", "blip", "output=out", *QUICK[:2])
    assert {(row["sdr"], bool(row["si_sdr"])) for row in table("out/scores.csv")} == {("", True)}


@pytest.mark.parametrize(
    ("words", "components"),
    [
        ([], "32"),
        (["model.rank=8"], "8"),
        (["model=markov"], "16"),
        (["model=markov", "model.rank=3"], "3"),
        (["experiment=markov_table"], "3"),
    ],
)
def test_a_rank_that_nobody_chose_suits_the_stems(tfnmf, words, components):
    track("a", cello=CELLO[:4000], flute=FLUTE[:4000])
    tfnmf("evaluate", "a", "output=out", "fit.n_iter=1", QUICK[2], *words)
    assert table("out/tracks.csv")[0]["components"] == components


def test_harmonic_and_percussive_pool_the_stems(tfnmf):
    track("set/a", cello=CELLO, flute=FLUTE, Drums=DRUMS)
    tfnmf("evaluate", "set", "output=out", "sources=harmonic_percussive", *QUICK[1:])
    gains = scores("si_sdr_improvement")
    assert min(gains["a", "blind", "harmonic"], gains["a", "blind", "percussive"]) > 4


def test_dictionaries_are_matched_by_name(tfnmf):
    track("set/a", cello=CELLO, flute=FLUTE)
    for name in ("flute", "cello"):
        track("lessons", **{name: tune(name, 9, 3)[0]})
        tfnmf("learn", f"lessons/{name}.wav", f"output={name}.safetensors", "model.rank=6")
    both = ["dictionary.flute=flute.safetensors", "dictionary.cello=cello.safetensors"]
    tfnmf("evaluate", "set", "output=out", *both, *QUICK[1:])
    assert scores("si_sdr")["a", "dictionary", "cello"] > 10
    tfnmf("evaluate", "set", "output=one", both[0], "free=4", *QUICK[1:])
    assert scores("si_sdr", "one")["a", "dictionary", "rest"] > 5
    wrong = [both[0], "dictionary.viola=cello.safetensors"]
    assert "named cello" in tfnmf("evaluate", "set", "output=x", *wrong, status=1).err


def test_scores_of_other_settings_are_not_replaced(tfnmf):
    track("set/a", cello=CELLO, flute=FLUTE)
    for _ in range(2):
        tfnmf("evaluate", "set", "output=set/out", *QUICK)
    before = scores("si_sdr", "set/out")
    other = ["evaluate", "set", "output=set/out", *QUICK, "fit.seed=1"]
    assert "overwrite=true" in tfnmf(*other, status=2).err
    assert scores("si_sdr", "set/out") == before
    tfnmf(*other, "overwrite=true")
    assert scores("si_sdr", "set/out") != before


def test_a_users_own_table_is_not_replaced(tfnmf):
    Path("summary.csv").write_text("my,notes")
    assert "overwrite=true" in tfnmf("evaluate", "music", "output=.", status=2).err
    assert Path("summary.csv").read_text() == "my,notes"


def test_an_interrupted_run_loses_no_scores(tfnmf, monkeypatch):
    for name in "ab":
        track(f"set/{name}", cello=CELLO[:RATE], flute=FLUTE[:RATE])
    tfnmf("evaluate", "set", "output=whole", *QUICK)
    whole, load = scores("si_sdr", "whole"), Track.load

    def stop_at_b(folder, **span):
        if folder.name == "b":
            raise KeyboardInterrupt
        return load(folder, **span)

    monkeypatch.setattr(Track, "load", stop_at_b)
    stopped = tfnmf("evaluate", "set", "output=out", *QUICK, status=130)
    assert "continues from there" in stopped.err
    assert scores("si_sdr") == {key: score for key, score in whole.items() if key[0] == "a"}
    loaded = []
    monkeypatch.setattr(Track, "load", lambda x, **span: loaded.append(x.name) or load(x, **span))
    tfnmf("evaluate", "set", "output=out", *QUICK)
    assert loaded == ["b"]
    assert scores("si_sdr") == whole


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent"], "does not exist"),
        (["song.wav"], "a folder for each track"),
        (["music", "evaluate.grouping=best"], "oracle"),
        (["music", "evaluate.measures=[sdr]"], "si_sdr"),
        (["music", "evaluate.measures=[]"], "empty"),
        (["music", "stft.n_fft=256", "stft.hop=256"], "hop"),
        (["music", "exponent=0"], "exponent"),
        (["music", "sources=3", "model.rank=2"], "raise its rank"),
    ],
)
def test_a_wrong_call_writes_nothing(tfnmf, words, message):
    assert message in tfnmf("evaluate", *words, "output=out", status=2).err
    assert not Path("out").exists()


def test_a_mixed_set_is_swept_and_ranked(tfnmf, tmp_path):
    write_recordings(tmp_path / "sounds")
    mix = ["mix", "sounds", "output=set", "mix.tracks=2", "mix.seconds=1", "mix.sample_rate=8000"]
    tfnmf(*mix, "mix.instruments=[cello,flute]")
    assert sorted(p.stem for p in Path("set/001").iterdir()) == ["cello", "flute", "mixture"]
    assert "in use" in tfnmf(*mix, status=2).err

    grid = ["-m", "model=nmf,markov", "divergence=kl,is"]
    printed = tfnmf("evaluate", "set", *grid, "output=out", *QUICK[1:]).out
    rows = table("out/sweep.csv")
    assert [row["model"] + row["divergence"] for row in rows] == [
        "nmfkl",
        "nmfis",
        "markovkl",
        "markovis",
    ]
    for row in rows:
        gains = scores("si_sdr_improvement", f"out/{row['folder']}")
        blind = fmean(gain for key, gain in gains.items() if key[1] == "blind")
        assert float(row["blind_si_sdr_improvement"]) == pytest.approx(blind, abs=0.01)
    best = max(rows, key=lambda row: float(row["blind_si_sdr_improvement"]))
    assert re.search(rf"^1\. +{best['model']} +{best['divergence']} ", printed, re.M)
    assert Path("out/sweep.png").stat().st_size > 1000
