import re
from pathlib import Path
from urllib.parse import unquote

import pandas
import pytest

import tfnmf
from tests.recordings import RATE
from tests.report.conftest import two_tones
from tfnmf.audio import save_audio
from tfnmf.cli import main

SMALL = ["model.rank=2", "fit.n_iter=3", "stft.n_fft=256", "runner.workers=1"]
FACTORS = "out/a b.wav.safetensors"


@pytest.fixture(autouse=True)
def _recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_audio("a b.wav", two_tones(), RATE)


def players(page):
    return re.findall('<audio[^>]* src="([^",]*)', Path(page).read_text(encoding="utf-8"))


def test_stored_stems_are_linked():
    assert main(["separate", "a b.wav", "output=out", *SMALL]) == 0
    assert main(["report", FACTORS, "output=pages/a.html"]) == 0
    linked = {Path("pages", unquote(link)).resolve() for link in players("pages/a.html")}
    assert len(linked) == 2
    assert linked == set(Path("out/a b.wav").resolve().glob("*.wav"))
    assert "tfnmf separate" in Path("pages/a.html").read_text(encoding="utf-8")


def test_the_recording_gives_players_wherever_it_is(capsys):
    assert main(["decompose", "a b.wav", "output=out", *SMALL]) == 0
    embedded = ["data:audio/mpeg;base64"] * 3
    assert main(["report", FACTORS, "output=a.html"]) == 0
    assert players("a.html") == embedded

    Path("a b.wav").rename("moved.wav")
    assert main(["report", FACTORS, "output=a.html"]) == 0
    assert players("a.html") == []
    assert "give its new path" in capsys.readouterr().out
    assert main(["report", FACTORS, "moved.wav", "output=out"]) == 0
    assert players("out/report.html") == embedded


def test_a_part_of_a_recording_gives_its_page_and_its_tracks():
    assert main(["separate", "a b.wav", "output=out", "start=1.25", "model=markov", *SMALL]) == 0
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "0.75 s of mono audio, from 1.25 s into the recording" in page
    assert 'id="input"' in page
    (factors,) = map(str, Path("out").glob("*.safetensors"))
    for words, columns in [
        ([], "time activation_0 activation_1 state_0 state_1"),
        (["tracks=states"], "time state_0 state_1"),
        (["tracks=[states,activations]"], "time state_0 state_1 activation_0 activation_1"),
    ]:
        assert main(["report", factors, "output=tables/a.csv", *words]) == 0
        table = pandas.read_csv("tables/a.csv")
        assert list(table) == columns.split()
    assert table["time"].iloc[[0, -1]].tolist() == pytest.approx([1.25, 2], abs=0.04)
    activations = tfnmf.load(factors).factors["activations"][1].numpy()
    assert table["activation_1"].astype("float32").tolist() == activations.tolist()


def test_wrong_calls_lose_nothing(capsys):
    assert main(["decompose", "a b.wav", "output=out", *SMALL]) == 0
    save_audio("short.wav", two_tones()[:RATE], RATE)
    before = Path(FACTORS).read_bytes()
    for words, message in [
        (["out", "output=a.html"], f"such as {FACTORS}"),
        (["absent", "output=a.html"], "no such factor file"),
        (["a b.wav", "output=a.html"], "not a factor file"),
        ([FACTORS, f"output={FACTORS}"], "is not a page"),
        ([FACTORS, "output=short.wav/a.html"], "short.wav is a file"),
        ([FACTORS, "short.wav", "output=a.html"], "lasts 1.0 s, but the factors cover 2.0 s"),
        (["out/a b.wav", "output=a.html"], f"did you mean {FACTORS}"),
        ([FACTORS, "output=a.png"], "tfnmf.plot"),
        ([FACTORS, "output=pages/"], "names a folder"),
        ([FACTORS, FACTORS, "output=a.html"], "one factor file"),
        ([FACTORS, "output=out/index.csv"], "is not a table of tracks"),
        ([FACTORS, "output=a.csv", "tracks=melody"], "it has activations"),
        ([FACTORS, "output=a.html", "tracks=melody"], "ends in .csv"),
    ]:
        assert main(["report", *words]) == 2
        assert message in capsys.readouterr().err
    assert Path(FACTORS).read_bytes() == before
    assert not Path("a.html").exists()
