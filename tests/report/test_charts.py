"""What is drawn, against signals whose pictures are known."""

import base64
import io
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from PIL import Image
from torch.utils._python_dispatch import TorchDispatchMode

import tfnmf
from tests.recordings import RATE, note
from tests.report.conftest import CASES, LINEAR, draw, fitted
from tfnmf import InputError
from tfnmf.audio import save_audio
from tfnmf.report import display_grid, html_charts, summaries, write_report
from tfnmf.report.charts import COLOURMAP, Axis

each_model = pytest.mark.parametrize("name", CASES)


@pytest.fixture(autouse=True)
def _close_figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def brightest(chart, time):
    """The frequency of the image's peak at this time."""
    column = chart.image[:, int(chart.x.fraction(time) * chart.image.shape[1])]
    peak = np.flatnonzero(column == column.max())
    return chart.y.edges(len(column))[peak].mean()


def test_two_tones_are_where_they_belong(tmp_path):
    fit, _ = fitted(tmp_path)
    contents = draw(fit, recording=fit.info["source"])
    assert [chart.title for chart in contents.spectrograms] == ["Input", "Model"]
    for chart in contents.spectrograms:
        assert (chart.x.unit, chart.y.unit) == ("s", "Hz")
        found = [brightest(chart, time) for time in (0.5, 1.5)]
        assert found == pytest.approx([3000, 500], rel=0.03)
    expected = [(0.8, 500, 1), (0.2, 3000, 0)]
    for row, (share, hertz, onset) in zip(contents.components, expected, strict=True):
        assert (row.share, row.onset) == pytest.approx((share, onset), abs=0.02)
        template, activation = row.spectra[0].curves[0], row.timelines[0].curves[0]
        assert template.x[template.y.argmax()] == pytest.approx(hertz)
        sounding = activation.x[activation.y > 0.5]
        assert (sounding.min(), sounding.max()) == pytest.approx((onset, onset + 1), abs=0.03)


@pytest.mark.parametrize(("power", "gap"), [(1, 20), (2, 10)])
def test_input_and_model_share_one_scale(power, gap):
    V = torch.rand(257, 1, generator=torch.Generator().manual_seed(0)).expand(-1, 5) * 1e30 + 1e29
    fit = tfnmf.NMF(1).fit(V / 10, stft=replace(LINEAR, power=power))
    heard, model = draw(fit, V).spectrograms
    assert heard.shades == model.shades
    np.testing.assert_allclose(heard.image - model.image, gap, atol=0.01)


def test_the_page_draws_charts_upright(tmp_path):
    fit, _ = fitted(tmp_path)
    contents = draw(fit)
    (chart,) = contents.spectrograms
    image = Image.open(io.BytesIO(base64.b64decode(html_charts.image_url(chart).split(",")[1])))
    shades = np.asarray(image.convert("L"))
    for time, hertz in ((0.5, 3000), (1.5, 500)):
        from_top = shades[:, int(image.width * chart.x.fraction(time))].argmax() / image.height
        assert 1 - from_top == pytest.approx(chart.y.fraction(hertz), abs=0.01)

    chart = contents.components[0].spectra[0]
    path = html_charts.svg_path(chart.curves[0], chart)
    points = np.array(path[1:].partition("V")[0].split(), float).reshape(-1, 2) / html_charts.GRID
    top = points[points[:, 1].argmin()]
    assert top == pytest.approx([chart.x.fraction(500), 1 - chart.y.fraction(0)], abs=1e-3)


