"""Lists and archives, all the way through the commands and the datasets."""

import csv
import math

import pytest
import torch
from torch.utils.data import default_collate

import tfnmf
from tests.corpus.helpers import QUICK, table
from tests.inputs.helpers import RATE, put, ramp
from tests.inputs.test_archives import clips, pack
from tfnmf.cli import main
from tfnmf.nn import FactorDataset, Factorize, FactorizedAudio

ROWS = [
    {"offset": 0, "label": 3, "text": "=1+1", "status": "new", "tags": ["a", "é"], "age": 30},
    {"offset": 2, "label": 4, "text": "007", "status": "old", "tags": []},
]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_lists_columns_reach_the_index_and_the_datasets(tmp_path):
    path = put(tmp_path / "far/long.wav", ramp())
    rows = [{"audio_filepath": "long.wav", "duration": 0.5} | row for row in ROWS]
    manifest = put(tmp_path / "list.json", rows)
    assert main(["decompose", "list.json", "root=far", "output=out", *QUICK]) == 0
    index = table(tmp_path / "out/index.csv")
    assert [
        (x["status"], x["start"], x["seconds"], x["list_status"], x["text"]) for x in index
    ] == [
        ("ok", "0.0", "0.5", "new", "'=1+1"),
        ("ok", "2.0", "0.5", "old", "007"),
    ]
    stft = tfnmf.STFT(256, 128)
    live = FactorizedAudio(manifest, Factorize(tfnmf.NMF(2), 3), stft, root="far")
    for dataset in (FactorDataset("out"), live):
        batch = default_collate(list(dataset))
        assert batch["path"] == [str(path)] * 2
        assert (batch["label"].tolist(), batch["start"].tolist()) == ([3, 4], [0, 2])
        assert (batch["text"], batch["tags"]) == (["=1+1", "007"], ['["a", "é"]', "[]"])
        assert batch["age"][0] == 30
        assert math.isnan(batch["age"][1])
    audio, _ = tfnmf.load_audio(path, start=2, duration=0.5)
    torch.testing.assert_close(live[1]["activations"], live.layer(stft(audio[0])))


@pytest.mark.parametrize("kind", ["tar", "tar.gz", "zip", "parquet"])
def test_members_give_what_files_give_and_resume(tmp_path, capsys, kind):
    files = [*clips(2, 0.4), ("../../up.wav", clips(3, 0.4)[2][1])]
    pack(tmp_path / f"shard.{kind}", files)
    put(tmp_path / "alone.wav", files[1][1])
    call = ["decompose", f"shard.{kind}", "alone.wav", "output=out", "start=0.1", *QUICK]
    assert main(call) == 0
    alone, *members = table(tmp_path / "out/index.csv")
    (same,) = [row for row in members if row["member"].endswith("1.wav")]
    assert (len(members), same["seconds"]) == (3, "0.3")
    assert float(same["cost"]) == pytest.approx(float(alone["cost"]), rel=1e-3)
    assert len(list(tmp_path.glob("out/shard/**/*.safetensors"))) == 3
    (tmp_path / "out" / same["factors"]).unlink()
    assert main(call) == 0
    assert "4 ok (3 from an earlier run)" in capsys.readouterr().out


def test_stems_a_page_and_a_dictionary_from_members(tmp_path):
    pack(tmp_path / "shard.tar.gz", clips(2, 0.5))
    words = ["shard.tar.gz", "duration=0.25", *QUICK]
    assert main(["separate", *words, "output=out", "report=false"]) == 0
    stems = [tfnmf.load_audio(path)[0] for path in tmp_path.glob("out/shard/1.wav/*.wav")]
    torch.testing.assert_close(sum(stems)[0], torch.tensor(ramp(0.25, 1)), atol=1e-4, rtol=0)
    assert main(["report", "out/shard/1.wav.safetensors", "output=page.html"]) == 0
    assert main(["learn", *words, "output=atoms.safetensors"]) == 0
    assert tfnmf.load("atoms.safetensors").stft.sample_rate == RATE


def test_a_warning_is_a_plain_line(tmp_path, capsys):
    put(tmp_path / "a.wav", ramp(0.2))
    put(tmp_path / "list.csv", ["n,path", "1,a.wav", "2,"])
    assert main(["decompose", "list.csv", "output=out", *QUICK]) == 0
    assert capsys.readouterr().err.startswith(f"warning: {tmp_path / 'list.csv'} names no file")


@pytest.mark.parametrize("name", ["list.csv", "list.tsv"])
def test_long_cells_and_signed_numbers_come_back_as_they_were(tmp_path, name):
    cells = ["word " * 30_000 + ".", "-5", "+2.5", "-1e-3", "-2+3", "-A1", "@x"]
    mark, limit = "," if name.endswith("csv") else "\t", csv.field_size_limit()
    for number in range(len(cells)):
        put(tmp_path / f"{number}.wav", ramp(0.1))
    put(tmp_path / name, [f"path{mark}note", *(f"{n}.wav{mark}{x}" for n, x in enumerate(cells))])
    assert main(["decompose", name, "output=out", *QUICK]) == 0
    assert [item["note"] for item in FactorDataset("out")] == cells
    assert csv.field_size_limit() == limit
    lines = (tmp_path / "out/index.csv").read_text().splitlines()[2:]
    assert [line.split(",")[-1] for line in lines] == [*cells[1:4], "'-2+3", "'-A1", "'@x"]


def test_each_warning_has_a_line_and_the_index_names_the_stems(tmp_path, capsys):
    put(tmp_path / "a.wav", ramp(0.5))
    put(tmp_path / "b.wav", put(tmp_path / "b.wav", ramp(0.5)).read_bytes()[:2000])
    assert main(["separate", "a.wav", "b.wav", "join=true", "output=out", "report=false"]) == 0
    (row,) = table(tmp_path / "out/index.csv")
    warned = [x for x in capsys.readouterr().err.splitlines() if x.startswith("warning: ")]
    assert warned == [f"warning: {line}" for line in row["warning"].splitlines()]
    assert len(warned) == 2
    stems = {tmp_path / "out" / name for name in row["stem_files"].split("|")}
    assert stems == set(tmp_path.glob("out/*/*.wav"))
