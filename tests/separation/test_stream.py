import gc
from functools import cache

import numpy as np
import pytest
import soxr
import torch

import tfnmf
from tests.separation.helpers import RATE, assert_sums_to, duet, levelled, singer, snr, tune
from tfnmf import NMF, STFT, InputError, Stream, separate
from tfnmf.audio import save_audio

SPECTRA = STFT(1024, 256, power=1.0, sample_rate=RATE)
TRUE = duet(seconds=1.5)
MIXTURE = TRUE.sum(0)
HISS = levelled(np.random.default_rng(0).standard_normal(8 * RATE))


@cache
def books(model=None):
    V = {name: SPECTRA(tune(name, 9, 2)[0]) for name in ("cello", "flute")}
    return {name: (model or NMF(5)).fit(x, stft=SPECTRA, n_iter=10) for name, x in V.items()}


@cache
def noise():
    return {"noise": NMF(1).fit(SPECTRA(HISS[-RATE:]), stft=SPECTRA, n_iter=10)}


def run(live, audio, sizes=160):
    return torch.cat([*map(live.push, audio.split(sizes, -1)), live.flush()], -1)


@pytest.mark.parametrize("free", [0, 3])
def test_the_stems_sum_to_the_input_however_it_is_cut(free):
    audio = torch.stack([MIXTURE, TRUE[0]])[:, :9001]
    cuts = (9001, 160, [0, 1, 255, 1, 0, 5000, 3744])
    first, *others = (run(Stream(RATE, books(), free), audio, sizes) for sizes in cuts)
    assert len(first) == 2 + bool(free)
    assert_sums_to(first, audio)
    assert all(torch.equal(first, other) for other in others)


@pytest.mark.parametrize("samples", [1, 700, 1024])
def test_a_stream_shorter_than_its_window_and_a_second_one_after_it(samples):
    live = Stream(RATE, books())
    assert live.flush().shape == (2, 0)
    for audio in (MIXTURE[900 : 900 + samples], HISS[: 2 * samples].view(2, -1)):
        assert_sums_to(run(live, audio), audio)


def test_less_than_a_window_is_held_back():
    live, held, most = Stream(RATE, books()), 0, 0
    for block in MIXTURE[:3000].split(7):
        held += len(block) - live.push(block.numpy()).shape[-1]
        most = max(most, held)
    assert live.delay - 7 <= most < live.delay == SPECTRA.n_fft


@pytest.mark.parametrize("rate", [RATE, 11025, 44100])
def test_it_separates_as_well_as_the_whole_recording(rate):
    true = torch.from_numpy(soxr.resample(TRUE.T.numpy(), RATE, rate)).T
    stems = run(Stream(rate, books()), true.sum(0))
    assert_sums_to(stems, true.sum(0))
    whole = separate(true.sum(0), rate, dictionaries=books())
    assert (snr(true, stems) > snr(true, whole) - 0.5).all()


def test_recordings_are_transposed(tmp_path):
    files = {name: tmp_path / f"{name}.wav" for name in ("cello", "flute")}
    for name, path in files.items():
        save_audio(path, tune(name, 9, 2)[0][None], round(RATE * 2 ** (2 / 12)))
    stems = run(Stream(RATE, files), MIXTURE)
    whole = separate(MIXTURE, RATE, dictionaries=files, monophonic=False)
    assert (snr(TRUE, stems) > snr(TRUE, whole).clamp_min(10) - 0.5).all()


def test_the_hosts_default_device_changes_nothing(tmp_path):
    save_audio(path := tmp_path / "cello.wav", TRUE[:1], RATE)
    audio, given = MIXTURE[:9000], {"cello": path}

    def stems():
        live = Stream(RATE, given, free=2)
        return torch.cat([run(live, audio, 9000), separate(audio, RATE, dictionaries=given)])

    expected = stems()
    with torch.device("meta"):
        assert torch.equal(stems(), expected)


def test_free_components_learn_a_voice_under_a_noise():
    voice = singer(seconds=0.3)[0].repeat(4)[: 7 * RATE]
    true, late = torch.stack([HISS[: 7 * RATE], voice]), slice(5 * RATE, None)
    live = Stream(RATE, noise(), free=8)
    assert live.names == ["noise", "rest"]
    stems, whole = (
        run(live, true.sum(0), 4000),
        separate(true.sum(0), RATE, dictionaries=noise(), free=8),
    )
    assert snr(true[:, late], stems[:, late])[1] > snr(true[:, late], whole[:, late])[1] - 1.5
    learned = live._fitter._step.atoms
    assert torch.allclose(
        learned[0],
        noise()["noise"].factors["templates"][:, 0] / noise()["noise"].factors["templates"].sum(),
    )
    assert learned[1:].amax(1).max() > 10 * learned[0].max()  # partials, where the hiss is flat


def test_memory_stays_constant(monkeypatch):
    monkeypatch.setattr(tfnmf.separation.causal, "_MEMORY_BATCHES", 2)
    live = Stream(RATE, noise(), free=2)

    def held():
        live.push(HISS[: 48 * SPECTRA.hop])
        gc.collect()
        return sum(x.numel() for x in gc.get_objects() if type(x) is torch.Tensor)

    assert held() == held()


def test_silence_and_a_jump_in_level_stay_finite():
    audio = torch.cat([torch.zeros(6000), 1e-9 * HISS[:6000], 3e4 * MIXTURE[:6000]])
    assert_sums_to(run(Stream(RATE, noise(), free=2), audio), audio)


def test_a_bad_block_is_refused_and_the_stream_goes_on():
    live, (head, tail) = Stream(RATE, noise(), free=2), MIXTURE[:9000].split(5000)
    stems = [live.push(head)]
    for block, message in (
        (torch.tensor([0, torch.nan]), "NaN"),
        (torch.full((9,), 1e30), "too large"),
        (torch.zeros(2, 160), "has 1 channel"),
        (torch.zeros(160, 1), "samples come first"),
        ([0.0], "tensor or an array"),
    ):
        with pytest.raises(InputError, match=message):
            live.push(block)
    stems += [live.push(tail), live.flush()]
    assert torch.equal(torch.cat(stems, -1), run(Stream(RATE, noise(), free=2), MIXTURE[:9000]))


def test_another_model_with_independent_frames_is_fitted_frame_by_frame():
    class Own(NMF):
        pass

    true = TRUE[:, :6000]
    stems = run(Stream(RATE, books(Own(5)), free=1, model=Own()), true.sum(0))
    assert_sums_to(stems, true.sum(0))
    assert snr(true, stems[:2]).min() > 3


@pytest.mark.parametrize(
    "model", [tfnmf.MarkovNMF(2, 2), tfnmf.ConvolutiveNMF(2, 2), NMF(2, continuity=1)], ids=str
)
def test_a_model_that_cannot_be_causal_is_refused(model):
    with pytest.raises(InputError, match="cannot be causal"):
        Stream(RATE, books(model))


def test_it_needs_two_things_to_tell_apart():
    with pytest.raises(InputError, match="nothing to be separated from"):
        Stream(RATE, noise())
    with pytest.raises(InputError, match="needs dictionaries"):
        Stream(RATE, free=4)
