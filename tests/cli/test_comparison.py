"""What a sweep makes of its jobs' scores: repeats, intervals, ties and the figure."""

import re
from statistics import fmean

import numpy as np
import pytest
from scipy import stats

from tests.cli.test_evaluate import CELLO, FLUTE, track
from tests.corpus.helpers import table
from tfnmf.cli.call import Outcome
from tfnmf.cli.sweeps.comparison import rankings
from tfnmf.cli.sweeps.figure import draw_sweep
from tfnmf.cli.sweeps.ranking import ranking_text
from tfnmf.cli.sweeps.results import JobResult

TRACKS = np.array([-10.0, 0, 5, 20])  # Tracks differ far more than the settings do.


def job(gains, **values):
    rows = [
        {"track": str(n), "grouping": "blind", "source": "a", "sdr": x}
        for n, x in enumerate(TRACKS + gains)
    ]
    scores = {"blind_sdr": fmean(TRACKS + gains), "parameters": 1, "seconds": 1}
    overrides = {key.replace("__", "."): str(value) for key, value in values.items()}
    return JobResult(str(values), overrides, Outcome(0, scores, "blind_sdr", rows=rows))


def test_only_what_the_tracks_cannot_tell_from_the_best_is_marked():
    jobs = [job(-1, model="worse"), job(0, model="best"), job([-3, 2, -3, 1], model="unsure")]
    lines = ranking_text(rankings(jobs)).splitlines()[3:6]
    assert [(line.split()[1], " = " in line) for line in lines] == [
        ("best", False),
        ("unsure", True),
        ("worse", False),
    ]


def test_the_figure_has_words_units_bars_and_curves_that_need_no_colour():
    jobs = [
        job(window / 64 + seed, stft__window_ms=window, model=model, fit__seed=seed)
        for window in (32, 64, 128)
        for model in "ab"
        for seed in range(4)
    ]
    (ranked,) = rankings(jobs)
    axes, differences = draw_sweep([ranked]).axes
    assert axes.get_xlabel() == "Window length (ms)"
    assert axes.get_ylabel() == "SDR, blind grouping (dB)"
    (first, _, (bars,)), (second, _, _) = axes.containers
    assert first.get_marker() != second.get_marker()
    assert first.get_linestyle() != second.get_linestyle()
    assert bars.get_segments()[-1][:, 1] == pytest.approx(ranked[0].interval)
    assert differences.containers[0][0].get_ydata() == pytest.approx([-1.5, -1, 0])


def test_seeds_are_repeats_and_any_measure_can_rank(tfnmf):
    for n in range(3):
        span = slice(16000 * n, 16000 * n + 8000)
        track(f"set/{n}", cello=CELLO[span], flute=FLUTE[span])
    words = ["evaluate", "set", "output=out", "-m", "model.rank=3,6", "fit.seed=0,1"]
    words += ["fit.n_iter=5", "fit.start=random", "evaluate.measures=[snr,si_sdr]"]
    for asked, grouping, measure in [
        ([], "blind", "si_sdr_improvement"),
        (["rank_by=oracle_snr"], "oracle", "snr"),
    ]:
        printed, name = tfnmf(*words, *asked).out, f"{grouping}_{measure}"
        assert printed.count("by an earlier run") == 4 * len(asked)
        assert len(re.findall(r"^\d\. ", printed, re.M)) == 2
        scores, jobs = table("out/all_scores.csv"), table("out/sweep.csv")
        assert len(scores) == 4 * 3 * 2 * 2  # jobs, tracks, groupings, sources
        means = []
        for place, row in enumerate(table("out/comparison.csv"), 1):
            own = [x for x in jobs if x["model.rank"] == row["model.rank"]]
            assert {x["place"] for x in own} == {str(place)}
            assert float(row[name]) == pytest.approx(fmean(float(x[name]) for x in own))
            assert (row["tracks"], row["seeds"], "fit.seed" in row) == ("3", "2", False)
            rows = [x for x in scores if x["model.rank"] == row["model.rank"]]
            values = [float(x[measure]) for x in rows if x["grouping"] == grouping]
            means.append(np.reshape(values, (2, 3, 2)).mean((0, 2)))
            low, high = stats.ttest_1samp(means[-1], 0).confidence_interval()
            assert float(row["high"]) - float(row["low"]) == pytest.approx(high - low, rel=0.05)
        low, high = stats.ttest_rel(means[1], means[0]).confidence_interval()
        found = float(row["difference_low"]), float(row["difference_high"])
        assert found == pytest.approx((low, high), abs=0.03 * (high - low))
        assert float(row["difference"]) < 0


def test_an_empty_stem_has_no_sar_and_is_counted(tfnmf):
    track("a", cello=CELLO[:8000], flute=FLUTE[:8000])
    words = ["model.rank=1,8", "evaluate.grouping=oracle", "fit.n_iter=10", "rank_by=sar"]
    printed = tfnmf("evaluate", "a", "output=out", "-m", *words)
    one, eight = table("out/sweep.csv")
    assert (one["oracle_sar"], one["oracle_empty_tracks"], one["place"]) == ("", "1", "")
    assert (eight["oracle_empty_tracks"], eight["place"]) == ("0", "1")
    assert float(eight["oracle_sar"]) < 60
    assert [row["sar"] for row in table("out/model.rank=1/scores.csv")] == ["", ""]
    assert "model.rank=1 has no oracle_sar" in printed.err
    assert table("out/comparison.csv")[0]["low"] == ""
