import json
import os
from pathlib import Path

import pytest

from tests.corpus.helpers import write
from tfnmf import InputError
from tfnmf.inputs.finding import find_inputs

NAMES = ["a.wav", "Été, live; 2.wav", "sub/日本語.flac", "1e3", "#1.wav"]
QUOTED = [f'"{name}"' for name in NAMES]


def names(*inputs, **options):
    return [source.name for source in find_inputs(inputs, **options)]


def test_a_scan_finds_audio_by_name_or_content_and_nothing_else(tmp_path):
    for name in ["B.WAV", "a/take", "a/wrong.jpg", "._B.WAV", ".git/x.wav", "out/x.wav"]:
        write(tmp_path / name, 0.01)
    write(tmp_path / "old/B.WAV/stem.wav", 0.01)
    for name in [".DS_Store", "cover.jpg", "notes.txt", "broken.mp3", "old/B.WAV.safetensors"]:
        (tmp_path / name).write_text("not audio")
    (tmp_path / "a/loop").symlink_to(tmp_path)
    os.mkfifo(tmp_path / "pipe")
    found = ["B.WAV", "a/take", "a/wrong.jpg", "broken.mp3"]
    assert names(tmp_path, exclude=[tmp_path / "out"]) == found
    assert sorted(names(tmp_path / "**/*.[Ww]*", exclude=[tmp_path / "out"])) == ["B.WAV"]


def test_globs_in_a_folder_with_brackets(tmp_path):
    for name in ["x/1.wav", "x/2.flac", "y/z/3.wav"]:
        write(tmp_path / "[live]" / name, 0.01)
    assert names(tmp_path / "[live]/**/*.wav") == ["x/1.wav", "y/z/3.wav"]


def test_namesakes_get_separate_outputs_in_any_order(tmp_path):
    for name in ["a/song.wav", "a/song.flac", "b/song.wav"]:
        write(tmp_path / name, 0.01)
    forward = find_inputs([tmp_path / "a", tmp_path / "b", tmp_path / "a/song.wav"])
    assert [source.name for source in forward] == ["song.flac", "a/song.wav", "b/song.wav"]
    assert set(find_inputs([tmp_path / "b", tmp_path / "a"])) == set(forward)


def test_the_longest_name_leaves_room_for_a_suffix(tmp_path):
    for last in "12":
        write(tmp_path / ("x" * 250 + f"{last}.wav"), 0.01)
    first, second = names(tmp_path)
    assert first != second
    (tmp_path / f"{first}.safetensors").touch()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("suffix", "lines"),
    [
        ("txt", NAMES),
        ("txt", ["My files", "# chosen by ear", "", *(f" {name} " for name in NAMES), ""]),
        ("TXT", [name.replace("/", "\\") for name in QUOTED]),
        ("csv", ["path", *QUOTED]),
        ("csv", QUOTED),
        ("csv", ["Takes, 2020;;", ";;", "id;Path ;s", *(f"1;{name};1,5" for name in QUOTED)]),
        ("csv", ["sep=,", "file,File Path", *(f"x,{name}" for name in QUOTED), ","]),
        ("csv", ["who,recording", *(f"me,{name}" for name in QUOTED)]),
        ("tsv", ["label\tPATH", *(f"x\t{name}" for name in NAMES)]),
        ("jsonl", [json.dumps({"Path": name}) for name in NAMES]),
        ("jsonl", ["", *(json.dumps({"audio": {"path": name}}) for name in NAMES)]),
    ],
)
def test_manifests_as_people_save_them(tmp_path, suffix, lines, newline, encoding):
    for name in NAMES:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    manifest = tmp_path / f"list.{suffix}"
    manifest.write_bytes(newline.join(lines).encode(encoding))
    found = [(source.path, source.name) for source in find_inputs(manifest)]
    assert found == [(str(tmp_path / name), name) for name in NAMES]


@pytest.mark.parametrize(("encoding", "name"), [("cp1252", "Été.wav"), ("cp932", "日本語.wav")])
def test_a_code_page_counts_only_if_its_names_exist(tmp_path, encoding, name):
    (tmp_path / "list.csv").write_bytes(f"path\n{name}\n".encode(encoding))
    with pytest.raises(InputError, match=r"line 2.*save it as UTF-8"):
        names(tmp_path / "list.csv")
    (tmp_path / name).touch()
    assert names(tmp_path / "list.csv") == [name]


def test_rows_from_elsewhere_stay_inside_the_output(tmp_path):
    far, other = write(tmp_path / "x.wav", 0.01), write(tmp_path / "y/x.wav", 0.01)
    manifest = tmp_path / "a/b/list.txt"
    manifest.parent.mkdir(parents=True)
    manifest.write_text(f"missing.wav\n../../x.wav\n{other}\n{'../' * 40}gone.wav")
    sources = find_inputs(manifest)
    assert [source.path for source in sources[1:3]] == [str(far), str(other)]
    assert len({source.name for source in sources}) == 4
    for source in sources:
        assert Path("/out", source.name).resolve().is_relative_to("/out")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("list.csv", "path\n", "lists no files"),
        ("list.csv", 'path,x\n"a.wav,1\nb.wav,2\n', "unclosed quote"),
        ("list.csv", "left,right\na.wav,b.wav\n", "several columns"),
        ("list.jsonl", '"a.wav"\n{"name": 1}', "line 2, needs a path"),
        ("list.jsonl", "{", "line 1"),
        ("a.wv", None, "did you mean .*a.wav"),
        ("*.mp3", None, "no audio files match"),
    ],
)
def test_refusals(tmp_path, name, content, message):
    (tmp_path / "a.wav").touch()
    (tmp_path / "b.wav").touch()
    if content is not None:
        (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        names(tmp_path / name)


def test_a_glob_for_stems_alone_takes_them(tmp_path):
    write(tmp_path / "out/a.wav/source_1.wav", 0.01)
    (tmp_path / "out/a.wav.safetensors").touch()
    assert names(tmp_path / "out/*/source_1.wav") == ["a.wav/source_1.wav"]
    write(tmp_path / "b.wav", 0.01)
    assert names(tmp_path / "**/*.wav") == ["b.wav"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pattern", ["", "**/*.wav", "**"])
def test_a_title_that_starts_with_dots_is_not_hidden(tmp_path, pattern):
    titles = [". . . So/a.wav", "...And Then.wav", ".38 Special - Hold On.wav"]
    for name in [*titles, "._a.wav", ".cache/a.wav", "..data/a.wav", ".0a1f.tfnmf-partial"]:
        write(tmp_path / name, 0.01)
    assert names(tmp_path / pattern) == titles
    write(tmp_path / ".intro.wav", 0.01)
    with pytest.warns(UserWarning, match=r"hidden files, which are left out: .*\.intro\.wav"):
        assert names(tmp_path / pattern) == titles
    assert names(tmp_path / ".i*.wav") == names(tmp_path / ".intro.wav") == [".intro.wav"]
