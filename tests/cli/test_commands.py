import os
import re
import shlex
import subprocess
import sys
from dataclasses import fields
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
import soundfile
import torch

from scripts.examples.round import write_round
from tests.corpus.helpers import QUICK, RATE, ROOT, sound, table, write, written
from tests.models.cases import SPECTROGRAM_MODELS
from tfnmf import load
from tfnmf.cli.commands import COMMANDS
from tfnmf.cli.commands.demo import make_parts
from tfnmf.cli.schema import Config
from tfnmf.corpus import decompose

AWKWARD = [
    "Été (live), take=2 [a] & b's #1 ${x}.wav",
    "日本語.flac",
    "1e3",
    "take=2.wav",
    "=1+1.wav",
]


def stems_in(folder):
    return {path.stem: soundfile.read(path)[0] for path in sorted(Path(folder).glob("*.wav"))}


def linked_files(page):
    links = re.findall(r'(?:src|href)="([^"#:]+)"', Path(page).read_text())
    return {(Path(page).parent / unquote(link)).resolve(strict=True) for link in links}


@pytest.mark.parametrize("name", SPECTROGRAM_MODELS)
def test_python_and_the_command_line_choose_the_same_spectrogram(tfnmf, name):
    tfnmf("decompose", "song.wav", "output=typed", f"model={name}", "fit.n_iter=0")
    typed = load("typed/song.wav.safetensors")
    decompose("song.wav", "called", typed.model, n_iter=0)
    assert load("called/song.wav.safetensors").stft == typed.stft


def test_help_waits_for_nothing_heavy():
    check = (
        "import sys; from tfnmf.cli import main; main(['--help']); main(['separate', '-h']); "
        "assert not {'torch', 'hydra', 'numpy'} & set(sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", check], cwd=ROOT, capture_output=True, text=True)
    assert shown.returncode == 0, shown.stderr
    assert "tfnmf separate duet.wav output=out sources=2" in shown.stdout


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_in_help_compose(tfnmf, name):
    write_round(".")
    for line in re.findall(r"^  tfnmf (.*)", tfnmf(name, "--help").out, re.M):
        if "dictionary" not in line and " -m " not in line:
            assert "quiet: false" in tfnmf(*line.split(), "--show-config").out


def test_the_manual_names_every_setting():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    for section in fields(Config):
        inner = getattr(section.type, "__dataclass_fields__", {})
        for key in [f"{section.name}.{name}" for name in inner] or [section.name]:
            assert f"`{key}" in manual or key == "runner.name", key


@pytest.mark.parametrize("name", SPECTROGRAM_MODELS)
def test_every_model_separates_into_stems_that_sum_to_the_input(tfnmf, name):
    tfnmf("separate", "song.wav", "output=out", f"model={name}", "fit.n_iter=5", "report=false")
    fit, stems = load("out/song.wav.safetensors"), stems_in("out/song.wav")
    assert (fit.model.beta, fit.stft.power) == ((0.5, 2) if name == "arma" else (1, 1))
    assert fit.stft.bins_per_octave == (36 if "shifted" in name else None)
    assert len(stems) == fit.n_components
    np.testing.assert_allclose(sum(stems.values()), sound(1, channels=2), atol=1e-5)
    assert sorted(os.listdir()) == ["music", "out", "song.wav"]


def test_overrides_beat_what_a_model_brings(tfnmf):
    assert "n_iter: 100" in tfnmf("decompose", "model=arma", "--show-config").out
    words = ["divergence=is", "model=arma", "stft=magnitude", "stft.window_ms=32", "fit.n_iter=1"]
    tfnmf("decompose", "song.wav", "output=out", *words, "stft.sample_rate=4000")
    fit = load("out/song.wav.safetensors")
    assert (fit.model.beta, fit.stft.power, fit.stft.n_fft, fit.stft.hop) == (0, 1, 128, 32)
    assert fit.n_iter == 1
    assert fit.frames == 1 + 4000 // 32


