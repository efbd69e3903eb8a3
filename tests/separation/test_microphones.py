"""Channels that are dead, interrupted, inverted, late or drifting."""

import warnings
from functools import cache

import numpy as np
import pytest
import soundfile
import soxr
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.cli.conftest import tfnmf  # noqa: F401
from tests.gpu.standin import PRODUCTS, rounded_as_tf32
from tests.rooms import RATE, heard, in_room, panned, talkers, worst_sdr
from tfnmf import load_audio, separate
from tfnmf.separation.channel_check import CHECK_RATE, check_microphones
from tfnmf.separation.channel_timing import Timing

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHARED = slice(RATE // 5, -RATE // 5)  # At either end, a late channel has no partner.


@cache
def room(channels):
    return in_room(2, channels, seconds=4)


def hiss(level=1e-3, start=0, end=None):
    def change(x):
        part = x[round(start * RATE) : end and round(end * RATE)]
        part[:] = level * np.random.default_rng(0).standard_normal(len(part))
        return x

    return change


def late(seconds):
    shift = round(seconds * RATE)
    return lambda x: np.pad(x, (max(shift, 0), max(-shift, 0)))[max(-shift, 0) :][: len(x)]


def drift(ppm):
    return lambda x: np.pad(soxr.resample(x, 1e6, 1e6 + ppm), (0, 99))[: len(x)]


def spoil(images, change, channels=(-1,)):
    spoilt = images.numpy().copy()
    for image in spoilt:
        for channel in channels:
            image[channel] = change(image[channel])
    return torch.from_numpy(spoilt)


def check(images):
    verdict = check_microphones(soxr.resample(images.sum(0).T.numpy(), RATE, CHECK_RATE).T)
    return verdict.repair, verdict.left_out + verdict.repaired


def test_good_channels_are_left_alone():
    first_half = torch.arange(4 * RATE) < 2 * RATE
    in_turns = room(2) * torch.stack([first_half, ~first_half])[:, None]
    unequal = room(3) * torch.tensor([1, 0.01, 3])[:, None]
    mixes = panned([0.0, 45, 90]), panned([0.0, 90]), panned([45.0, 45])
    for images in (room(2), room(4), in_turns, unequal, *mixes):
        repair, said = check(images)
        assert (repair.is_needless(images.shape[1]), said) == (True, [])


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (hiss(0), "is silent"),
        (hiss(), "holds only steady noise"),
        (hiss(1.0), "holds only steady noise"),
        (lambda x: 0.1 * np.sin(np.arange(len(x)) * (314 / RATE)), "holds only steady noise"),
        (lambda x: talkers(1, 4, seed=5)[0].numpy(), "has no sound in common"),
        (lambda x: x + hiss(0.01)(x.copy()), "is much noisier"),
        (hiss(0, 1.5, 1.7), "drops out from 1.5 to 1.7 s"),
        (hiss(start=2), "drops out from 2.0"),
        (lambda x: np.r_[x[: 2 * RATE], late(0.1)(x)[2 * RATE :]], "drops out"),
    ],
)
def test_a_bad_channel_is_left_out(change, fault):
    repair, (said,) = check(spoil(room(3), change, [1]))
    assert repair.timings == {0: Timing(), 2: Timing()}
    assert said.startswith(f"channel 1 {fault}")


@pytest.mark.parametrize(
    ("change", "channels", "lag", "ppm", "sign"),
    [
        (np.negative, [0], 0, 0, -1),
        (late(-0.7), [0], -0.7, 0, 1),
        (lambda x: -late(0.03)(x), [1], 0.03, 0, -1),
        (lambda x: drift(-150)(late(0.2)(x)), [2, 3], 0.2, -150, 1),
    ],
    ids=["inverted", "early", "both", "a second recorder"],
)
def test_timing_is_measured_against_the_majority(change, channels, lag, ppm, sign):
    repair, said = check(spoil(room(4), change, channels))
    assert [int(text.split()[1]) for text in said] == channels
    (timing,) = {repair.timings[m] for m in channels}
    assert timing.lag == pytest.approx(lag, abs=1e-3)
    assert (1e6 * timing.drift, timing.sign) == (pytest.approx(ppm, abs=2), sign)


def test_a_timing_is_removed_and_restored():
    def wave(seconds):
        return np.sin(2000 * seconds) + np.sin(517 * seconds)

    timing, seconds = Timing(0.05, 3e-4, -1), np.arange(RATE) / RATE
    recorded, middle = -wave(seconds / (1 + timing.drift) - timing.lag), slice(999, -999)
    for found, true in (
        (timing.remove(recorded, RATE), wave(seconds)),
        (timing.restore(wave(seconds), RATE), recorded),
    ):
        np.testing.assert_allclose(found[middle], true[middle], atol=1e-3)