def test_the_pitch_track_follows_the_notes():
    stft = tfnmf.STFT(1024, 256, power=1, sample_rate=RATE, bins_per_octave=36)
    V = stft(np.concatenate([note("piano", 57, 0.5), np.zeros(RATE // 2), note("piano", 64, 0.5)]))
    fit = tfnmf.ShiftedNMF(harmonic=True).fit(V, n_iter=20, stft=stft)
    (track,) = draw(fit).details[0].curves
    at = np.interp([0.25, 0.75, 1.25], track.x, track.y)
    assert at == pytest.approx([220, np.nan, 329.6], rel=0.03, nan_ok=True)


def test_a_shifted_template_hides_the_top_that_no_shift_reaches():
    gains = torch.zeros(1, 8, 4)
    gains[0, 5] = 1
    given = {"templates": torch.ones(20, 1), "activations": gains}
    fit = tfnmf.ShiftedNMF(1, 8).fit(torch.ones(20, 4), n_iter=0, fixed=given)
    (curve,) = draw(fit).components[0].spectra[0].curves
    assert (curve.y == 0).tolist() == [True] * 15 + [False] * 5


def test_the_shifts_are_drawn_as_notes_over_the_range_in_use():
    stft = tfnmf.STFT(1024, 256, power=1, sample_rate=RATE, bins_per_octave=36, f_min=55)
    template, gains = torch.zeros(stft.bins, 1), torch.zeros(1, 100, 4)
    template[[36, 72, 93], 0] = torch.tensor([1, 0.5, 0.3])  # three harmonics of A2
    gains[0, 36, :2], gains[0, 57, 2:] = 1, 0.5  # an octave up, and then a fifth more
    given = {"templates": template, "activations": gains}
    fit = tfnmf.ShiftedNMF(1, 100).fit(torch.ones(stft.bins, 4), n_iter=0, fixed=given, stft=stft)
    chart = draw(fit).components[0].timelines[0]
    assert [brightest(chart, time) for time in (0, 0.048)] == pytest.approx([220, 330], rel=0.02)
    ticks = {name: hertz for hertz, name in chart.y.ticks(6)}
    assert (ticks["A3"], ticks["E4"]) == pytest.approx((220, 329.63), abs=0.01)
    assert chart.y.high / chart.y.low < 2
    image = Image.open(io.BytesIO(base64.b64decode(html_charts.image_url(chart).split(",")[1])))
    assert image.convert("RGBA").getchannel("A").getextrema() == (0, 255)


def test_resonance_tracks_follow_the_poles():
    hertz = torch.linspace(1000, 3000, 40)
    first = -2 * 0.95 * torch.cos(2 * torch.pi * hertz / RATE)
    ar = torch.stack([torch.ones(40), first, torch.full((40,), 0.95**2)], -1)[None]
    given = {"ar": ar, "activations": torch.ones(1, 40)}
    fit = tfnmf.ARMANMF(1, 2).fit(torch.ones(257, 40), n_iter=0, init=given, stft=LINEAR)
    (track,) = draw(fit).components[0].timelines[0].curves
    np.testing.assert_allclose(track.y, hertz, rtol=1e-3)


def test_the_state_path_is_the_fits():
    path = torch.tensor([[0, 0, 2, 1, 1, 2]])
    fit = tfnmf.MarkovNMF(1, 3).fit(torch.ones(4, 6), n_iter=1, fixed={"states": path})
    bars = np.array([curve.y[::2] for curve in draw(fit).components[0].timelines[0].curves])
    assert np.nansum(bars, 0).tolist() == path[0].tolist()


@each_model
def test_figures_show_what_is_special(name, tmp_path):
    figures = tfnmf.plot(fitted(tmp_path, name)[0])
    assert list(figures) == ["overview", "components"]
    every = [axes for figure in figures.values() for axes in figure.axes]
    titles = {axes.get_title("left").rpartition(": ")[2] for axes in every}
    assert titles >= {"Input", "Model", *CASES[name][2]}
    units = ("s", "note" if CASES[name][1].bins_per_octave else "Hz")
    assert (every[0].get_xlabel(), every[0].get_ylabel()) == units


@each_model
def test_a_subclass_keeps_its_charts(name):
    model, stft, _ = CASES[name]
    subclass = dataclass(frozen=True)(type("Mine", (type(model),), {"name": "mine"}))
    fit = model.fit(torch.ones(stft.bins, 3), n_iter=0, stft=stft)
    contents = draw(replace(fit, model=subclass(**model.settings())))
    row = contents.components[0]
    titles = {chart.title for chart in (*contents.details, *row.spectra, *row.timelines)}
    assert titles >= set(CASES[name][2])


def test_figures_of_a_batch_render():
    V = torch.rand(2, 6, 9, generator=torch.Generator().manual_seed(0))
    figures = tfnmf.plot(tfnmf.NMF(1).fit(V, lengths=[9, 4], n_iter=2), V.numpy())
    assert list(figures) == ["overview[0]", "components[0]", "overview[1]", "components[1]"]
    heard = figures["overview[1]"].axes[0]
    assert (heard.get_xlabel(), heard.get_xlim()) == ("frame", (-0.5, 3.5))
    figures["overview[1]"].savefig(picture := io.BytesIO(), dpi=30)
    assert np.asarray(Image.open(picture)).std() > 10


@each_model
@pytest.mark.filterwarnings("error")
def test_silence_one_frame_and_dictionaries_can_be_drawn(name, tmp_path):
    model, stft, _ = CASES[name]
    learner = tfnmf.engine.DictionaryLearner(model, stft=stft)
    learner.update(torch.ones(stft.bins, 3))
    for fit in (
        model.fit(torch.zeros(stft.bins, 3), n_iter=1, stft=stft),
        model.fit(torch.ones(stft.bins, 1, dtype=torch.float64), n_iter=0),
        learner.result(),
    ):
        write_report(tmp_path / "page.html", fit)
        page = (tmp_path / "page.html").read_text(encoding="utf-8")
        silent = fit.frames and not fit.reconstruct().any()
        assert "is silent" in page if silent else "<article" in page
        assert "nan%" not in page


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.numel())
        return result


def test_a_long_recording_is_never_held_whole(tmp_path):
    stft, frames = tfnmf.STFT(256, 8, sample_rate=8000), 100_000
    save_audio(tmp_path / "long.wav", np.sin(np.arange(8 * frames - 1, dtype=np.float32)), 8000)
    short = tfnmf.NMF(2).fit(torch.ones(129, 1), n_iter=1, stft=stft)
    activations = torch.ones(2, frames)
    activations[:, 77_777] = 100
    fit = replace(short, factors=short.factors | {"activations": activations})
    with LargestTensor() as largest:
        contents = draw(fit, recording=tmp_path / "long.wav")
    assert largest.entries < 129 * frames / 20
    assert [chart.image.shape for chart in contents.spectrograms] == [(256, 1000)] * 2
    curve = contents.components[0].timelines[0].curves[0]
    assert curve.x[curve.y > 0.99] == pytest.approx([77.777], abs=0.1)  # A lone peak survives.


@pytest.mark.parametrize(
    "axis",
    [
        Axis("s", -0.01, 3600),
        Axis("Hz", 0, 22050, 150),
        Axis("", 99.5, 100.5, 1),
        Axis("", 1e-9, 1e9, 1e-11),
        Axis.pitches(200, 265),
        Axis.pitches(30, 20000),
    ],
)
def test_ticks_are_few_distinct_and_on_the_axis(axis):
    values, labels = zip(*axis.ticks(6), strict=True)
    assert 2 <= len(set(labels)) == len(labels) <= 10
    assert axis.low <= min(values) < max(values) <= axis.high


def test_wrong_arguments_are_refused(tmp_path):
    V = torch.ones(2, 4, 5)
    batch = tfnmf.NMF(1).fit(V, n_iter=1)
    for call, message in [
        (lambda: tfnmf.plot(V), "got Tensor"),
        (lambda: tfnmf.plot(batch, V[0]), r"\[2, 4, 5\].*got.*\[4, 5\]"),
        (lambda: tfnmf.plot(batch.to("meta")), "meta"),
        (lambda: write_report(tmp_path / "a.html", batch, audio="a.wav"), r"fit\[0\]"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("name", [name for name in CASES if name != "arma"])
def test_summaries_equal_those_of_the_spectrograms(name, monkeypatch):
    monkeypatch.setattr(display_grid, "COLUMNS", 10)
    monkeypatch.setattr(summaries, "_GAINS_AT_ONCE", 1)
    model, stft, _ = CASES[name]
    V = torch.rand(stft.bins, 40, generator=torch.Generator().manual_seed(0))
    fit = model.fit(V, n_iter=1, stft=stft)
    whole, parts = summaries.summarize_model(fit, axes := display_grid.DisplayGrid(fit))
    for summary, part in zip(parts, fit.components(), strict=True):
        torch.testing.assert_close(summary.spectrum, part.sum(1), check_dtype=False)
        torch.testing.assert_close(summary.level, part.sum(0), rtol=1e-5, atol=0)
        torch.testing.assert_close(summary.energies, part.square().sum(0), rtol=1e-5, atol=0)
    means = fit.reconstruct().unflatten(1, (10, 4)).mean(2)
    np.testing.assert_allclose(whole.image, axes.pool_bins(means), rtol=1e-4)


def test_the_page_and_the_figures_share_a_colour_map():
    theirs = pyplot.get_cmap(COLOURMAP)(np.linspace(0, 1, 64), bytes=True)[:, :3]
    assert np.abs(html_charts._palette().astype(int) - theirs).max() <= 6
