"""Tables of tracks, and a fit in a notebook."""

import base64
import io
import re
from dataclasses import replace

import numpy as np
import pandas
import pytest
import torch
from matplotlib import pyplot
from PIL import Image

import tfnmf
from tests.recordings import RATE, note
from tests.report.conftest import LINEAR, fitted
from tfnmf import InputError
from tfnmf.report.tracks import write_tracks


def test_activations_are_timed_from_the_start_of_the_recording(tmp_path):
    fit, _ = fitted(tmp_path)
    low = int(fit.factors["templates"][16].argmax())
    fit.info.update(item={"start": 30.0}, stems=["a.wav", "b.wav"], groups=[[low], [1 - low]])
    table = pandas.DataFrame(fit.tracks()).set_index("time")
    column = table[f"activation_{low} (a)"]
    np.testing.assert_array_equal(column, fit.factors["activations"][low])
    sounding = column.index[column > column.max() / 2]
    assert (sounding.min(), sounding.max()) == pytest.approx((31, 32), abs=0.03)


def test_states_are_whole_numbers_and_resonances_are_in_hertz(tmp_path):
    path = torch.tensor([[0, 2, 1]])
    fit = tfnmf.MarkovNMF(1, 3).fit(
        torch.ones(257, 3), n_iter=1, fixed={"states": path}, stft=LINEAR
    )
    assert list(fit.tracks()) == ["time", "activation_0", "state_0"]
    write_tracks(tmp_path / "a.csv", fit.tracks("states"))
    assert (tmp_path / "a.csv").read_text().split() == [
        "time,state_0",
        "0.0,0",
        "0.016,2",
        "0.032,1",
    ]

    # Poles at a quarter of the sample rate, and then two real ones.
    given = {"ar": torch.tensor([[[1, 0, 0.9], [1, 0, -0.5]]]), "activations": torch.ones(1, 2)}
    fit = tfnmf.ARMANMF(1, 2).fit(torch.ones(257, 2), n_iter=0, init=given, stft=LINEAR)
    write_tracks(tmp_path / "a.csv", fit.tracks("resonances"))
    column = pandas.read_csv(tmp_path / "a.csv")["resonance_0_0"]
    assert column.tolist() == pytest.approx([RATE / 4, np.nan], rel=1e-4, nan_ok=True)
    assert (tmp_path / "a.csv").read_text().split()[-1] == "0.016,"


def test_a_shifted_fit_gives_its_pitch_and_a_level_for_each_component():
    stft = tfnmf.STFT(1024, 256, power=1, sample_rate=RATE, bins_per_octave=36)
    fit = tfnmf.ShiftedNMF(harmonic=True).fit(stft(note("piano", 57, 0.3)), n_iter=10, stft=stft)
    table = fit.tracks()
    assert np.median(table["pitch"]) == pytest.approx(220, rel=0.03)
    np.testing.assert_allclose(table["activation_0"], fit.reconstruct().sum(0), rtol=1e-4)


def test_what_has_no_such_track_is_refused():
    batch = tfnmf.NMF(1).fit(torch.ones(2, 257, 3), n_iter=1, stft=LINEAR)
    for fit, kinds, message in [
        (batch, (), r"fit\[0\]"),
        (batch[0], ("melody",), "no track 'melody'; it has activations"),
        (replace(batch[0], stft=None), (), "sample_rate"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.tracks(*kinds)


def test_a_notebook_shows_the_summary_and_one_picture():
    batch = tfnmf.NMF(2).fit(torch.rand(2, 257, 9), n_iter=1, stft=LINEAR)
    batch.info.update(remarks=["<script>"], item=3, labels=7)
    open_before = pyplot.get_fignums()
    html = batch._repr_html_()
    assert repr(batch).strip("<>") in html
    assert "Item [0]" in html
    assert "&lt;script&gt;" in html
    (picture,) = re.findall('src="data:image/png;base64,(.*?)"', html)
    assert np.asarray(Image.open(io.BytesIO(base64.b64decode(picture)))).std() > 10
    assert pyplot.get_fignums() == open_before
    assert batch.to("meta")._repr_html_() is None
