"""Several files as one recording's channels, and channels that are picked."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import tfnmf
from tests.corpus.helpers import QUICK, table
from tests.inputs.helpers import RATE, put, ramp
from tests.inputs.test_lists import RECORDING, SOURCE
from tfnmf import InputError, corpus
from tfnmf.cli import main
from tfnmf.inputs import Source, find_inputs
from tfnmf.nn import Factorize, FactorizedAudio

FILES = ["CH2.wav", "CH 1.wav", "far/CH10.wav"]
SOURCES = [SOURCE | {"source": name, "channels": [n]} for n, name in enumerate(FILES)]


@pytest.fixture(autouse=True)
def _microphones(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, first in zip(FILES, (2, 1, 10), strict=True):
        put(tmp_path / name, ramp(0.5, first))


def channels_of(source):
    """Each channel's first sample, which tells its file."""
    return (source.open().read()[:, 0] * 2**15).round().tolist()


def test_files_are_joined_in_the_order_given_and_only_if_asked():
    (source,) = find_inputs(FILES, join=True)
    assert (source.name, channels_of(source)) == ("CH2.wav@3-files", [2, 1, 10])
    assert channels_of(Source.from_info(json.loads(json.dumps(source.to_info())))) == [2, 1, 10]
    assert len(find_inputs(FILES)) == 3


@pytest.mark.parametrize("given", ["far", "far/*.wav"])
def test_a_folder_or_a_glob_is_joined_in_the_order_of_its_numbers(given):
    put(Path("far/CH9.wav"), ramp(0.5, 9))
    assert channels_of(find_inputs(given, join=True)[0]) == [9, 10]


@pytest.mark.parametrize(
    ("name", "lines", "columns"),
    [
        *(("a.txt", [mark.join(FILES)], {}) for mark in (" ", "\t", ",", "; ", "|", "+")),
        ("a.csv", ["ch0,room,ch1,ch2", "{},hall,{},{}".format(*FILES)], {"room": "hall"}),
        ("a.csv", ["path,room,mic_2,mic_3", "{},hall,{},{}".format(*FILES)], {"room": "hall"}),
        ("a.csv", ["ch10,clean,ch1,ch2", "{2},{1},{0},{1}".format(*FILES)], {"clean": FILES[1]}),
        ("a.csv", ["files,room", ";".join(FILES) + ",hall"], {"room": "hall"}),
        ("a.csv", ["path,clean", "|".join(FILES) + ",CH2.wav"], {"clean": "CH2.wav"}),
        ("a.csv", ["n,path", f'1,"{FILES}"'], {"n": "1"}),
        ("a.jsonl", [{"files": FILES, "n": 1}], {"n": 1}),
        ("a.jsonl", [{"audio_filepath": FILES, "duration": 0.5}], {}),
        ("a.jsonl", [RECORDING | {"sources": SOURCES, "duration": 0.5}], {"id": "r"}),
    ],
)
def test_a_row_names_several_files(name, lines, columns):
    (source,) = find_inputs(put(Path(name), lines), join=True)
    assert (channels_of(source), source.columns) == ([2, 1, 10], columns)


def test_without_join_a_row_says_how_to_ask():
    with pytest.raises(InputError, match="join=true"):
        find_inputs(put(Path("a.csv"), ["left,right", ",".join(FILES[:2])]))
    with pytest.raises(InputError, match="join=true"):
        find_inputs(put(Path("a.csv"), ["path", "|".join(FILES)]))[0].open()
    (source,) = find_inputs(put(Path("a.jsonl"), [{"audio_filepath": FILES}]))
    assert channels_of(source) == [2, 1, 10]  # An array has no other meaning.


def test_rows_that_share_their_first_file_stay_apart():
    rows = put(Path("a.txt"), ["CH2.wav|CH 1.wav", "CH2.wav|far/CH10.wav", "CH2.wav"])
    with pytest.warns(UserWarning, match=r"number of files: that of .*CH2.wav has 1, and .* has 2"):
        found = find_inputs(rows, join=True)
    assert list(map(channels_of, found)) == [[2, 1], [2, 10], [2]]
    assert len({source.name for source in found}) == 3


