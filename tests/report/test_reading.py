"""Whether a page's labels, orders, scales and words say what is true of the fit."""

import html
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import tfnmf
from tests.recordings import RATE
from tests.report.conftest import LINEAR, LOG, draw, fitted, two_tones
from tests.report.test_components import STFT, TIME, planted, tone
from tfnmf.audio import save_audio, save_stems, stream_stems
from tfnmf.cli import main
from tfnmf.report import page, write_index, write_report
from tfnmf.report.display_grid import DisplayGrid
from tfnmf.report.facts import facts_of
from tfnmf.report.model_charts.base import ModelCharts


def given(model, frames, stft=LINEAR, **factors):
    return model.fit(torch.ones(stft.bins, frames), n_iter=0, fixed=factors, stft=stft)


@pytest.mark.parametrize("stiffness", [1e-4, 3e-4])
def test_a_stiff_string_is_named_as_a_note(stiffness):
    weights = {1: 0.4, 2: 0.6, 5: 1, 7: 0.5, 11: 0.2, 12: 0.6, 13: 0.3, 14: 0.2, 15: 0.3}
    partials = (tone(164.8 * n * np.sqrt(1 + stiffness * n**2), [w]) for n, w in weights.items())
    assert draw(planted([sum(partials)], [1.0])).components[0].name == "E3"


def test_low_to_high_is_the_order_of_the_labels():
    hertz = np.fft.rfftfreq(len(TIME), 1 / RATE)
    noise = np.fft.rfft(np.random.default_rng(0).standard_normal(len(TIME)))
    bands = [(40, 3000), (500, 800), (900, 1200)]  # The widest has the highest centroid.
    sounds = [np.fft.irfft(noise * (low < hertz) * (hertz < high)) * 20 for low, high in bands]
    rows = draw(planted([tone(220), *sounds, tone(1760, [1])], [1.0] * 5)).components
    assert [row.members[0] for row in sorted(rows, key=lambda row: row.frequency)] == [*range(5)]


def test_the_entry_is_the_first_onset_however_soft():
    gains = torch.zeros(3, 200)
    gains[0, 10:20], gains[0, 100:] = 0.2, 1  # a soft note, long before the loud ones
    gains[1, 2], gains[1, 50:60] = 0.2, 1  # a blip, as from another note's attack
    gains[2, 70], gains[2, 150:] = 0.5, 1  # one short hit
    fit = given(tfnmf.NMF(3), 200, templates=torch.eye(257, 3), activations=gains)
    onsets = {row.members[0]: row.onset * RATE / LINEAR.hop for row in draw(fit).components}
    assert onsets == pytest.approx({0: 10, 1: 50, 2: 70})


def test_each_activation_gives_its_scale(tmp_path):
    gains = torch.tensor([[1, 0], [0, 0.1]])
    fit = given(tfnmf.NMF(2), 2, templates=torch.eye(257, 2), activations=gains)
    write_report(tmp_path / "a.html", fit)
    assert re.findall(r"peak (\S+) dB", (tmp_path / "a.html").read_text("utf-8")) == ["0", "−20"]


def test_the_filter_is_bright_at_its_resonance_and_dark_in_silence():
    hertz = torch.tensor([1000.0] * 30 + [3000] * 10)  # A long stay must not dim its own band.
    first = -2 * 0.97 * torch.cos(2 * torch.pi * hertz / RATE)
    ar = torch.stack([torch.ones(40), first, torch.full((40,), 0.97**2)], -1)[None]
    gains = torch.ones(1, 40).index_fill(1, torch.tensor([5]), 1e-9)
    templates = torch.ones(257, 1).index_fill(0, torch.arange(160, 257), 1e-9)  # none past 5 kHz
    stft = replace(LINEAR, power=2)
    fit = given(tfnmf.ARMANMF(1, 2), 40, stft, ar=ar, activations=gains, templates=templates)
    chart = draw(fit).components[0].timelines[0]
    rows = chart.y.edges(len(chart.image))[1:]
    assert rows[chart.image[:, [0, 39]].argmax(0)] == pytest.approx([1000, 3000], rel=0.05)
    assert chart.image[:, 5].max() < chart.shades.low
    assert chart.image[-1].max() < -40
    assert chart.curves[0].label == "resonance"


def test_each_state_has_a_lane_in_decibels_with_its_number():
    templates = torch.full((257, 1, 2), 10 ** (-30 / 20))
    templates[50, 0, 0] = templates[90, 0, 1] = 1
    (chart,) = draw(given(tfnmf.MarkovNMF(1, 2), 4, templates=templates)).components[0].spectra
    ticks = chart.y.ticks(4)
    assert (chart.y.unit, [text for _, text in ticks]) == ("dB", ["0", "−30"] * 2)
    for state, curve in enumerate(chart.curves):
        assert curve.label == f"state {state}"
        heights = [height for height, _ in ticks[2 * state : 2 * state + 2]]
        assert [curve.y.max(), curve.y.min()] == pytest.approx(heights)
        assert curve.lane[0] < curve.y.min() < curve.y.max() < curve.lane[1]