def test_own_yaml_files(tfnmf):
    Path("my conf, é/experiment").mkdir(parents=True)
    Path("my conf, é/experiment/mine.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /model: arma\nmodel:\n  rank: 1\n"
        "fit:\n  n_iter: 1\nhydra:\n  sweeper:\n    params:\n      model.ar_order: 1,2\n"
    )
    tfnmf(
        "decompose", "song.wav", "output=out", "--config-dir", "my conf, é", "experiment=mine", "-m"
    )
    model = load("out/model.ar_order=2/song.wav.safetensors").model
    assert (model.name, model.rank, model.ar_order, model.beta) == ("arma", 1, 2, 0.5)


def test_an_experiment_without_its_first_line_is_explained(tfnmf):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text("model:\n  rank: 3\n")
    words = ["song.wav", "output=out", "--config-dir=conf", "experiment=mine"]
    assert "# @package _global_" in tfnmf("decompose", *words, status=2).err


def test_a_name_that_the_shell_split_is_pointed_out(tfnmf, tmp_path):
    for name in ("my old song.wav", "music b.wav"):
        write(tmp_path / name)
        refusal = tfnmf("decompose", "song.wav", *name.split(), "output=out", status=2).err
        assert f"needs quotes: '{name}'" in refusal


def test_the_stored_command_repeats_the_run(tfnmf, tmp_path):
    write(tmp_path / AWKWARD[0])
    tfnmf("decompose", AWKWARD[0], "output=out", *QUICK, "fit.seed=3")
    first = load(f"out/{AWKWARD[0]}.safetensors")
    os.chdir("music")
    tfnmf(*shlex.split(first.info["command"])[1:-1], "output=again")
    assert torch.equal(load(f"again/{AWKWARD[0]}.safetensors").reconstruct(), first.reconstruct())


@pytest.mark.parametrize("sweep", [[], ["-m", "fit.seed=0,1"]], ids=["run", "sweep"])
@pytest.mark.parametrize("name", [*AWKWARD, os.fsdecode(b"caf\xe9\n.wav")], ids=ascii)
def test_awkward_names_are_just_paths(tfnmf, tmp_path, name, sweep):
    write(tmp_path / name)
    os.mkdir("to")
    os.chdir("to")
    os.link(f"../{name}", f"x{name}")
    tfnmf("decompose", f"x{name}", f"../{name}", f"output={name}", *QUICK, *sweep)
    folder = Path(name, "fit.seed=1" if sweep else "")
    assert set(written(folder)) == {f"{name}.safetensors", f"x{name}.safetensors"}
    assert sorted(os.listdir()) == sorted([name, f"x{name}"])
    for row in table(folder / "index.csv"):
        assert not any(cell.startswith(("=", "+", "-", "@")) for cell in row.values())


def test_the_output_inside_a_scanned_folder_is_skipped(tfnmf):
    for _ in range(2):
        tfnmf("separate", "music", "output=music/out", *QUICK, "report=false")
    assert len(table("music/out/index.csv")) == 3


def test_the_folders_page_is_the_recordings_or_a_list(tfnmf, tmp_path):
    tfnmf("separate", "song.wav", "output=out", *QUICK)
    stems = set(Path("out/song.wav").resolve().glob("*.wav"))
    assert len(stems) == 2
    assert stems <= linked_files("out/report.html")
    assert stems <= linked_files("out/song.wav/report.html")

    Path("<b>.wav").write_text("not audio")
    failed = tfnmf("separate", "song.wav", "<b>.wav", "output=out", *QUICK, status=1)
    assert "<b>.wav: not audio" in failed.err
    assert "1 ok (1 from an earlier run), 1 failed" in failed.out
    assert tmp_path / "out/song.wav/report.html" in linked_files("out/report.html")
    assert "&lt;b&gt;.wav" in Path("out/report.html").read_text()

    tfnmf("separate", "song.wav", "output=out", *QUICK)
    assert stems <= linked_files("out/report.html")


def test_demo(tfnmf):
    for model in ("arma", "nmf"):
        tfnmf("demo", f"model={model}", "model.rank=2", "fit.n_iter=3", f"report={model == 'nmf'}")
    mixture, _ = soundfile.read("tfnmf-demo/input/demo_mixture.wav")
    stems = stems_in("tfnmf-demo/demo_mixture.wav")
    np.testing.assert_allclose(sum(stems.values()), mixture, atol=1e-5)
    assert len(linked_files("tfnmf-demo/report.html")) >= 2
    tfnmf("decompose", "music", "output=mine", *QUICK)
    assert "holds other results" in tfnmf("demo", "output=mine", status=2).err


