import re
from pathlib import Path
from urllib.parse import unquote

import pytest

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
    ]:
        assert main(["report", *words]) == 2
        assert message in capsys.readouterr().err
    assert Path(FACTORS).read_bytes() == before
    assert not Path("a.html").exists()
