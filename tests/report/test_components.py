"""How components are sorted into sources, and what they are called."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import tfnmf
from tests.recordings import RATE
from tests.report.conftest import draw, fitted, texts
from tfnmf.audio import AudioFile, save_audio
from tfnmf.cli import main
from tfnmf.report import write_report
from tfnmf.report.components import describe_balance
from tfnmf.report.model_charts.fastmnmf import position_charts
from tfnmf.report.previews import is_sum

STFT = tfnmf.STFT(2048, 512, power=1, sample_rate=RATE)
TIME = np.arange(RATE // 2) / RATE


def tone(hertz, weights=(1, 0.7, 0.5, 0.3)):
    return sum(w * np.sin(2 * np.pi * n * hertz * TIME) for n, w in enumerate(weights, 1))


def planted(sounds, gains, **info):
    """A fit with a component for each sound, at a steady gain."""
    templates = torch.stack([STFT(sound)[:, 3:-3].mean(1).float() for sound in sounds], 1)
    given = {"templates": templates, "activations": torch.tensor(gains)[:, None].repeat(1, 4)}
    fit = tfnmf.NMF(len(sounds)).fit(torch.ones(STFT.bins, 4), n_iter=0, fixed=given, stft=STFT)
    return replace(fit, info=info)


@pytest.mark.parametrize(
    ("sound", "name"),
    [
        (tone(98), "G2"),
        (tone(98, (0.01, 1, 0.8, 0.6, 0.5)), "G2"),  # hardly any fundamental
        (tone(277.2, (0.5, 1, 0.4)), "C#4"),
        (tone(1760, (1,)), "A6"),
        (
            tone(261.6) + tone(329.6) + tone(392),
            "270–990 Hz",
        ),  # a chord, from C4 to the third partial of E4
        (np.eye(1, len(TIME), 4000)[0], "800–7,200 Hz"),  # a click, which is flat up to 8 kHz
    ],
)
def test_a_component_is_named_by_its_sound(sound, name):
    (row,) = draw(planted([sound], [1.0])).components
    assert (row.name, row.subtitle) == (name, "component 0")


@pytest.mark.parametrize("labels", [None, ["bassoon G2"] * 2 + ["flute A4", "bassoon C3"]])
def test_sources_hold_their_notes_and_count_the_silent(labels):
    """Without labels, as the first release stored its factors, the notes are recognised."""
    stored = {"stems": ["flute.wav", "bassoon.wav"], "groups": [[2], [0, 1, 3]], "labels": labels}
    fit = planted([tone(98), tone(98), tone(440), tone(131)], [1.0, 1, 2, 1e-4], **stored)
    contents = draw(fit)
    assert contents.components == []
    assert "flute (50%) and bassoon (50%)" in contents.findings[0]
    flute, bassoon = contents.sources
    assert (flute.count, bassoon.count) == ("1 component", "3 components, 1 silent")
    assert [(row.name, row.subtitle) for row in (*flute.parts, *bassoon.parts)] == [
        ("flute A4", "component 2"),
        ("bassoon G2", "components 0 and 1"),
    ]
    assert bassoon.parts[0].frequency == pytest.approx(98, abs=0.01)
    assert flute.colour != bassoon.colour
    for source in contents.sources:
        charts = [*source.parts[0].spectra, *source.parts[0].timelines]
        assert {curve.colour for chart in charts for curve in chart.curves} == {source.colour}


def test_sources_whose_stems_are_gone_get_previews(tmp_path):
    fit, _ = fitted(tmp_path)
    fit.info.update(stems=["both.wav", "none.wav"], groups=[[0, 1], []])
    write_report(tmp_path / "a.html", fit)
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert page.count('class="card source"') == 2
    assert page.count("data:audio/mpeg") == 3


def test_a_sum_is_judged_where_there_is_sound(tmp_path):
    sound = np.concatenate([np.zeros(20 * RATE), tone(440)]) / 4
    for name, gain in {"whole": 1, "half": 0.5, "third": 0.3}.items():
        save_audio(tmp_path / f"{name}.wav", gain * sound, RATE)
    whole, half, third = (AudioFile(tmp_path / f"{n}.wav") for n in ("whole", "half", "third"))
    assert is_sum(whole, [half, half])
    assert not is_sum(whole, [half, third])


def test_places_go_by_arrival_and_else_by_level():
    shares = np.array([[0.2, 0.8], [0.45, 0.55], [0.5, 0.5]])
    delays = np.array([[0, 0], [0, 4e-4], [0, 1e-6]])
    (levels, arrivals), (finding,) = position_charts(shares, delays, "abc", ["#000000"] * 3)
    assert "a is on the right, b is on the left and c is in the centre" in finding
    assert np.diff(levels.curves[0].y) == pytest.approx([6.02], abs=0.01)
    assert arrivals.curves[1].y == pytest.approx([0, 0.4])


def test_a_stem_says_how_it_is_balanced(tmp_path):
    fit, stems = fitted(tmp_path)
    sound = tfnmf.load_audio(stems["component_0"])[0]
    save_audio(tmp_path / "panned.wav", sound * torch.tensor([[0.5], [1]]), RATE)
    contents = draw(fit, stems={"panned": tmp_path / "panned.wav", "mono": stems["component_1"]})
    assert [row.subtitle for row in contents.sources] == ["6 dB louder on the right", ""]
    assert describe_balance(np.array([1.0, 0])) == "only on the left"
    assert describe_balance(np.array([1.0, 3, 1])) == "loudest in channel 2"


def test_the_melody_is_drawn_and_listed_where_it_is_sung():
    stft, time = replace(STFT, n_fft=1024, hop=256), np.arange(RATE) / RATE
    phase = 2 * np.pi * 220 * time + np.sin(2 * np.pi * 5 * time)  # A3, with vibrato
    voice = np.pad(sum(np.sin(n * phase) / n for n in range(1, 9)), (0, RATE))
    fit = tfnmf.LeadNMF(2, 2).fit(stft(voice), n_iter=2, stft=stft)
    contents, table = draw(fit), fit.tracks("melody")
    (chart,) = contents.details
    assert (chart.title, chart.y.unit) == ("Melody", "note")
    for times, hertz in ((chart.curves[0].x, chart.curves[0].y), table.values()):
        found = np.interp([0.5, 1.5], times, hertz)
        assert found == pytest.approx([220, np.nan], rel=0.03, nan_ok=True)
    assert "at A3" in contents.findings[1]


def test_the_page_shows_where_the_sources_are(visit, tmp_path):
    noises = np.random.default_rng(0).standard_normal((2, 2 * RATE))
    bursts = 0.1 * noises * (np.sin(np.arange(2 * RATE) / [[900], [1400]]) > 0)
    mixture = np.array([[1, 0.2], [0.3, 1]]) @ (bursts * [[1], [0.5]])
    save_audio(tmp_path / "a.wav", mixture, RATE)
    words = ["sources=2", "spatial=true", "fit.n_iter=10", "stft.n_fft=256", "runner.workers=1"]
    assert main(["separate", str(tmp_path / "a.wav"), f"output={tmp_path / 'out'}", *words]) == 0
    page = visit(tmp_path / "out/report.html")
    assert "source_1 is on the left and source_2 is on the right" in page.inner_text("header")
    assert {"Level in each channel", "Arrival at each channel"} <= {*texts(page, "figcaption b")}
    assert page.locator("details").count() == 0