def test_the_demo_gives_each_instrument_a_stem(tfnmf):
    tfnmf("demo", "report=false")
    stems = stems_in("tfnmf-demo/demo_mixture.wav").values()
    for name, part in make_parts().items():
        error = min(np.mean((stem - part) ** 2) for stem in stems)
        assert 10 * np.log10(np.mean(part**2) / error) > 10, name


@pytest.fixture
def duet(tfnmf, tmp_path):
    """Two learned dictionaries, and the true sources of duet.wav, which has another rate."""
    sources = {}
    for seed, (name, pitches) in enumerate([("low", (220, 330)), ("high", (1500, 2100))]):
        write(tmp_path / f"{name}.wav", 1, seed, pitches=pitches)
        tfnmf("learn", f"{name}.wav", f"output={name}.safetensors", *QUICK[:2], "learn.passes=2")
        sources[name] = sound(1, seed + 5, 11025, pitches=pitches)[:, 0]
    soundfile.write("duet.wav", sum(sources.values()), 11025, "FLOAT")
    return sources


@pytest.mark.parametrize(
    ("words", "names"),
    [
        (["dictionary.a/b=low.safetensors", "dictionary.日=high.safetensors"], ["a_b", "日"]),
        (["dictionary=low.safetensors", "free=2", "stft.n_fft=256"], ["low", "rest"]),
        (["dictionary=low.safetensors", "model.rank=4", "misi=2"], ["low", "rest"]),
        (["score=notes.csv"], ["bass", "lead"]),
    ],
)
def test_named_stems(tfnmf, duet, words, names):
    Path("notes.csv").write_text(
        "pitch,start,end,source\nA3,0,1,bass\nE4,0,1,bass\nF#6,0,1,lead\nC7,0,1,lead\n"
    )
    tfnmf("separate", "duet.wav", "output=out", "report=false", *words)
    stems = stems_in("out/duet.wav")
    assert list(stems) == names
    np.testing.assert_allclose(sum(stems.values()), sum(duet.values()), atol=1e-5)
    for stem, source in zip(stems.values(), duet.values(), strict=True):
        assert np.mean((stem - source) ** 2) < 0.1 * np.mean(source**2)


