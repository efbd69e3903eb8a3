import errno
import io

import av
import numpy as np
import pytest
import soundfile
import soxr
import torch

from tfnmf import InputError, load_audio
from tfnmf.audio import AudioFile, save_stems
from tfnmf.audio.encoding import FORMATS
from tfnmf.audio.tags import stem_tags

LEAST_SNR = {"wav": 200, "wav16": 85, "wav24": 125, "flac": 125, "mp3": 30, "opus": 30, "m4a": 18}


def chirps(channels, rate, samples=9001):
    """One sample's delay, or two channels swapped, would leave an SNR under 18 dB."""
    steps = np.arange(samples)
    cycles = (0.03 + 0.012 * np.arange(channels)[:, None]) * (steps + 1e-5 * steps**2)
    return torch.from_numpy(0.3 * np.sin(2 * np.pi * cycles * min(1, 32000 / rate))).float()


def save(folder, stems, rate, format, **options):
    paths = [folder / f"{n}{FORMATS[format].suffix}" for n in range(len(stems))]
    return paths, save_stems(paths, stems.split(2000, -1), rate, format=format, **options)


def snr(found, true):
    assert found.shape == true.shape
    return float(10 * (true.square().sum(-1) / (found - true).square().sum(-1)).log10().min())


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(("channels", "rate"), [(1, 16000), (2, 48000), (6, 16000)])
def test_a_stem_decodes_to_the_same_samples_in_the_same_place(tmp_path, format, channels, rate):
    audio = chirps(channels, rate)
    if format == "mp3" and channels > 2:
        with pytest.raises(InputError, match=r"6 channels, and format=mp3 holds at most 2.*flac"):
            save(tmp_path, audio[None], rate, format)
        assert not list(tmp_path.iterdir())
        return
    (path,), gain = save(tmp_path, audio[None], rate, format)
    found, found_rate = load_audio(path)
    assert (gain, found_rate) == (1, rate)
    assert snr(found, audio) > LEAST_SNR[format]
    if format != "m4a":  # libsndfile is a second reader, with decoders of its own.
        assert snr(torch.from_numpy(soundfile.read(path, always_2d=True)[0].T), audio) > 30


@pytest.mark.parametrize(
    ("format", "rate", "stored"),
    [("opus", 44100, 48000), ("mp3", 96000, 48000), ("m4a", 25600, 32000)],
)
def test_a_rate_that_the_codec_lacks_is_resampled(tmp_path, format, rate, stored):
    audio = chirps(1, rate)
    (path,), _ = save(tmp_path, audio[None], rate, format)
    found, found_rate = load_audio(path)
    assert found_rate == stored
    expected = torch.from_numpy(soxr.resample(audio[0].numpy(), rate, stored))
    assert snr(found[0], expected) > LEAST_SNR[format]


@pytest.mark.parametrize("format", ["wav", "wav16", "flac", "mp3"])
def test_stems_that_would_clip_are_scaled_alike(tmp_path, format):
    stems = chirps(2, 16000)[:, None].clone()
    stems[1] *= torch.linspace(1, 8, 9001)  # It clips only in the later blocks.
    paths, gain = save(tmp_path, stems, 16000, format)
    assert gain == pytest.approx(1 if format == "wav" else 1 / stems.abs().max())
    found = torch.stack([load_audio(path)[0] for path in paths])
    assert snr(found, gain * stems) > LEAST_SNR[format] - 10
    assert sorted(tmp_path.iterdir()) == paths


@pytest.mark.parametrize("format", FORMATS)
def test_tags_pass_from_any_format_to_any(tmp_path, format):
    tags = {"title": "Träume 夢", "artist": "A; B=C", "album": "Lieder", "date": "1857"}
    with av.open(source := io.BytesIO(), "w", "ogg") as container:
        stream = container.add_stream("libopus", 48000, layout="mono")
        stream.metadata.update({name.upper(): text for name, text in tags.items()})
        stream.metadata["R128_TRACK_GAIN"] = "-500"
        frame = av.AudioFrame.from_ndarray(np.zeros((1, 4800), np.float32), "flt", "mono")
        frame.sample_rate = 48000
        container.mux([*stream.encode(frame), *stream.encode()])
    own = stem_tags(AudioFile(source.getvalue()).tags(), "song", "lead")
    (path,), _ = save(tmp_path, chirps(1, 16000)[None], 16000, format, tags=[own])
    assert AudioFile(path).tags() == tags | {"title": "Träume 夢 (lead)"}
    if format not in ("m4a", "mp3"):
        with soundfile.SoundFile(path) as file:
            assert (file.title, file.artist) == ("Träume 夢 (lead)", "A; B=C")


def test_a_tag_in_a_legacy_encoding():
    soundfile.write(file := io.BytesIO(), np.zeros(4000), 16000, format="MP3")
    tagged = file.getvalue() + b"TAG" + "Café".encode("cp1252").ljust(124, b"\0") + b"\xff"
    assert AudioFile(tagged).tags() == {"title": "Café"}
    assert stem_tags({}, "take 1", "lead") == {"title": "take 1 (lead)"}


def test_the_tags_of_public_samples(shared):
    for suffix in ("mp3", "m4a", "opus", "wv"):
        tags = AudioFile(shared / f"formats/mediafile_full.{suffix}").tags()
        wanted = {"title": "full", "comment": "the comments", "lyrics": "the lyrics"}
        assert wanted.items() <= tags.items()
        assert not [name for name in tags if "itun" in name.lower() or "encod" in name.lower()]


@pytest.mark.parametrize("format", FORMATS)
def test_a_write_that_fails_says_why_and_leaves_no_file(tmp_path, monkeypatch, format):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr("tempfile.TemporaryFile", lambda dir: io.BytesIO())
    stems, limits = chirps(2, 16000)[:, None], resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large") as raised:
            save(tmp_path, stems, 16000, format)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert raised.value.errno == errno.EFBIG
    assert not list(tmp_path.iterdir())
