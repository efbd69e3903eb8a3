"""A band's four stems, of a synthetic song and of real ones where they are at hand."""

import numpy as np
import pytest
import soundfile
import torch

import tfnmf
from scripts.benchmarks import songs
from tests.cli.conftest import tfnmf as command  # noqa: F401
from tests.recordings import RATE, note
from tests.separation.helpers import assert_sums_to, drums, singer, snr
from tests.separation.test_songs import panned
from tfnmf import separate
from tfnmf.separation import Separator, si_sdr
from tfnmf.separation.routes import route_for

STEMS = ["vocals", "drums", "bass", "other"]


def song():
    """[4, samples], equally loud."""
    t = np.arange(round(0.6 * RATE)) / RATE
    fade = np.minimum(1, np.minimum(t, t[::-1]) / 0.03)
    bass = [
        fade * sum(np.sin(2 * np.pi * n * hz * t) / n**1.5 for n in range(1, 7))
        for hz in (55, 55, 73.4, 65.4, 82.4, 73.4)
    ]
    chords = [sum(note("piano", root + n, 1.8) for n in (0, 4, 7)) for root in (60, 57)]
    played = (torch.from_numpy(np.concatenate(x)).float() for x in (bass, chords))
    stems = torch.stack([singer((69, 72, 76, 0, 74, 71))[0], drums(3.6), *played])
    return 0.1 * stems / stems.std(1, keepdim=True)


SONG = song()
SHORT = torch.stack([panned(x, 20 * n + 15) for n, x in enumerate(SONG[:, :RATE])]).sum(0)


@pytest.fixture(scope="module")
def mono():
    return separate(SONG.sum(0), RATE, "band")


def test_each_stem_is_its_source(mono):
    assert_sums_to(mono, SONG.sum(0))
    assert snr(SONG, mono).min() > 5


def test_stereo_position_helps(mono):
    true = torch.stack([panned(x, at) for x, at in zip(SONG, (45, 10, 45, 80), strict=True)])
    stems = separate(true.sum(0), RATE, "band")
    assert_sums_to(stems, true.sum(0))
    assert snr(true, stems).mean() > snr(SONG, mono).mean() + 2


def test_a_list_gives_those_stems_in_its_order_and_the_rest():
    vocals, beat, bass, other = separate(SHORT, RATE, "band")
    for sources, expected in [
        (["drums", "vocals"], [beat, vocals, bass + other]),
        ("bass", [bass, vocals + beat + other]),
        (STEMS[::-1], [other, bass, beat, vocals]),
    ]:
        torch.testing.assert_close(separate(SHORT, RATE, sources), torch.stack(expected))


@pytest.mark.parametrize("absent", [0, 1])
def test_what_is_absent_is_nearly_silent(absent):
    audio = SONG.sum(0) - SONG[absent]
    assert separate(audio, RATE, "band")[absent].norm() < 0.05 * audio.norm()


@pytest.mark.parametrize(
    ("audio", "rate", "options"),
    [
        (torch.zeros(2, 3000), RATE, {}),
        (SHORT[:, 4000:4001], 44100, {}),
        (1e-12 * SHORT[[0, 1, 0], :5000].double(), 8000, {"misi": 1}),
        (SHORT[0, :5000], RATE, {"stft": tfnmf.STFT(256, 128, power=2), "exponent": 2}),
    ],
)
def test_odd_recordings_and_options(audio, rate, options):
    assert_sums_to(separate(audio, rate, "band", **options), audio)


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        (["vocals", "piano"], "vocals, drums, bass, other, not .*piano"),
        ([], "some of vocals"),
        ([2], "a number or band, lead"),
        ([["bass"]], "some of vocals"),
        (["bass", "bass"], "twice"),
        ("vocals,drums", r"lead, .*band.*a list such as \[vocals,drums\]"),
        ({"bass"}, "a number, a word such as lead"),
        (True, "a number, a word such as lead"),
    ],
)
def test_a_wrong_request_says_what_sources_takes(sources, message):
    with pytest.raises(tfnmf.InputError, match=message):
        separate(SHORT, RATE, sources)


def test_true_stems_are_pooled_by_name():
    names = ["Bass Drum", "Lead Vox", "bass", "lead guitar", "piano"]
    _, pools = route_for(Separator("band")).references(names)
    assert pools == dict(zip(STEMS, [names[1:2], names[:1], names[2:3], names[3:]], strict=True))
    assert route_for(Separator("drums")).references(names)[1]["rest"] == names[1:]
    with pytest.raises(tfnmf.InputError, match="vocal, drum or bass"):
        route_for(Separator("band")).references(["piano", "violin"])


def test_the_command_names_the_stems_and_stores_every_fit(command, tmp_path):  # noqa: F811
    soundfile.write("song.wav", SHORT.T, RATE)
    command("separate", "song.wav", "output=out", "sources=band")
    assert {path.stem for path in tmp_path.glob("out/song.wav/*.wav")} == set(STEMS)
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert all(f"{name}.wav" in page for name in STEMS)
    fit = tfnmf.load("out/song.wav.safetensors")
    assert fit.others["vocals"].melody()[:30].nanmedian() == pytest.approx(440, rel=0.03)
    assert "earlier run" in command("separate", "song.wav", "output=out", "sources=band").out


def test_the_command_says_which_stems_are_empty(command):  # noqa: F811
    soundfile.write("song.wav", SONG[2:, :RATE].sum(0), RATE)
    printed = command("separate", "song.wav", "sources=[bass,vocals]", "output=out", "report=false")
    assert "Next to nothing was found for vocals." in printed.out + printed.err


def test_a_list_without_its_brackets_is_shown_them(command):  # noqa: F811
    printed = command("separate", "song.wav", "sources=vocals,drums", "output=out", status=2)
    assert "sources=[vocals,drums]" in printed.err


def test_the_benchmark(tmp_path, capsys):
    (tmp_path / "song").mkdir()
    for name, audio in zip(STEMS, SONG, strict=True):
        soundfile.write(tmp_path / "song" / f"{name}.wav", audio, RATE)
    songs.main([str(tmp_path), "band", "--seconds=1"])
    ours, ideal, *stems = map(float, capsys.readouterr().out.rpartition("mean")[2].split())
    assert ideal > ours == pytest.approx(np.mean(stems[:4]), abs=0.01)


def real(shared, track):
    folder = shared / "multitrack/songs" / track
    if not folder.is_dir():
        pytest.skip(f"needs ../shared/multitrack/songs/{track}, which the project does not ship")
    true = torch.stack(
        [tfnmf.load_audio(folder / f"{x}.flac", RATE, duration=12)[0] for x in STEMS]
    )
    return 0.05 * true / true.std((1, 2), keepdim=True)


@pytest.mark.parametrize(("track", "least"), [("mdb_britpop", 7.8), ("mdb_rockabilly", 9.2)])
def test_a_real_song(shared, track, least):
    true = real(shared, track)
    found, true = separate(true.sum(0), RATE, "band").flatten(1), true.flatten(1)
    assert (si_sdr(true, found) - si_sdr(true, true.sum(0))).mean() > least


@pytest.mark.parametrize("absent", [0, 1])
def test_a_real_guitar_is_no_voice_and_no_drum(shared, absent):
    true = real(shared, "mdb_rock")
    audio = true.sum(0) - true[absent]
    assert separate(audio, RATE, "band")[absent].norm() < 0.1 * audio.norm()
