"""What a release wrote with default settings opens whole, and resumes under the same call."""

import hashlib
import json
import os
import tarfile
from functools import cache
from pathlib import Path

import pytest

import tfnmf
from tests.corpus.helpers import table
from tests.released.folders import RESUMING, WRITTEN_IN, component_sums, run, write_recordings
from tfnmf.nn import FactorDataset

FOLDERS = [(release, output) for release in RESUMING for output in RESUMING[release]]


@cache
def unpacked(release):
    with tarfile.open(Path(__file__).parent / release / "folders.tar.xz") as archive:
        return [
            (member, archive.extractfile(member).read()) for member in archive if member.isfile()
        ]


@pytest.fixture(autouse=True)
def expected(release, tmp_path, monkeypatch):
    """Lays out the samples in the working directory, as if they had been written there."""
    monkeypatch.chdir(tmp_path)
    files = unpacked(release)

    def moved(text):
        return text.replace(WRITTEN_IN.encode(), os.fsencode(tmp_path))

    expected = json.loads(moved(next(c for m, c in files if m.name == "expected.json")))
    for member, content in files:
        path = Path(member.name)
        if path.suffix == ".safetensors":
            end = 8 + int.from_bytes(content[:8], "little")
            header = moved(content[8:end])
            content = len(header).to_bytes(8, "little") + header + content[end:]
        elif path.suffix in (".json", ".csv"):
            content = moved(content)
            for old, settings in expected["hashed"].items():
                new = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]
                content = content.replace(old.encode(), new.encode())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        os.utime(path, (member.mtime, member.mtime))
    return expected


def results(output):
    """Each factor file and stem, with what changes when it is written again."""
    paths = (path for path in Path(output).rglob("*") if path.suffix in (".safetensors", ".wav"))
    return {path: path.stat().st_mtime_ns for path in paths if path.is_file()}


@pytest.mark.parametrize("release", RESUMING)
def test_every_factor_file_opens_whole(release, expected):
    assert len(expected["sums"]) > len(RESUMING[release])
    for path, sums in expected["sums"].items():
        assert component_sums(path) == pytest.approx(sums, rel=1e-4), path


@pytest.mark.parametrize(("release", "output"), FOLDERS)
def test_a_folder_resumes_with_nothing_refitted(release, output):
    before = results(output)
    indexes = {path: table(path) for path in Path(output).rglob("index.csv")}
    assert before
    assert indexes
    run(release, output)
    assert results(output) == before
    for path, rows in indexes.items():
        assert [{key: row[key] for key in rows[0]} for row in table(path)] == rows
        assert len(FactorDataset(path.parent)) == len(rows)


@pytest.mark.parametrize(
    ("release", "output"), [case for case in FOLDERS if not case[1].endswith(("-list", "-zip"))]
)
def test_an_added_file_is_fitted_with_the_folders_settings(release, output):
    before = results(output)
    write_recordings("two.wav", [57, 76, 57])
    run(release, output)
    assert before.items() < results(output).items()
    for path in (path for path in before if path.suffix == ".safetensors"):
        old, new = tfnmf.load(path), tfnmf.load(path.with_name(path.name.replace("one", "two")))
        assert (new.model, new.stft) == (old.model, old.stft)
        assert new.info["fit"].items() >= old.info["fit"].items()
        assert new.info.get("stems") == old.info.get("stems")


@pytest.mark.parametrize(
    ("release", "output"),
    [
        *(("0.1.0", "evaluate"), ("0.1.0", "evaluate-sweep")),
        *(("caf662e", "evaluate"), ("caf662e", "python-evaluate")),
    ],
)
def test_evaluate_accepts_its_tables_and_keeps_their_layout(release, output):
    tables = {path: table(path) for path in Path(output).rglob("*.csv")}
    run(release, output)
    for path, rows in tables.items():
        assert rows[0].keys() <= table(path)[0].keys(), path
        assert len(table(path)) == len(rows), path


@pytest.mark.parametrize("release", ["0.1.0"])
def test_mix_makes_the_same_tracks_again(release):
    before = {path: tfnmf.load_audio(path)[0] for path in results("mix")}
    Path("mix").rename("earlier")  # mix takes only a new folder.
    run(release, "mix")
    assert results("mix").keys() == before.keys()
    for path, audio in before.items():
        assert (tfnmf.load_audio(path)[0] - audio).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("release", "output", "factors"),
    [
        *((release, "cello.safetensors", "cello.safetensors") for release in RESUMING),
        ("0.1.0", "demo", "demo/demo_mixture.wav.safetensors"),
    ],
)
def test_learn_and_demo_accept_their_output(release, output, factors):
    before = tfnmf.load(factors)
    run(release, output)
    assert tfnmf.load(factors).model.name == before.model.name


@pytest.mark.parametrize("release", RESUMING)
def test_a_page_is_written_for_stored_factors_and_stems(release):
    run(release, "page.html")
    assert Path("page.html").read_text(encoding="utf-8").count("<audio") > 8
