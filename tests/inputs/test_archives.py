import datetime
import gzip
import io
import json
import pickle
import sys
import tarfile
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.inputs.helpers import RATE, encoded, heard, put, ramp
from tfnmf import InputError
from tfnmf.inputs import Source, find_inputs, hidden, neighbours, sequential
from tfnmf.inputs import source as source_module
from tfnmf.inputs.readers import members, zip_files

KINDS = ["tar", "tar.gz", "tar.bz2", "tar.xz", "zip", "stored.zip", "parquet"]


def pack(path, files):
    """`files` are pairs of a name and bytes."""
    if path.suffix == ".parquet":
        rows = [{"audio": {"bytes": data, "path": name}} for name, data in files]
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path, row_group_size=7)
    elif path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", 0 if "stored" in path.name else 8) as archive:
            for name, data in files:
                archive.writestr(name, data)
    else:
        effort = {".gz": {"compresslevel": 1}, ".xz": {"preset": 0}}.get(path.suffix, {})
        with tarfile.open(path, f"w:{path.suffix[1:].replace('tar', '')}", **effort) as archive:
            for name, data in files:
                info = tarfile.TarInfo(name)
                info.size = len(data)
                archive.addfile(info, io.BytesIO(data))
    return path


def clips(count, seconds=0.1):
    return [(f"{number}.wav", encoded(ramp(seconds, number))) for number in range(count)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("archives")


@pytest.fixture(scope="module", params=KINDS)
def shard(request, folder):
    return pack(folder / f"shard.{request.param}", clips(30, 1))


@settings(max_examples=4)
@given(st.permutations(range(30)))
def test_members_in_any_order_through_a_small_cache(shard, order):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"_BLOCK": 5000, "_CACHE_BYTES": 40000, "_MOST_CHECKPOINTS": 3}.items():
            patch.setattr(sequential, name, value)
        patch.setattr(sequential, "_cache", sequential._BlockCache())
        patch.setattr(zip_files, "_READ_WHOLE", 100)
        sources = pickle.loads(pickle.dumps(find_inputs(shard)))
        assert len(sources) == 30
        for number in order[:8]:
            np.testing.assert_array_equal(sources[number].open().read()[0], ramp(1, number))
        assert sequential._cache.held <= 40000


def test_a_member_is_found_again_from_its_factor_file(shard):
    source = find_inputs(shard, start=0.5, duration=0.25)[9]
    again = Source.from_info(json.loads(json.dumps(source.to_info())))
    assert heard(source) == heard(again) == (4009, 2000)


def test_neighbours_lie_within_the_cache(shard, monkeypatch):
    monkeypatch.setattr(source_module, "WINDOW_BYTES", 100_000)
    sizes = [part.stop - part.start for part in neighbours(find_inputs(shard), 20)]
    assert sum(sizes) == 30
    assert max(sizes) == 20 if shard.suffix in (".tar", ".zip") else 5 < max(sizes) < 8


NAMES = st.lists(st.sampled_from(["..", "/", "\\", "a", "C:", "é" * 150, " ", "\n"]), max_size=12)


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize("kind", ["tar", "zip", "parquet"])
@given(st.lists(NAMES.map(lambda parts: "".join(parts) + "/x.wav"), min_size=1, max_size=4))
def test_no_name_leads_outside_the_output(folder, kind, names):
    names = [
        name
        for name in names
        if not any(map(hidden.is_hidden, Path(name.replace("\\", "/")).parts))
    ]
    files = [(name, encoded(ramp(0.01, n))) for n, name in enumerate(["x.wav", *names, *names])]
    sources = find_inputs(pack(folder / f"names.{kind}", files))
    assert [heard(source)[0] for source in sources] == list(range(len(files)))
    assert len({source.name for source in sources}) == len({x.key for x in sources}) == len(files)
    for source in sources:
        path = Path("/out", source.name).resolve()
        assert path.is_relative_to("/out/names")
        assert max(len(f"{part}.safetensors".encode()) for part in path.parts) <= 255


@pytest.mark.parametrize("kind", ["tar", "zip"])
@pytest.mark.filterwarnings("error")
def test_webdatasets_labels_become_columns(tmp_path, kind):
    wav, flac = encoded(ramp(0.1)), encoded(ramp(0.1), "FLAC")
    files = {"./s/0.json": b'{"speaker": 7}', "./s/0.mix.flac": flac, "./s/0.txt": "é\n".encode()}
    files |= {"1.audio": wav, "1.cls": b"3", "1.jpg": b"\xff\xd8\xff", "._1.wav": b"", "2.wav": wav}
    found = find_inputs(pack(tmp_path / f"a.{kind}", files.items()))
    assert {source.name: source.columns for source in found} == {
        "a/s/0.mix.flac": {"speaker": 7, "txt": "é"},
        "a/1.audio": {"cls": 3},
        "a/2.wav": {},
    }


