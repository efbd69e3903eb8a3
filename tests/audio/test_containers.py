"""What is decoded is what a player plays. The peer is the ffmpeg program, where there is one."""

import gzip
import io
import shutil
import struct
import subprocess
import tarfile
import warnings
import zipfile
from functools import cache

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from tfnmf import InputError, load_audio
from tfnmf.audio import AudioFile

RATE = 16000
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def chirps(seconds, channels=1, rate=RATE):
    """[samples, channels]. No two channels and no two moments are alike."""
    time = np.arange(round(seconds * rate))[:, None] / rate
    hertz = np.array([300, 500, 700, 70, 1100, 1300, 1700, 1900][:channels])
    return (0.3 * np.sin(2 * np.pi * hertz * (time + 0.02 * time**2))).astype(np.float32)


def written(audio, format, subtype=None, rate=RATE):
    file = io.BytesIO()
    soundfile.write(file, audio, rate, subtype, format=format)
    return file.getvalue()


def muxed(format, codec, tracks, *, layout="mono", rate=RATE, default=None, time=lambda at: at):
    file = io.BytesIO()
    with av.open(file, "w", format) as out:
        streams = [out.add_stream(codec, rate, layout=layout) for _ in tracks]
        if layout == "5.1":  # Older versions of PyAV share a stereo bit rate among all channels.
            streams[0].codec_context.bit_rate = 384_000
        if default is not None:
            streams[default].disposition = av.stream.Disposition.default.value
        for stream, track in zip(streams, tracks, strict=True):
            for at in range(0, len(track), 320):
                frame = av.AudioFrame.from_ndarray(track[at:][:320].flatten()[None], "flt", layout)
                frame.sample_rate, frame.pts = rate, time(at)
                out.mux(stream.encode(frame))
            out.mux(stream.encode())
    return file.getvalue()


def decoded(data, **excerpt):
    return load_audio(data, **excerpt)[0].numpy().T


def assert_near(found, expected, rms):
    assert found.shape == expected.shape
    assert np.sqrt(np.mean((found - expected) ** 2)) <= rms


@pytest.mark.parametrize(
    "kind", [("OGG", "VORBIS"), ("OGG", "OPUS"), ("MP3", "MPEG_LAYER_III"), ("WAV", "PCM_16")]
)
def test_every_link_of_a_chain(kind):
    links = [written(chirps(seconds), *kind) for seconds in (0.5, 1.1, 0.3)]
    whole = np.concatenate([decoded(link) for link in links])
    assert len(whole) == 1.9 * RATE
    assert_near(decoded(b"".join(links)), whole, 0)
    assert_near(decoded(b"".join(links), start=1.5, duration=0.25), whole[24000:28000], 1e-4)


def test_a_link_of_another_format_is_converted():
    other = written(chirps(1, 2, 32000), "OGG", rate=32000)
    with pytest.warns(UserWarning, match="changes its sample rate or channels"):
        audio = decoded(written(chirps(1), "OGG") + other)
    assert audio.shape == (pytest.approx(2 * RATE, abs=150), 1)


@pytest.mark.parametrize(("format", "codec"), [("matroska", "flac"), ("mp4", "alac")])
def test_the_default_stream(format, codec):
    tracks = list(chirps(0.5, 3).T[..., None].copy())
    data = muxed(format, codec, tracks, default=1)
    with pytest.warns(UserWarning, match="3 audio streams: using number 2, .* the default"):
        assert_near(decoded(data), tracks[1], 1e-4)
    assert_near(AudioFile(data, stream=2).read().numpy().T, tracks[2], 1e-4)


@pytest.mark.parametrize(
    ("format", "codec"),
    [("ogg", "libopus"), ("webm", "libopus"), ("mp4", "aac"), ("mp4", "alac"), ("caf", "alac")],
)
def test_channels_in_wavs_order_without_padding(format, codec):
    audio = chirps(0.41, 6, 48000)
    assert_near(decoded(muxed(format, codec, [audio], layout="5.1", rate=48000)), audio, 0.04)


@pytest.mark.parametrize("format", ["matroska", "nut"])
def test_a_gap_is_kept_as_silence(format):
    audio = chirps(2)
    data = muxed(format, "pcm_f32le", [audio], time=lambda at: at + 2 * RATE * (at >= RATE))
    expected = np.insert(audio, [RATE] * 2 * RATE, 0, 0)
    with pytest.warns(UserWarning, match=r"a gap in its timestamps: keeping 2.00 s as silence$"):
        assert_near(decoded(data), expected, 0)
    with warnings.catch_warnings(action="ignore"):
        assert_near(decoded(data, start=2.5, duration=1), expected[40000:56000], 0)


@pytest.mark.parametrize("where", [640, 39040])
def test_seeking_near_a_gap(where):
    data = muxed("matroska", "pcm_f32le", [chirps(5)], time=lambda at: at + 1600 * (at >= where))
    with warnings.catch_warnings(action="ignore"):
        assert_near(decoded(data, start=3.4, duration=0.5), chirps(5)[52800:60800], 0)


@pytest.mark.parametrize("gap", [0, RATE])
def test_a_cut_opus_file_is_called_cut(gap):
    data = muxed("ogg", "libopus", [chirps(4)], time=lambda at: at + gap * (at >= 2 * RATE))
    with pytest.warns(UserWarning, match="is cut off") as caught:
        decoded(data[:-2000])
    assert ("gap" in str(caught[0].message)) == bool(gap)


def test_an_endless_gap_is_closed_up():
    data = muxed("matroska", "pcm_f32le", [chirps(1)], time=lambda at: at + 10**9 * (at >= 8000))
    with pytest.warns(UserWarning, match="jump by 62,500 s"):
        assert_near(decoded(data), chirps(1), 0)