@pytest.mark.parametrize("name", ["source_filter", "shifted_source_filter"])
def test_a_filter_is_no_note_and_has_an_axis_in_hertz(name, tmp_path):
    contents = draw(fitted(tmp_path, name)[0])
    for row in contents.components:
        assert re.fullmatch(rf"filter {row.members[0]}, [\d,–]+ Hz", row.name)
        assert row.spectra[0].x.unit == "Hz"
    assert contents.details[-1].x.unit == "Hz"


def test_the_pitch_axis_fits_the_melody_and_keeps_a_far_note():
    hertz = np.repeat([440.0, 494, 65, 523, 1760, 440, 220], [150, 150, 2, 150, 1, 150, 12])
    fit = given(tfnmf.NMF(1), len(hertz))
    (chart,), _ = ModelCharts(fit, DisplayGrid(fit), ["#000000"]).pitch_track("Melody", hertz)
    assert (chart.y.low, chart.y.high) == pytest.approx((196, 587), rel=0.01)
    assert chart.caption == "3 stray points off the axis"
    assert np.isnan(chart.curves[0].y).sum() == 3


def test_shares_on_a_logarithmic_axis_are_those_of_the_audio(tmp_path):
    audio = two_tones()
    save_audio(tmp_path / "a.wav", audio, RATE)
    fit = tfnmf.NMF(2).fit(LOG(audio), n_iter=20, stft=LOG)
    stems = {f"component_{n}": tmp_path / f"{n}.wav" for n in range(2)}
    save_stems(list(stems.values()), stream_stems(audio, fit.components, fit.frames, LOG), RATE)
    assert draw(fit).components[0].share != pytest.approx(0.8, abs=0.03)  # the model's own
    for heard in ({"recording": tmp_path / "a.wav"}, {"stems": stems, "groups": [[0], [1]]}):
        shares = [row.share for row in draw(fit, **heard).components]
        assert shares == pytest.approx([0.8, 0.2], abs=0.01)


@pytest.mark.parametrize(
    ("limit", "first", "ending"),
    [
        (200, 100.0, "converged after 3 iterations of at most 200: .* only 1% "),
        (3, 100.0, "at its limit of 3 iterations"),
        (6, 200.0, "after the 3 iterations that this route gives it"),
    ],
)
def test_the_fit_names_its_model_its_cost_and_its_end(limit, first, ending):
    fit = tfnmf.NMF(1, beta=0).fit(torch.rand(STFT.bins, 3) + 1, n_iter=3, tol=0)
    counts = {"warmup": torch.tensor(60), "rejected": torch.tensor(1)}
    fit = replace(fit, history=torch.tensor([first, 99]))
    facts = facts_of(replace(fit, info={"fit": {"n_iter": limit}}, **counts))
    assert facts["fitted"] == "non-negative matrix factorization (NMF)"
    assert facts["cost"].endswith("(Itakura–Saito divergence)")
    assert re.fullmatch(rf"{ending}.*warm-up of 60 steps.*undid 1 step .*", facts["stopped"])


def test_a_long_list_keeps_its_failures_and_counts_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_LISTED", 3)
    rows = ({"name": f"n{n}", "status": "failed" if n == 1500 else "ok"} for n in range(2000))
    write_index(tmp_path / "a.html", rows)
    text = (tmp_path / "a.html").read_text("utf-8")
    assert re.findall(r"<td>(n\d+)", text) == ["n1500", "n0", "n1"]
    assert "<b>1,999</b> ok" in text
    assert 'href="index.csv"' in text


def test_a_page_in_a_folder_links_back_and_its_command_runs_in_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.wav", "sub/b.wav"):
        save_audio(Path("music", name), tone(220) / 4, RATE)
    assert main(["separate", "music", "output=out", "model.rank=2", "runner.workers=1"]) == 0
    text, before = Path("out/sub/b.wav/report.html").read_text("utf-8"), {*Path().rglob("*.wav")}
    assert '<a href="../../report.html">' in text
    Path("out/sub/b.wav.safetensors").unlink()
    monkeypatch.chdir("music")
    assert main(shlex.split(html.unescape(re.search("<pre>(.*)</pre>", text)[1]))[1:]) == 0
    monkeypatch.chdir(tmp_path)
    assert {*Path().rglob("*.wav")} == before
    assert Path("out/sub/b.wav.safetensors").exists()
