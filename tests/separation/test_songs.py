"""The lead and the drums of synthetic songs, and of real ones where they are at hand."""

import pytest
import torch

import tfnmf
from tests.recordings import RATE
from tests.separation.helpers import assert_sums_to, band, drums, singer, snr, tune
from tfnmf import separate
from tfnmf.audio.blocks import resampled
from tfnmf.ops.smoothing import median_of, moving_mean
from tfnmf.separation import Separator, si_sdr
from tfnmf.separation.refinement import repeating_part
from tfnmf.separation.routes import route_for
from tfnmf.separation.stereo import wiener_filter

SONG = torch.stack([singer()[0], band()])


def panned(source, degrees):
    angle = torch.tensor(degrees * torch.pi / 180)
    return torch.stack([angle.cos() * source, angle.sin() * source])


@pytest.mark.parametrize("rate", [RATE, 44100])
def test_the_lead_comes_first(rate):
    true = resampled(SONG, RATE, rate)
    stems = separate(true.sum(0), rate, "lead")
    assert_sums_to(stems, true.sum(0))
    assert snr(true, stems).min() > 10


def test_vocals_means_lead():
    audio = SONG.sum(0)[:RATE]
    assert torch.equal(separate(audio, RATE, "vocals"), separate(audio, RATE, "lead"))


def test_a_singer_alone_leaves_no_accompaniment():
    voice = singer([69, 69, 69, 67, 69, 69])[0]
    assert separate(voice, RATE, "lead")[1].norm() < 0.1 * voice.norm()


@pytest.mark.parametrize(
    "pattern", ["phrases/singing_female.*", "phrases/*carnatic.*", "notes/voice_male_oo/*"]
)
def test_nor_does_a_real_one_who_holds_notes(shared, pattern):
    paths = sorted((shared / "audio").glob(pattern))
    voice = torch.cat([tfnmf.load_audio(path, RATE, duration=2.5)[0][0] for path in paths])
    assert separate(voice, RATE, "lead")[1].norm() < 0.2 * voice.norm()


def test_a_bass_that_is_alone_for_moments_does_not_take_a_quiet_leads_place(shared):
    folder = shared / "multitrack/songs/mdbjazz_cool"
    if not folder.is_dir():
        pytest.skip(f"needs {folder.name} in ../shared, which the project does not ship")
    paths = (folder / f"{name}.flac" for name in ("melody", "accompaniment"))
    true = torch.cat([tfnmf.load_audio(path, RATE)[0] for path in paths])
    gains = si_sdr(true, separate(true.sum(0), RATE, "lead")) - si_sdr(true, true.sum(0))
    assert gains.mean() > 5


def test_a_band_alone_gives_a_quiet_lead():
    assert separate(band(), RATE, "lead")[0].norm() < 1e-3 * band().norm()


@pytest.mark.parametrize(
    ("sources", "pair"),
    [("lead", SONG), ("harmonic_percussive", torch.stack([tune("piano", 0, 3)[0], drums(3)]))],
)
def test_stereo_position_helps_wherever_the_source_is(sources, pair):
    true = torch.stack([panned(pair[0], 15), panned(pair[1], 60)])
    mono = snr(pair, separate(pair.sum(0), RATE, sources))
    assert (snr(true, separate(true.sum(0), RATE, sources)) > mono + 3).all()


@pytest.mark.parametrize("sources", ["lead", "harmonic_percussive"])
def test_one_channel_twice_is_as_mono(sources):
    audio = SONG.sum(0)[: 2 * RATE]
    twice = separate(audio.expand(2, -1), RATE, sources)
    assert snr(separate(audio, RATE, sources), twice[:, 0]).min() > 30


def test_a_voice_is_not_percussive():
    voice = singer([62, 0, 66, 0, 69, 0, 64, 0] * 3, seconds=0.12)[0]
    assert separate(voice, RATE, "harmonic_percussive")[1].norm() < 0.15 * voice.norm()


def test_the_wiener_filter_is_its_matrix_equation():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(2, 1, 1, dtype=torch.complex128, generator=generator)
    masks, places = torch.tensor([0.3, 0.5, 0.2]), [(0.2, -0.5, 0.4), (-0.6, 0.1, 0.3), (0, 0.9, 0)]
    covariances = [
        mask * torch.tensor([[1 + a, b + 1j * c], [b - 1j * c, 1 - a]]).cdouble()
        for mask, (a, b, c) in zip(masks, places, strict=True)
    ]
    found = wiener_filter(x, masks[:, None, None], torch.tensor(places)[..., None])
    for own, covariance in zip(found, covariances, strict=True):
        expected = covariance @ torch.linalg.solve(sum(covariances), x[:, 0])
        torch.testing.assert_close(own[:, 0], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("count", [1, 2, 7, 8, 9])
def test_the_median_is_torchs(count):
    x = torch.rand(count, 50, generator=torch.Generator().manual_seed(0))
    assert torch.equal(median_of(x.unbind()), x.median(0).values)


@pytest.mark.parametrize("reach", [0, 1, 5, 8, 40])
def test_the_moving_mean_keeps_a_quiet_passage_after_a_loud_one(reach):
    x = torch.rand(2, 30, generator=torch.Generator().manual_seed(0))
    x[:, :3] *= 1e12
    means = [x[:, max(0, t - reach) : t + reach + 1].mean(1) for t in range(30)]
    torch.testing.assert_close(moving_mean(x, reach), torch.stack(means, 1))


def test_what_repeats_is_found_without_what_does_not():
    loop = torch.rand(30, 7, generator=torch.Generator().manual_seed(0)).repeat(1, 90)
    V = loop.clone()
    V[4, 300:310] += 5
    assert torch.equal(repeating_part(V, loop, 0.1), loop)


def test_true_stems_are_pooled_by_name():
    route = route_for(Separator("vocals"))
    pools = {"lead": ["Lead Vox", "vocals"], "accompaniment": ["bass"]}
    assert route.references(["Lead Vox", "bass", "vocals"]) == ({}, pools)
    with pytest.raises(tfnmf.InputError, match="vocal or voice"):
        route.references(["bass", "drums"])


def test_the_lead_needs_its_model():
    with pytest.raises(tfnmf.InputError, match="needs model=lead"):
        separate(SONG.sum(0), RATE, "lead", model=tfnmf.NMF(4))
