"""Every command, model and route on the stand-in, against the CPU."""

import re
from pathlib import Path

import pytest
import soundfile
import torch

from tests.corpus.helpers import RATE, sound, table, write
from tests.gpu import standin
from tests.gpu.standin import standing_in
from tfnmf import load, load_audio
from tfnmf.cli.commands import COMMANDS, check
from tfnmf.engine import graphs
from tfnmf.models import MODELS
from tfnmf.runners import processes
from tfnmf.separation.routes import ROUTES

BRIEF = ["fit.n_iter=2", "report=false"]
ASKING = {
    "components": ["model.rank=2", "misi=1"],
    "blind": ["sources=2", "model.rank=4"],
    "spatial": ["sources=2", "spatial=true"],
    "harmonic_percussive": ["sources=harmonic_percussive"],
    "band": ["sources=band"],
    "lead": ["sources=lead"],
    "dictionaries": ["dictionary=known.safetensors", "free=1"],
    "score": ["score=notes.csv"],
}
OF_A_ROUTE = {"fastmnmf", "transposed"}


@pytest.fixture(autouse=True)
def _inputs(tfnmf, monkeypatch):
    monkeypatch.setattr(processes, "can_fork", lambda: True)  # A fork inherits the stand-in.
    for number in range(2):
        write(Path(f"pair/{number}.wav"), 0.5 + number / 20, number, channels=2)
    Path("notes.csv").write_text("pitch,start,end,source\n57,0,0.5,a\n64,0.1,0.4,b\n")


def stems(output):
    paths = sorted(Path(output).glob("*/*.wav"))
    return torch.cat([load_audio(path)[0] for path in paths], -1)


def assert_as_on_the_cpu(tfnmf, words, cards):
    tfnmf("separate", "pair", "output=cpu", *BRIEF, *words)
    with standing_in(*[10**9] * cards):
        assert "on cuda:0" in tfnmf("separate", "pair", "output=gpu", *BRIEF, *words).err
    assert torch.dist(stems("gpu"), stems("cpu")) < 0.02 * stems("cpu").norm()


def test_none_is_left_out():
    assert {route.name for route in ROUTES} == ASKING.keys()
    assert set(COMMANDS) - {"mix", "report", "render", "transcribe"} == {
        "check",
        "demo",
        "decompose",
        "separate",
        "learn",
        "evaluate",
    }


@pytest.mark.parametrize("model", sorted(set(MODELS) - OF_A_ROUTE))
def test_a_model(tfnmf, model):
    assert_as_on_the_cpu(tfnmf, [f"model={model}"], 1)


@pytest.mark.parametrize("cards", [1, 2])
@pytest.mark.parametrize("route", ASKING)
def test_a_route(tfnmf, route, cards):
    tfnmf("learn", "music", "output=known.safetensors", "model.rank=2", "learn.passes=1")
    assert_as_on_the_cpu(tfnmf, ASKING[route], cards)


@pytest.mark.parametrize("cards", [1, 2])
def test_evaluate(tfnmf, cards):
    for track in "ab":
        Path(f"set/{track}").mkdir(parents=True)
        for pitch in (220, 700):
            soundfile.write(f"set/{track}/{pitch}.wav", sound(1, pitch, pitches=[pitch]), RATE)
    words = ["evaluate", "set", "model.rank=4", "fit.n_iter=3"]
    tfnmf(*words, "output=cpu")
    with standing_in(*[10**9] * cards):
        tfnmf(*words, "output=gpu", "device=cuda")
    ours, theirs = ([float(x["sdr"]) for x in table(f"{at}/scores.csv")] for at in ("gpu", "cpu"))
    assert ours == pytest.approx(theirs, abs=0.1)


def test_learn(tfnmf):
    words = ["learn", "music", "model.rank=2", "learn.passes=1", "stft.n_fft=256"]
    tfnmf(*words, "output=cpu.safetensors")
    with standing_in(10**9, 10**9):
        assert "on cuda:0" in tfnmf(*words, "output=gpu.safetensors").err
    ours, theirs = (load(f"{at}.safetensors").factors["templates"] for at in ("gpu", "cpu"))
    assert torch.dist(ours, theirs) < 0.02 * theirs.norm()


def test_demo_with_its_page(tfnmf, card):
    assert "on cuda:0" in tfnmf("demo", "output=out", "fit.n_iter=1", "model=nmf").err
    assert "<audio" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("faulty", [False, True])
def test_check(tfnmf, card, monkeypatch, faulty):
    parts = {name: part[-6000:] for name, part in check.make_parts().items()}
    monkeypatch.setattr(check, "make_parts", lambda: parts)
    monkeypatch.setattr(check, "_ITERATIONS", 1)
    monkeypatch.setitem(check._COPIES, "cuda", 2)
    if faulty:
        monkeypatch.setattr(check, "MODELS", {name: MODELS[name] for name in ("nmf", "shifted")})
        card.tf32 = True
        monkeypatch.setattr(standin, "rounded_as_tf32", lambda x: 1.5 * x if x.numel() > 99 else x)
    monkeypatch.setattr(graphs, "run", lambda step, *arguments: step(*arguments))
    printed = tfnmf("check", status=int(faulty))
    assert "cuda:0 (stand-in)" in printed.out
    assert ("Every model agrees" in printed.out) != faulty == ("does not agree" in printed.err)
    assert faulty or re.search(r"arma compiled is .*x as fast.*fit\.compile", printed.out)
    assert {line.split()[0] for line in printed.out.splitlines()} >= set(check.MODELS)


def test_blind_separation_seldom_waits_and_copies_little(tfnmf, card):
    write(Path("ten.wav"), 10, rate=16000, channels=2)
    tfnmf("separate", "ten.wav", "output=out", "sources=2", "report=false")
    assert card.waits.total() < 30, card.waits
    assert card.bytes_down < 2 * stems("out").nbytes