@pytest.mark.parametrize("counted", [0, 8192])
def test_a_header_that_counts_too_little(counted):
    data = bytearray(written(chirps(1), "WAV"))
    struct.pack_into("<I", data, 4, 36 + counted)
    struct.pack_into("<I", data, 40, counted)
    with pytest.warns(UserWarning, match="header that counts only .* all 1.00 s"):
        assert_near(decoded(data), chirps(1), 1e-4)


@pytest.mark.parametrize(
    "tail", [b"LIST\x00\x02\0\0" + b"x" * 512, b"TAG" + b"x" * 300, bytes(999)]
)
def test_what_follows_the_samples_is_not_audio(tail):
    assert_near(decoded(written(chirps(1), "WAV") + tail), chirps(1), 1e-4)


@cache
def long_file(kind):
    first, second = kind.split()
    data = written(chirps(5), first, second) if first.isupper() else None
    data = data or muxed(first, second, [chirps(5)])
    return data, decoded(data)


@given(
    st.sampled_from(
        [
            *("WAV PCM_16", "FLAC PCM_16", "OGG VORBIS", "OGG OPUS", "MP3 MPEG_LAYER_III"),
            *("mp4 aac", "matroska flac", "matroska pcm_s16le", "adts aac"),
        ]
    ),
    st.integers(0, 5 * RATE - 1),
    st.integers(1, RATE),
)
def test_an_excerpt_is_that_part_of_the_whole(kind, first, count):
    data, whole = long_file(kind)
    found = decoded(data, start=first / RATE, duration=count / RATE)
    assert_near(found, whole[first : first + count], 2e-3 if "aac" in kind else 1e-4)


def test_an_excerpt_is_found_by_seeking():
    class Counting(io.BytesIO):
        count = 0

        def read(self, size=-1):
            self.count += size
            return super().read(size)

    file = Counting(written(np.zeros(200 * RATE), "WAV"))
    assert len(decoded(file, start=190, duration=1)) == RATE
    assert file.count < 10 * RATE


def test_bytes_files_and_pipes(tmp_path):
    class Pipe:
        def __init__(self):
            self.read = io.BytesIO(data).read

    data = written(chirps(1), "FLAC")
    (tmp_path / "a").write_bytes(b"skipped" + data)
    with open(tmp_path / "a", "rb") as file:
        file.seek(7)
        for form in (bytearray(data), memoryview(data), io.BytesIO(data), Pipe(), file):
            assert_near(decoded(form, start=0.5), chirps(1)[8000:], 1e-4)
        assert not file.closed


@pytest.mark.parametrize(
    ("excerpt", "message"),
    [
        ({"start": 1.0}, "past its end at 1.00 s"),
        ({"start": -1}, "start must"),
        ({"start": float("nan")}, "start must"),
        ({"duration": 0}, "duration must"),
    ],
)
def test_impossible_excerpts(excerpt, message):
    with pytest.raises(InputError, match=message):
        load_audio(written(chirps(1), "WAV"), **excerpt)


def test_what_is_not_audio_is_called_what_it_is():
    mp3, tar, zipped = written(chirps(1), "MP3"), io.BytesIO(), io.BytesIO()
    with tarfile.open(fileobj=tar, mode="w") as archive:
        member = tarfile.TarInfo("a.mp3")
        member.size = len(mp3)
        archive.addfile(member, io.BytesIO(mp3))
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("a.mp3", mp3)
    for data, kind in [
        (tar.getvalue(), "tar archive"),
        (zipped.getvalue(), "zip archive"),
        (gzip.compress(mp3), "compressed"),
        (b"PAR1\x15\x04\0", "Parquet table"),
        (b"#EXTM3U\na.wav\n", "playlist"),
        ("a,b\n1,2\n".encode("utf-16"), "table"),
        (b"a.wav\nb.wav\n", "list"),
        (b"MThd\0\0\0\6", "MIDI"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
    ]:
        with pytest.raises(InputError, match=f"not audio, but .*{kind}"):
            load_audio(data)


@given(st.sampled_from(["WAV", "OGG", "MP3", "AIFF"]), st.integers(0, 400), st.binary(min_size=1))
def test_a_damaged_header_gives_audio_or_a_refusal(format, at, junk):
    data = bytearray(written(chirps(0.3), format))
    data[at : at + len(junk)] = junk
    try:
        with warnings.catch_warnings(action="ignore"):
            audio = decoded(data)
    except InputError:
        return
    assert audio.size
    assert np.isfinite(audio).all()


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs the ffmpeg program")
@pytest.mark.parametrize(
    ("name", "channels"),
    [("a.ogg", 6), ("a.opus", 6), ("a.ac3", 6), ("a.m4a", 2), ("a.mp3", 2), ("a.webm", 2)],
)
def test_against_ffmpeg(tmp_path, name, channels):
    def ffmpeg(*words):
        call = ["ffmpeg", "-v", "error", "-i", *words]
        return subprocess.run(call, cwd=tmp_path, check=True, capture_output=True).stdout

    audio = chirps(0.51, channels, 48000)
    soundfile.write(tmp_path / "a.wav", audio, 48000, format="WAVEX")
    ffmpeg("a.wav", name)
    played = np.frombuffer(ffmpeg(name, "-f", "f32le", "-"), "f4").reshape(-1, channels)
    found = decoded(tmp_path / name)
    # Raw AC-3 does not state its padding. Some versions of the program keep an MP4's last frame.
    assert len(found) == len(played if name == "a.ac3" else audio)
    assert_near(found[: len(played)], played[: len(found)], 1e-4)