def stems_of(images):
    audio = images.sum(0)
    stems = separate(audio, RATE, 2, spatial=True)
    torch.testing.assert_close(stems.sum(0), audio, atol=1e-5, rtol=0)
    return stems


@cache
def clean_sdr():
    return worst_sdr(room(2)[..., SHARED], stems_of(room(2))[..., SHARED])


@pytest.mark.parametrize(
    ("change", "said"),
    [(np.negative, "polarity"), (late(0.1), "100 ms late"), (drift(100), "ppm")],
)
def test_repaired_channels_separate_as_good_ones_do(change, said):
    images = spoil(room(2), change)
    with pytest.warns(UserWarning, match=f"channel 1 .*{said}"):
        stems = stems_of(images)
    assert worst_sdr(images[..., SHARED], stems[..., SHARED]) > clean_sdr() - 1.5


@pytest.mark.parametrize("seconds", [0.005, -0.0075])
def test_a_distant_microphone_costs_nothing(seconds):
    images = spoil(room(2), late(seconds))
    assert worst_sdr(images, stems_of(images)) > clean_sdr() - 1.5


def test_sources_on_both_sides_of_distant_microphones_are_not_moved():
    images = heard(talkers(2, 4), torch.ones(2, 2), [[0.0, 40], [40, 0]], echo=0.3)
    assert check(images)[0].is_needless(2)


def test_a_pair_is_kept_across_a_dropout():
    images = spoil(room(2), hiss(0, 1.5, 2.5))
    with pytest.warns(UserWarning, match="channel 1 drops out from 1.5"):
        stems = stems_of(images)
    later, inside = slice(round(2.7 * RATE), None), slice(round(1.7 * RATE), round(2.3 * RATE))
    assert worst_sdr(images[..., later], stems[..., later]) > 10
    assert (stems[0] - stems[1])[0, inside].norm() > 0.3 * stems.sum(0)[0, inside].norm()


def test_one_good_channel_is_separated_as_mono():
    images = spoil(room(2), hiss(0.1), [0])
    with pytest.warns(UserWarning, match="channel 0 holds only|only one channel") as said:
        stems = stems_of(images)
    assert len(said) == 2
    torch.testing.assert_close(stems[:, 1], separate(images.sum(0)[1], RATE, 2))


def test_the_command_names_the_channels_and_render_repeats_the_repair(tfnmf):  # noqa: F811
    images = spoil(spoil(room(3), hiss(), [2]), late(0.1), [1])
    soundfile.write("room.wav", images.sum(0).T, RATE, "FLOAT")
    ran = tfnmf("separate", "room.wav", "sources=2", "spatial=true", "output=out")
    assert "channel 2 holds only steady noise" in ran.err
    assert "channel 1 is 100 ms late" in ran.err
    with warnings.catch_warnings(action="always"):
        assert "channel 2" in tfnmf("render", "out/room.wav.safetensors", "output=again").err
    stems, again = (
        torch.stack([load_audio(f"{folder}/source_{n}.wav")[0] for n in (1, 2)])
        for folder in ("out/room.wav", "again")
    )
    torch.testing.assert_close(again, stems)
    torch.testing.assert_close(stems.sum(0), images.sum(0), atol=1e-5, rtol=0)
    assert worst_sdr(images[:, :2, SHARED], stems[:, :2, SHARED]) > clean_sdr() - 1.5


def test_tf32_leaves_the_stems():
    """Close microphones in a dry room differ by less than TF32's rounding."""
    images = heard(
        talkers(2, 2), torch.ones(2, 4), torch.tensor([[0.3], [-0.2]]) * torch.arange(4), 0.01
    )
    exact = worst_sdr(images, stems_of(images))
    before, torch.backends.cuda.matmul.fp32_precision = (
        torch.backends.cuda.matmul.fp32_precision,
        "tf32",
    )
    try:
        with RoundedProducts():
            assert worst_sdr(images, stems_of(images)) == pytest.approx(exact, abs=0.1)
    finally:
        torch.backends.cuda.matmul.fp32_precision = before


class RoundedProducts(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        args = list(args)
        if (first := PRODUCTS.get(function.overloadpacket.__name__)) is not None:
            args[first : first + 2] = map(rounded_as_tf32, args[first : first + 2])
        return function(*args, **(kwargs or {}))