def test_shards_by_folder_glob_range_and_list(tmp_path):
    for number in (9, 10):
        pack(tmp_path / f"s-{number:02d}.tar", clips(2))
    listed = put(tmp_path / "shards.txt", ["s-09.tar", "s-10.tar"])
    for item in (tmp_path, tmp_path / "*.tar", tmp_path / "s-{09..10}.tar", listed):
        assert [x.name for x in find_inputs(item)] == [
            f"s-{shard}/{n}.wav" for shard in ("09", "10") for n in (0, 1)
        ]
    put(tmp_path / "loose.wav", ramp(0.1))
    with pytest.warns(UserWarning, match="leaving out the archives"):
        assert len(find_inputs(tmp_path)) == 1


def test_links_in_a_tar_file(tmp_path):
    with tarfile.open(pack(tmp_path / "a.tar", clips(2)), "a") as archive:
        for name, target in {"d/in.wav": "../1.wav", "out.wav": str(tmp_path / "x.wav")}.items():
            link = tarfile.TarInfo(name)
            link.type, link.linkname = tarfile.SYMTYPE, target
            archive.addfile(link)
    put(tmp_path / "x.wav", ramp(0.1))
    *_, inside, outside = find_inputs(tmp_path / "a.tar")
    assert heard(inside)[0] == 1
    with pytest.raises(InputError, match="link to a file outside"):
        outside.open()


@pytest.mark.parametrize("kind", ["tar", "tar.gz"])
def test_joined_and_cut_tar_files(tmp_path, kind):
    data = pack(tmp_path / f"a.{kind}", clips(10)).read_bytes()
    assert len(find_inputs(put(tmp_path / "joined", data * 2))) == 20
    plain = gzip.decompress(data) if kind == "tar.gz" else data
    damaged = plain[: 5 * 2560] + b"junk" + plain[5 * 2560 + 4 :]
    for broken in (data[: len(data) // 2], plain[: 5 * 2560], damaged):
        with pytest.warns(UserWarning, match="cut off or damaged after"):
            assert 0 < len(find_inputs(put(tmp_path / f"cut{len(broken)}", broken))) < 10


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["tar", "tar.gz", "zip", "parquet"])
@given(st.floats(0, 1), st.binary(min_size=1, max_size=4))
def test_a_damaged_archive_gives_audio_or_a_refusal(folder, kind, where, junk):
    data = bytearray(pack(folder / f"sound.{kind}", clips(3, 0.002)).read_bytes().rstrip(b"\0"))
    at = int(where * len(data))
    data[at : at + len(junk)] = junk
    try:
        for source in find_inputs(put(folder / f"{at}{junk.hex()}.{kind}", data)):
            assert source.open().read().numel()
    except InputError:
        pass


def test_a_bad_shard_or_member_fails_alone(tmp_path, monkeypatch):
    data = bytearray(pack(tmp_path / "a.zip", [*clips(2), ("big.wav", bytes(2**21))]).read_bytes())
    data[100] ^= 1
    put(tmp_path / "a.zip", data)
    put(tmp_path / "b.zip", data[:500])
    monkeypatch.setattr(zip_files, "MOST_BYTES_IN_MEMORY", 2**20)
    flipped, good, big, cut = find_inputs(tmp_path)
    assert heard(good) == (1, 800)
    for source, why in [(flipped, "damaged"), (big, "more than 1 MiB"), (cut, "zip archive, cut")]:
        with pytest.raises(InputError, match=why):
            source.open()
    monkeypatch.setattr(members, "MOST_ITEMS", 2)
    with pytest.raises(InputError, match="the most in a run"):
        find_inputs(tmp_path / "a.zip")


@pytest.mark.parametrize(
    "cell",
    [
        encoded(ramp(0.1, 4)),
        {"bytes": encoded(ramp(0.1, 4), "FLAC"), "path": None},
        {"array": ramp(0.1, 4).tolist(), "sampling_rate": RATE, "path": "x.wav"},
        {"bytes": None, "path": "x.wav"},
        "x.wav",
    ],
    ids=["bytes", "struct", "array", "struct of a path", "path"],
)
def test_parquets_forms_of_audio(tmp_path, cell):
    put(tmp_path / "x.wav", ramp(0.1, 4))
    columns = {"label": 3, "tags": ["a"], "meta": {"mic": "b"}, "day": datetime.date(2020, 1, 2)}
    rows = [{"cover": b"\x89PNG", "audio": cell, **columns}]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "a.parquet")
    (source,) = find_inputs(tmp_path / "a.parquet")
    assert heard(source) == (4, 800)
    assert source.columns == columns | {"day": "2020-01-02"}


def test_parquet_names_its_extra(tmp_path, monkeypatch):
    pack(tmp_path / "a.parquet", clips(1))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"tfnmf\[parquet\]"):
        find_inputs(tmp_path / "a.parquet")


@pytest.mark.parametrize("kind", ["tar", "zip"])
def test_listing_holds_an_index_and_no_audio(tmp_path, kind):
    shard = pack(tmp_path / f"a.{kind}", clips(200, 0.5))
    tracemalloc.start()
    sources = find_inputs(shard)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 1500 * len(sources)


def test_titles_and_hidden_files_in_an_archive(tmp_path):
    files = [(name, encoded(ramp(0.1))) for name in ("...So.wav", ".intro.wav", "._a.wav")]
    with pytest.warns(UserWarning, match=r"left out: \.intro\.wav\. To read"):
        assert [x.name for x in find_inputs(pack(tmp_path / "a.zip", files))] == ["a/...So.wav"]
