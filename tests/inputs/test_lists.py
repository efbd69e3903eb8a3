import csv
import gzip
import io
import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.inputs.helpers import RATE, encoded, heard, put, ramp
from tfnmf import InputError
from tfnmf.inputs import Source, find_inputs, listing, text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WHOLE = (0, 4 * RATE)
SEGMENTS = [(0, RATE), (2 * RATE, RATE // 2)]
SOURCE = {"type": "file", "channels": [0], "source": "long.wav"}
RECORDING = {"id": "r", "sources": [SOURCE], "sampling_rate": RATE, "duration": 4.0}
NEMO = [
    {"audio_filepath": "long.wav", "offset": 0, "duration": 1.0, "speaker": "ann"},
    {"audio_filepath": "long.wav", "offset": 2, "duration": 0.5, "speaker": "bob"},
]
SPANS = [{"id": x["speaker"], "start": x["offset"], "duration": x["duration"]} for x in NEMO]
SUPERVISIONS = [x | {"recording_id": "r", "channel": 0, "speaker": x["id"]} for x in SPANS]
CUTS = [
    span | {"channel": 0, "supervisions": [said], "recording": RECORDING, "type": "MonoCut"}
    for span, said in zip(SPANS, SUPERVISIONS, strict=True)
]
BY_ID = {
    "u1": {"wav": {"file": "{data_root}/long.wav", "start": 0, "stop": 8000}, "speaker": "ann"},
    "u2": {"wav": {"file": "long.wav", "start": 16000, "stop": 20000}, "speaker": "bob"},
}
KALDI = {"segments": ["u1 r 0 1", "u2 r 2.0 2.5"], "utt2spk": ["u1 ann", "u2 bob"]}


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")
    for number in range(5):
        put(folder / "clips" / f"{number}.wav", ramp(0.01, number))
    put(folder / "long.wav", ramp())
    return folder


def table(header, first, second, mark=","):
    rows = [f"path {header} speaker", f"long.wav {first} ann", f"long.wav {second} bob"]
    return [row.replace(" ", mark) for row in rows]


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    "files",
    [
        {"nemo.json": NEMO},
        {"array.json": json.dumps(NEMO)},
        {"spread.json": json.dumps({"data": NEMO}, indent=2)},
        {"speechbrain.json": json.dumps(BY_ID, indent=2)},
        {"cuts.jsonl": CUTS},
        {"x_supervisions.jsonl": SUPERVISIONS, "x_recordings.jsonl": [RECORDING]},
        {"data/train/wav.scp": ["r long.wav"]} | {f"data/train/{k}": x for k, x in KALDI.items()},
        KALDI | {"wav.scp": ["r flac -c -d -s long.wav |"]},
        {"a.csv": table("offset duration", "0 1", "2 0.5")},
        {"a.csv": table("Start End", "0 1", "2,0 2,5", ";")},
        {"a.csv": table("start_time end_time", "0:00 0:01", "00:00:02 0:02.5")},
        {"a.csv": table("start_ms end_ms", "0 1000", "2000 2500")},
        {"a.csv": table("duration start stop", "1.0 0 8000", "0.5 16000 20000")},
        {"dcase.tsv": table("onset offset", "0 1", "2 2.5", "\t")},
        {"fairseq.tsv": ["audio\tspeaker", "long.wav:0:8000\tann", "long.wav:16000:4000\tbob"]},
    ],
    ids=lambda files: next(iter(files)),
)
def test_each_segment_is_an_item_with_its_columns(tmp_path, files, zipped):
    put(tmp_path / "long.wav", ramp())
    paths = [put(tmp_path / name, content) for name, content in files.items()]
    if zipped:
        for path in paths:
            put(Path(f"{path}.gz"), gzip.compress(path.read_bytes()))
            path.unlink()
    sources = find_inputs(f"{paths[0]}{'.gz' * zipped}")
    assert list(map(heard, sources)) == SEGMENTS
    assert [source.name for source in sources] == ["long.wav@0-1s", "long.wav@2-2.5s"]
    assert [source.columns["speaker"] for source in sources] == ["ann", "bob"]
    stored = [json.loads(json.dumps(source.to_info())) for source in sources]
    assert [heard(Source.from_info(info)) for info in stored] == SEGMENTS


@pytest.mark.parametrize(
    ("name", "lines", "columns"),
    [
        ("cv.tsv", ["path\tsentence", 'a b.wav\t"Hi'], {"sentence": '"Hi'}),
        ("r.tsv", ['"path"\t"text"', '"a b.wav"\t"Hi"'], {"text": "Hi"}),
        ("p.tsv", ["text\tpath", '"Hi', '""you"""\ta b.wav'], {"text": 'Hi\n"you"'}),
        ("own.csv", ["who,recording", "me,a b.wav"], {"who": "me"}),
        ("metadata.csv", ['a b|"Hi|hi'], {"id": "a b", "text": '"Hi', "normalized_text": "hi"}),
        ("train.tsv", ["{clips}", "a b.wav\t32000"], {}),
        ("train.tsv", ["clips", "a b.wav\t32000"], {}),
        ("wav.scp", ["u\t{clips}/a b.wav"], {"id": "u"}),
        ("a.m3u", ["#EXTM3U", "#EXTINF:4,A, B", "clips\\a b.wav"], {"title": "A, B"}),
        ("a.m3u8", ["file://{clips}/a%20b.wav"], {}),
        ("a.m3u8", ["clips/a%20b.wav"], {}),
        ("a.pls", ["[playlist]", "File1=clips/a b.wav", "Title1=A"], {"title": "A"}),
        ("a.json", ['["a b.wav"]'], {}),
        ("a.json", [{"source_path": "a b.wav", "n": [1]}], {"n": [1]}),
        ("a.jsonl", [{"audio_filepath": "a b.wav", "duration": 3.96}], {}),
        ("a.jsonl", [RECORDING | {"sources": [SOURCE | {"source": "a b.wav"}]}], {"id": "r"}),
        ("us8k.csv", ["name,start,end", "a b.wav,58.5,62.5"], {"start": "58.5", "end": "62.5"}),
    ],
)
def test_whole_files_in_the_usual_folder(tmp_path, name, lines, columns):
    clip = put(tmp_path / "clips/a b.wav", ramp())
    content = put(tmp_path / name, lines).read_text().replace("{clips}", str(clip.parent))
    (source,) = find_inputs(put(tmp_path / name, content))
    assert (source.path, source.name, source.columns) == (str(clip), "clips/a b.wav", columns)
    assert heard(source) == WHOLE


@pytest.mark.parametrize("start", ["2020-01-02", "14:30:00", "1600000000"])
def test_a_start_that_is_a_date_is_only_a_column(corpus, start):
    with pytest.warns(UserWarning, match="not times within its files"):
        (source,) = find_inputs(put(corpus / "a.csv", ["path,start", f"long.wav,{start}"]))
    assert (heard(source), source.columns) == (WHOLE, {"start": start})


def test_a_duration_alone_cuts_a_longer_file_and_says_so(corpus):
    (source,) = find_inputs(put(corpus / "a.jsonl", [{"path": "long.wav", "duration": 1.0}]))
    assert heard(source) == (0, RATE)
    assert "lasts 4.00 s: using the 1 s" in source.open().warning
    whole = {"stamp": source.stamp(), "seconds": 4.0}
    assert not source.is_source_of(whole)
    assert source.is_source_of(whole | source.to_info())
    (source,) = find_inputs(put(corpus / "a.jsonl", [{"path": "long.wav", "duration": 3.99}]))
    assert source.is_source_of(whole)


def test_start_and_duration_stay_within_a_segment(corpus):
    inputs = [put(corpus / "a.json", NEMO), corpus / "long.wav"]
    found = find_inputs(inputs, start=0.25, duration=0.5)
    assert list(map(heard, found)) == [(2000, 4000), (18000, 2000), (2000, 4000)]
    with pytest.raises(InputError, match=r"past its end at 0\.50 s"):
        find_inputs(inputs, start=0.75)[1].open()


def test_a_segment_past_the_end(corpus):
    rows = ["path,offset,duration", "long.wav,3,2", "long.wav,5,1", "long.wav,x,1", "long.wav,-1,1"]
    short, *bad = find_inputs(put(corpus / "a.csv", rows))
    assert "ends before its segment does: using 1.00 of 2 s" in short.open().warning
    for source, message in zip(bad, ["past its end", "line-4.*'x'", "line-5.*'-1'"], strict=True):
        with pytest.raises(InputError, match=message):
            source.open()


def test_one_channel_of_a_recording(tmp_path):
    put(tmp_path / "long.wav", np.stack([ramp(), ramp(first=7)], 1))
    stereo = RECORDING | {"sources": [SOURCE | {"channels": [0, 1]}]}
    cuts = [CUTS[1] | {"channel": channel, "recording": stereo} for channel in (0, 1)]
    scp = [f"{channel} /bin/sph2pipe -f wav -p -c {channel} long.wav |" for channel in (1, 2)]
    found = find_inputs([put(tmp_path / "cuts.jsonl", cuts), put(tmp_path / "wav.scp", scp)])
    assert [heard(source)[0] for source in found] == [16000, 16007, 0, 7]
    assert {source.open().channels for source in found} == {1}


def test_recordings_at_a_byte_offset(tmp_path):
    first, second = encoded(ramp(1, 5)), encoded(ramp(1, 9))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("x.wav", first)
    put(tmp_path / "a.ark", b"u " + second + b"v " + first)
    tsv = put(tmp_path / "a.tsv", ["id\taudio", f"x\ta.zip:35:{len(first)}"])
    found = find_inputs([tsv, put(tmp_path / "wav.scp", ["u a.ark:2"])])
    assert list(map(heard, found)) == [(5, RATE), (9, RATE)]
    assert heard(Source.from_info(found[1].to_info())) == (9, RATE)


def test_commands_are_never_run_and_nothing_is_downloaded(corpus, monkeypatch):
    monkeypatch.chdir(corpus)
    command = SOURCE | {"type": "command", "source": "touch ran"}
    lists = [
        put(corpus / "a.scp", ["a long.wav", "b touch ran |", "c flac -cds long.wav;touch ran |"]),
        put(corpus / "a.jsonl", [RECORDING | {"sources": [command]}]),
        put(corpus / "a.m3u", ["https://example.invalid/a.mp3"]),
    ]
    good, *bad = find_inputs(lists)
    assert heard(good) == WHOLE
    for source, why in zip(bad, [*["never run"] * 3, "nothing is downloaded"], strict=True):
        with pytest.raises(InputError, match=why):
            source.open()
    assert not (corpus / "ran").exists()


def test_root(corpus, tmp_path):
    rows = put(tmp_path / "a.txt", ["1.wav", "/elsewhere/cv/clips/2.wav", "D:\\cv\\3.wav"])
    found = find_inputs(rows, root=corpus / "clips")
    assert [(source.name, heard(source)[0]) for source in found] == [
        (f"{number}.wav", number) for number in (1, 2, 3)
    ]
    with pytest.raises(InputError, match=r"no such file.*root="):
        find_inputs(rows)[0].open()
    with pytest.raises(InputError, match=r"root must be a folder.*did you mean"):
        find_inputs(rows, root=corpus / "clip")


def test_a_missing_file_does_not_find_a_namesake(tmp_path):
    for name in ("a.wav", "b.wav", "clips/c.wav"):
        put(tmp_path / name, "")
    found = find_inputs(put(tmp_path / "a.txt", ["c.wav", "a.wav", "b.wav"]))
    assert found[0].path == str(tmp_path / "c.wav")


@pytest.mark.parametrize("name", ["long.tsv", "long.json"])
def test_a_long_list_of_missing_files_is_refused_from_a_sample(corpus, monkeypatch, name):
    looks, find = [], listing.Listing.find
    monkeypatch.setattr(listing.Listing, "find", lambda *args: looks.append(1) or find(*args))
    paths = [f"x{n}.mp3" for n in range(150_000)]
    rows = put(corpus / name, ["path", *paths] if "tsv" in name else json.dumps(paths, indent=0))
    with pytest.raises(InputError, match=r"none of .* rows.*x0.mp3.*root="):
        find_inputs(rows)
    assert len(looks) < 10_000
    rows = put(corpus / "a.txt", [*(f"x{n}.mp3" for n in range(500)), "1.wav", "y.mp3"])
    assert heard(find_inputs(rows)[-2])[0] == 1


def test_limits(corpus, monkeypatch):
    rows = put(corpus / "a.txt.gz", gzip.compress(b"long.wav\n" * 300_000))
    monkeypatch.setattr(text, "MOST_ITEMS", 1000)
    with pytest.raises(InputError, match="more than 1,000 items"):
        find_inputs(rows)
    monkeypatch.setattr(text, "MOST_BYTES_IN_MEMORY", 2**20)
    with pytest.raises(InputError, match="more than 1 MiB"):
        find_inputs(rows)
    with pytest.raises(InputError, match="cut off"):
        find_inputs(put(rows, rows.read_bytes()[:200]))


@pytest.mark.parametrize(
    "rows",
    [
        ["path,text", '0.wav,"open', "1.wav,x", "2.wav,x"],
        ["path,text", '0.wav,"open', "1.wav,x", '2.wav,closed"'],
        ["text,path", '"open,0.wav', 'closed",1.wav'],
        ["text,path", '"open,0.wav'],
    ],
)
def test_a_quote_in_a_csv_never_swallows_rows(corpus, rows):
    with pytest.raises(InputError, match="line 2, has an unclosed quote"):
        find_inputs(put(corpus / "a.csv", rows))


def test_rows_that_are_left_out_are_counted(corpus):
    with pytest.warns(UserWarning, match="names no file in 1 of its rows, first at line 3"):
        find_inputs(put(corpus / "a.csv", ["n,path", "1,0.wav", "2,"]))
    with pytest.warns(UserWarning, match="1 of the rows repeat a recording"):
        find_inputs(put(corpus / "a.csv", ["n,path", "1,0.wav", "2,0.wav"]))


@given(st.lists(st.text("\"', ;|#\\é日a1\n", max_size=8), min_size=5, max_size=5), st.data())
def test_any_text_comes_back_with_its_row(corpus, texts, data):
    kind = data.draw(st.sampled_from(["tsv", "csv", "jsonl"]))
    if kind == "tsv":  # Two quotes in a row are what a program writes for one.
        texts = [text.replace("\n", "").replace('""', '"a"') for text in texts]
    order = data.draw(st.permutations(["path", "text"]))
    rows = [{"path": f"{n}.wav", "text": f"{text}."} for n, text in enumerate(texts)]
    cells = [order, *([row[name] for name in order] for row in rows)]
    csv.writer(quoted := io.StringIO(), quoting=csv.QUOTE_ALL).writerows(cells)
    content = {"tsv": list(map("\t".join, cells)), "csv": quoted.getvalue(), "jsonl": rows}[kind]
    found = find_inputs(put(corpus / f"any.{kind}", content))
    assert [(x.name, x.columns["text"]) for x in found] == [
        (f"clips/{row['path']}", row["text"]) for row in rows
    ]


VALUES = st.recursive(
    st.sampled_from([None, True, -1, 0, 1.5, 1e400, "", "long.wav", "file", "a.zip:1:2", "\ud800"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from([*CUTS[0], *RECORDING, *SOURCE, *NEMO[0], "end"]), inner)
    ),
    max_leaves=8,
)
WORDS = st.sampled_from([*'\t\n\n ,;|"#0-', "long.wav", "path", "offset", "end", "1e999", "File1="])


@pytest.mark.parametrize("name", ["b.csv", "b.tsv", "b.scp", "b.m3u", "b.pls", "b.json"])
@given(st.data())
def test_any_list_gives_items_or_a_refusal(corpus, name, data):
    if name.endswith("json"):
        record = data.draw(st.sampled_from([CUTS[0], RECORDING, NEMO[0]]))
        content = [record | {data.draw(st.sampled_from(list(record))): data.draw(VALUES)}]
    else:
        content = "".join(data.draw(st.lists(WORDS, max_size=20)))
    try:
        with warnings.catch_warnings(action="ignore"):
            sources = find_inputs(put(corpus / name, content))
        assert len({source.name for source in sources}) == len(sources) > 0
        sources[0].open()
    except InputError:
        pass