def test_channels_count_across_files_and_within_a_lists_own():
    put(Path("two.wav"), np.stack([ramp(0.5, 5), ramp(0.5, 6)], 1))
    (source,) = find_inputs(["two.wav", *FILES], join=True, channels=[4, 1], start=0.25)
    assert channels_of(source) == [2010, 2006]
    scp = put(Path("wav.scp"), ["u sph2pipe -f wav -p -c 2 two.wav |"])
    assert channels_of(find_inputs(scp, channels=[0])[0]) == [6]
    for inputs, join in ((scp, False), ("two.wav", False), (FILES[:2], True)):
        with pytest.raises(InputError, match=r"channels, counted from 0, so not \[2\]"):
            find_inputs(inputs, join=join, channels=[2])[0].open()


def test_files_of_other_lengths_and_rates_stay_in_step():
    tone = np.sin(np.arange(40 * RATE) * 0.05).astype(np.float32) / 2
    soundfile.write("long.wav", tone, 2 * RATE, "FLOAT")
    soundfile.write("short.wav", tone[: 30 * RATE : 2], RATE, "FLOAT")
    file = find_inputs(["short.wav", "long.wav"], join=True)[0].open()
    short, long = file.read().numpy()
    np.testing.assert_array_equal(long, tone)
    np.testing.assert_allclose(short[999 : 29 * RATE], tone[999 : 29 * RATE], atol=1e-3)
    assert not short[30 * RATE :].any()
    lengths, rates = file.warning.splitlines()
    assert "short.wav ends 5.00 s early" in lengths
    assert "using 16000 Hz" in rates


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (["CH2.wav", "./CH2.wav"], {"join": True}, "given twice"),
        ("rows.txt", {"join": True}, "nothing to join"),
        *(
            ("CH2.wav", {"channels": x}, r"as in \[0,3\]")
            for x in ([], [-1], [0, 0], "left", [0.5])
        ),
    ],
)
def test_refusals(inputs, options, message):
    put(Path("rows.txt"), FILES)
    with pytest.raises(InputError, match=message):
        find_inputs(inputs, **options)


def test_stems_have_the_picked_channels_and_follow_every_file(capsys):
    call = ["separate", *FILES, "join=true", "channels=[2,0]", "output=out", "report=false", *QUICK]
    assert main(call) == 0
    (row,) = table("out/index.csv")
    assert main(["render", f"out/{row['factors']}", "output=again"]) == 0
    for folder in ("out/CH2.wav@3-files", "again"):
        total = sum(tfnmf.load_audio(path)[0] for path in Path(folder).glob("*.wav"))
        np.testing.assert_allclose(total, [ramp(0.5, 10), ramp(0.5, 2)], atol=1e-4)
    assert main(call) == 0
    assert "1 from an earlier run" in capsys.readouterr().out
    put(Path(FILES[2]), ramp(0.6, 11))
    assert main(call) == 0
    assert "earlier run" not in capsys.readouterr().out
    assert main([word.replace("2,0", "1,0") for word in call]) == 2
    assert "channels was [2, 0], now [1, 0]" in capsys.readouterr().err
    assert main([word.replace("[2,0]", "2,0") for word in call]) == 2
    assert "in brackets" in capsys.readouterr().err


def test_python_takes_the_same_words():
    asked, stft = {"join": True, "channels": (1,)}, tfnmf.STFT(256, 64)
    (joined,) = corpus.decompose(FILES, "a", tfnmf.NMF(2), stft=stft, n_iter=3, **asked).rows
    (alone,) = corpus.decompose(FILES[1], "b", tfnmf.NMF(2), stft=stft, n_iter=3).rows
    assert (joined.channels, joined.cost) == (1, alone.cost)
    layer = Factorize(tfnmf.NMF(2), 3, stft=stft)
    items = FactorizedAudio(FILES, layer, **asked)[0], FactorizedAudio(FILES[1], layer)[0]
    assert torch.equal(*(item["activations"] for item in items))
