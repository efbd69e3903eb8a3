"""`spatial=True`, from audio to stems, in Python and on the command line."""

import os
from pathlib import Path

import pytest
import soundfile
import torch

from tests.cli.conftest import tfnmf  # noqa: F401
from tests.corpus.helpers import table
from tests.rooms import RATE, heard, in_room, panned, talkers, worst_sdr
from tfnmf import NMF, STFT, FastMNMF, InputError, load, load_audio, separate
from tfnmf.audio import blocks
from tfnmf.audio.blocks import resampled
from tfnmf.separation.spatial_cues import arrivals_differ, sample_spectra, stand_apart


def spatial(audio, sources=2, rate=RATE, **options):
    stems = separate(audio, rate, sources, spatial=True, **{"n_iter": 10} | options)
    assert stems.shape == (sources, *audio.shape)
    assert (stems.sum(0) - audio).abs().max() <= 1e-5 * audio.abs().max()
    return stems


def test_talkers_in_a_room_come_apart_loudest_first():
    images = in_room() * torch.tensor([0.5, 1]).view(2, 1, 1)
    stems = spatial(images.sum(0), n_iter=None)
    assert worst_sdr(images, stems) > 12
    assert (stems[0] - images[1]).norm() < 0.2 * images[1].norm()


def test_blocks_leave_no_seams(monkeypatch):
    audio = in_room(seconds=1).sum(0)
    whole = spatial(audio)
    monkeypatch.setattr(blocks, "cells_at_once", lambda device: 3000)
    torch.testing.assert_close(spatial(audio), whole, atol=1e-4, rtol=0)


@pytest.mark.parametrize("fitted_at", [RATE, 3 * RATE])
def test_a_fit_at_another_rate_gives_stems_at_the_recordings(fitted_at):
    images = torch.stack([resampled(x, RATE, 2 * RATE) for x in in_room(seconds=2)])
    stft = STFT.from_ms(64, sample_rate=fitted_at)
    assert worst_sdr(images, spatial(images.sum(0), rate=2 * RATE, stft=stft)) > 10


def test_a_panned_mix_is_never_worse_than_without():
    apart, crowded = panned([15.0, 45, 70]), panned([45.0, 45, 20]).sum(0)
    plain = separate(apart.sum(0), RATE, 3)
    assert worst_sdr(apart, spatial(apart.sum(0), 3)) > max(8, worst_sdr(apart, plain) + 2)
    assert torch.equal(spatial(crowded, 3, n_iter=None), separate(crowded, RATE, 3))


def test_what_the_channels_are_judged_to_show():
    def judged(images):
        spectra = sample_spectra(images.sum(0), RATE, images.shape[-1])
        return arrivals_differ(spectra), [stand_apart(spectra, n) for n in (2, 3)]

    assert judged(in_room(echo=1))[0]
    assert judged(panned([20.0, 45])) == (False, [True, False])
    assert judged(panned([0.0, 90, 135])) == (False, [True, True])
    assert judged(panned([45.0, 45])) == (False, [False, False])
    crossed = heard(talkers(2), [[1, 0.4], [0.4, 1]], echo=0.7)
    assert judged(crossed)[1][0]
    unrelated = torch.randn(1, 2, 3 * RATE, generator=torch.Generator().manual_seed(0))
    assert judged(unrelated) == (False, [False, False])


@pytest.mark.parametrize(
    "gains", [[1, 1], [1, 0], [1, -1], [0, 0], [1, 1, 0, -1], [0, 0, 0]], ids=str
)
@pytest.mark.parametrize("samples", [1, 100, 3000])
def test_odd_channels_and_short_clips_give_whole_stems(gains, samples):
    one = talkers(1, 1)[:, 2000 : 2000 + samples] + 0.01
    assert spatial(one * torch.tensor(gains)[:, None], n_iter=3).abs().max() < 2


@pytest.mark.parametrize(
    ("channels", "options", "message"),
    [
        (1, {}, "mono"),
        (9, {}, "at most 8"),
        (2, {"sources": None}, "number of sources"),
        (2, {"model": NMF(4)}, "leave the model out"),
        (2, {"misi": 2}, "leave out misi"),
        (2, {"stft": STFT(sample_rate=RATE, n_mels=40)}, "linear"),
        (2, {"spatial": False, "model": FastMNMF()}, "spatial=true"),
    ],
)
def test_refusals(channels, options, message):
    with pytest.raises(InputError, match=message):
        separate(torch.ones(channels, 2000), RATE, **{"sources": 2, "spatial": True} | options)


def write_folder(**recordings):
    os.mkdir("in")
    for name, images in recordings.items():
        soundfile.write(f"in/{name}.wav", images.sum(0).T, RATE, "FLOAT")


def test_a_folder_is_batched_and_goes_on_past_a_mono_file(tfnmf, monkeypatch):  # noqa: F811
    rooms = {
        "a": in_room(seconds=2),
        "b": in_room(seconds=1.9, seed=1),
        "c": in_room(2, 3, seconds=2),
    }
    write_folder(**rooms, centred=panned([45.0, 45], seconds=2), single=rooms["a"][:, :1])
    shapes, fit = [], FastMNMF.fit
    monkeypatch.setattr(
        FastMNMF, "fit", lambda m, V, **k: shapes.append(V.shape[:-2]) or fit(m, V, **k)
    )
    words = "separate", "in", "output=out", "sources=2", "spatial=true", "fit.n_iter=10"
    ran = tfnmf(*words, "report=false", "runner.workers=1", status=1)
    assert sorted(shapes) == [(2, 2), (3,)]
    errors = {Path(row["path"]).stem: row["error"] for row in table("out/index.csv")}
    assert "mono" in errors.pop("single")
    assert not any(errors.values())
    assert "do not show 2 separate places" in ran.out + ran.err
    assert load("out/centred.wav.safetensors").model.name == "nmf"
    for name, images in rooms.items():
        stems = [load_audio(f"out/{name}.wav/source_{n}.wav")[0] for n in (1, 2)]
        assert worst_sdr(images, torch.stack(stems)) > 10


def test_the_hint_is_given_once_and_only_for_delays(tfnmf):  # noqa: F811
    write_folder(
        a=in_room(seconds=1), b=in_room(seconds=1, seed=1), mix=panned([20.0, 60], seconds=1)
    )
    words = "sources=2", "fit.n_iter=2", "report=false", "runner.workers=1"
    for source, count in (("in", 1), ("in/mix.wav", 0)):
        ran = tfnmf("separate", source, f"output=out{count}", *words)
        assert (ran.out + ran.err).count("spatial=true") == count
