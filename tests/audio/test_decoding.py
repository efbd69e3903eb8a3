import csv
import os
import warnings

import av
import numpy as np
import pytest
import soundfile
import torch

from tfnmf import InputError, load_audio
from tfnmf.audio import AudioFile

RATE = 16000


def sound(seconds=4.0):
    time = np.arange(int(seconds * RATE)) / RATE
    hiss = np.random.default_rng(0).normal(0, 0.02, (len(time), 2))
    return (0.5 * np.sin(2 * np.pi * np.outer(time, [440, 660])) + hiss).astype(np.float32)


def encode(path, codec, video=False):
    options = {"movflags": "faststart"} if path.suffix in (".m4a", ".mp4") else {}
    with av.open(str(path), "w", options=options) as container:
        picture = container.add_stream("mpeg4", 1, width=16, height=16) if video else None
        track = container.add_stream(codec, RATE, layout="stereo")
        if picture:
            image = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
            container.mux([*picture.encode(image), *picture.encode()])
        frame = av.AudioFrame.from_ndarray(sound().reshape(1, -1), "flt", "stereo")
        frame.sample_rate, frame.pts = RATE, 0
        container.mux([*track.encode(frame), *track.encode()])


def test_public_format_samples(shared):
    with open(shared / "formats" / "EXPECTED.tsv") as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    assert rows
    for row in rows:
        file = AudioFile(shared / "formats" / row["file"])
        audio = file.read()
        lossy = row["codec"] in ("mp3", "aac", "vorbis", "opus", "wmav2")
        assert file.sample_rate == int(row["sample_rate"]) or row["codec"] == "opus", row
        assert len(audio) == file.channels == int(row["channels"]), row
        seconds = int(row["frames"]) / int(row["sample_rate"])
        if row["file"] == "mediafile_full.mp3" and audio.shape[1] == 0xAC44:
            # That is the length in its iTunSMPB tag. FFmpeg 9 removes the silent padding.
            audio = torch.nn.functional.pad(audio, (0, int(row["frames"]) - 0xAC44))
        assert audio.shape[1] / file.sample_rate == pytest.approx(seconds, abs=0.06 * lossy), row
        level = audio.double().square().mean().sqrt()
        assert level == pytest.approx(float(row["rms"]), rel=0.01, abs=2e-5), row


@pytest.mark.parametrize("name", ["a.MP3", "a.raw", "a", "http:a.wav", os.fsdecode(b"\xe9.wav")])
def test_read_by_content(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    soundfile.write("true.flac", sound(), RATE)
    os.rename("true.flac", name)
    audio, rate = load_audio(name)
    assert rate == RATE
    np.testing.assert_allclose(audio.T, sound(), atol=1e-4)


def test_a_videos_sound_track(tmp_path):
    encode(tmp_path / "film.mp4", "alac", video=True)
    np.testing.assert_allclose(load_audio(tmp_path / "film.mp4")[0].T, sound(), atol=1e-4)


def test_resampling_keeps_the_signal_across_blocks(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.sin(np.arange(10 * 16001) / 16001 * 2000), 16001)
    audio, rate = load_audio(tmp_path / "a.wav", 8000)
    assert (rate, audio.shape) == (8000, (1, 80000))
    expected = np.sin(np.arange(80000) / 8000 * 2000)
    np.testing.assert_allclose(audio[0, 500:-500], expected[500:-500], atol=1e-3)


@pytest.mark.parametrize("rate", [None, 4000])
def test_one_sample(tmp_path, rate):
    soundfile.write(tmp_path / "a.wav", [0.5], RATE)
    assert load_audio(tmp_path / "a.wav", rate)[0].shape == (1, 1)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.mkdir(), "not a regular file"),
        (lambda path: path.write_text("some notes\n" * 99), "not audio"),
        (lambda path: soundfile.write(path, np.zeros(0), RATE), "no samples"),
        (lambda path: soundfile.write(path, [0, np.nan], RATE, "FLOAT"), "NaN"),
    ],
)
def test_unusable_files_fail_by_name(tmp_path, make, reason):
    make(tmp_path / "bad.wav")
    with pytest.raises(InputError, match=f"bad.wav: .*{reason}"):
        load_audio(tmp_path / "bad.wav")


@pytest.mark.parametrize(
    "kind", ["wav", "rf64", "w64", "aiff", "au", "caf", "flac", "ogg", "mp3", "m4a", "mka", "wv"]
)
def test_a_cut_file_is_never_silently_short(tmp_path, kind):
    path = tmp_path / f"cut.{kind}"
    if codec := {"m4a": "aac", "mka": "flac", "wv": "wavpack"}.get(kind):
        encode(path, codec)
    else:
        soundfile.write(path, sound(), RATE)
    with warnings.catch_warnings(action="error"):
        whole, _ = load_audio(path)
    os.truncate(path, path.stat().st_size * 2 // 3)
    with pytest.warns(UserWarning, match=f"cut.{kind} is cut off"):
        part, _ = load_audio(path)
    assert RATE < part.shape[1] < 3 * RATE
    np.testing.assert_allclose(part[:, :RATE], whole[:, :RATE], atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_an_mp3_whose_tag_is_not_utf8(tmp_path):
    encode(path := tmp_path / "old.mp3", "libmp3lame")
    whole, _ = load_audio(path)
    untagged = path.read_bytes()[10 + path.read_bytes()[9] :]
    path.write_bytes(untagged + b"TAG" + "Café".encode("latin-1").ljust(125, b"\0"))
    assert load_audio(path)[0].equal(whole)