@pytest.mark.parametrize(
    ("sources", "names"),
    [("2", ["source_1", "source_2"]), ("harmonic_percussive", ["harmonic", "percussive"])],
)
def test_blind_stems(tfnmf, sources, names):
    tfnmf(
        "separate", "song.wav", "output=out", f"sources={sources}", "fit.n_iter=5", "report=false"
    )
    assert list(stems_in("out/song.wav")) == names
    assert load("out/song.wav.safetensors").n_components > 8


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("stft.n_fft=512", "stft.n_fft=512 conflicts with low.safetensors.* stft.n_fft=256"),
        ("stft.sample_rate=16000", f"16000 conflicts.*stft.sample_rate={RATE}"),
        ("stft.window_ms=64", "64.0 conflicts.*stft.window_ms=32"),
        ("stft=power", "power=2.0 conflicts.*power=1.0"),
        ("model=arma", "model=arma conflicts.*model=nmf"),
        ("model.rank=1", "rank=1 conflicts.*rank=2"),
        ("model.rank=2 free=3", "rank=2 conflicts with free=3 beside 2 learned"),
    ],
)
def test_a_dictionary_refuses_what_contradicts_it(tfnmf, duet, word, message):
    words = ["decompose", "duet.wav", "output=out", "dictionary=low.safetensors", *word.split()]
    assert re.search(message, tfnmf(*words, status=2).err)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("seperate song.wav output=out", "did you mean separate"),
        ("separate song.wav", "output="),
        ("decompose song.wav output=out model=fastmnmf", "sources=N spatial=true"),
        ("evaluate music output=out duration=0", "duration must be a positive"),
        ("separate output=out", "no input"),
        ("separate song.wav output = out", "no spaces"),
        ("separate song.wav --output out", "key=value"),
        ("separate song.wav -o out", "as in output="),
        ("song.wav output=out", "a command comes first"),
        ("separate input=song.wav output=out", "inputs have no input="),
        ("separate model.wav output=out", "'model.wav' does not exist"),
        ("learn music output=new/", "names a folder"),
        ("separate sogn.wav output=out", "did you mean 'song.wav'"),
        ("separate song.wav output=song.wav", "song.wav is a file"),
        ("separate song.wav output=.", "apart from the inputs"),
        ("learn music output=song.wav", "no dictionary"),
        ("learn music output=music", "is a folder"),
        ("decompose song.wav output=out sources=2", "only to .*separate"),
        ("demo -m", "-m applies to"),
    ]
    + [
        (f"separate song.wav output=out {words}", message)
        for words, message in [
            ("model=amra", "did you mean arma.*convolutive, .*markov, nmf"),
            ("modle=arma", "did you mean model"),
            ("rank=4", "did you mean model.rank"),
            ("n_components=4", "did you mean model.rank"),
            ("--rank=4", "as in model.rank=4"),
            ("—overwrite", "as in overwrite=true"),
            ("model.rank = 4", "no spaces around"),
            ("model= arma", "no space after"),
            ("-m model.rank=2, 3", "no space after"),
            ("model.name=arma", "write model=arma"),
            ("model=source_filter model.rank=3", "'model.rank'; choose from model.excitations"),
            ("stft.window_ms=0.064", "milliseconds.*did you mean 64"),
            ("stft.hop_ms=0.01", "milliseconds.*did you mean 10"),
            ("stft.sample_rate=16", "Hz.*did you mean 16000"),
            ("stft.f_max=2000", "only to stft=log"),
            ("stft.attenuation=60", "only to stft.window=chebyshev"),
            ("ouput=x", "did you mean output"),
            ("model.rnak=4", "model.rank, model.continuity"),
            ("+model.states=4", "model=nmf.*rank"),
            ("+fit.iterations=4", "iterations"),
            ("model.rank=0", "rank must be at least 1"),
            ("model.rank=four", "rank"),
            ("model.rank=[", "cannot read"),
            ("model.rank=${nothing}", "nothing"),
            ("model.rank=2,3", "add -m"),
            ("model.beta=1", "divergence.beta"),
            ("divergence=0.7", "divergence.beta=0.7"),
            ("fit=3", "fit.n_iter"),
            ("fit.n_iter=many", "fit.n_iter must be a whole number, not 'many'"),
            ("fit.start=svd", "nndsvd"),
            ("stft.window=hanning", "hann, hamming, blackmanharris, chebyshev"),
            ("stft.hop=2048", "no audio can be rebuilt"),
            ("stft.n_fft=512 stft.window_ms=20", "not both"),
            ("model=shifted stft=magnitude", "log"),
            ("device=cuda:99", "cuda:99"),
            ("device=gpu", "auto, cpu, cuda"),
            ("shard=2/2", "count from 0"),
            ("shard=2", "3/16"),
            ("runner.memory=lots", "4GB"),
            ("sources=9 model.rank=4", "raise its rank"),
            ("free=2", "dictionary"),
            ("dictionary=none.wav", "no such factor file or recording"),
        ]
    ],
)
def test_wrong_calls_are_refused_before_anything_is_written(tfnmf, line, message):
    assert re.search(message, tfnmf(*line.split(), status=2).err)
    assert sorted(os.listdir()) == ["music", "song.wav"]


@pytest.mark.skipif(torch.cuda.is_available(), reason="is about a machine with no GPU")
def test_without_a_gpu(tfnmf):
    words = ["decompose", "song.wav", "output=out", *QUICK]
    assert "device=cpu" in tfnmf(*words, "device=cuda", status=2).err
    assert "on cpu, since no GPU was found" in tfnmf(*words).err


def test_a_full_disk_is_a_sentence(tfnmf, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert "the disk is full" in tfnmf("decompose", "music", "output=out", *QUICK, status=1).err
