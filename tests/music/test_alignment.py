import re
import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import soundfile
import soxr
import torch

from scripts.benchmarks import scores as benchmark
from tests.recordings import RATE, note
from tests.separation.helpers import snr
from tfnmf import corpus, load, separate
from tfnmf.music import warping
from tfnmf.music.features import ANALYSIS, Features
from tfnmf.music.placement import Placement, place
from tfnmf.separation import Note, Separator, read_score

SCALE = np.array([0, 2, 4, 5, 7, 9, 11, 12])


@cache
def score(seed=0, seconds=12):
    """A duet in C major and in strict time."""
    random, notes = np.random.default_rng(seed), []
    for name, lowest, lengths in (("violin", 60, (0.25, 0.5)), ("guitar", 48, (0.5, 1))):
        start = 0
        while start < seconds:
            end = min(seconds, start + random.choice(lengths))
            notes.append(Note(lowest + random.choice(SCALE), start, start := end, name))
    return tuple(notes)


def timed(notes, written, played):
    def at(seconds):
        return np.interp(seconds, written, played)

    return [replace(x, start=at(x.start), end=at(x.end)) for x in notes]


def perform(notes, tuning=0.0, after=0.5):
    """The violin and the guitar [2, samples], over a faint hiss."""
    samples = round((max(x.end for x in notes) + after) * RATE)
    parts = 1e-4 * np.random.default_rng(0).standard_normal((2, samples))
    for x in notes:
        sound = note(x.source, x.pitch + tuning, min(x.end - x.start, 1.5))
        parts[int(x.source == "guitar"), round(x.start * RATE) :][: len(sound)] += sound
    return torch.from_numpy(parts).float()


def placed(notes, audio, mode="auto"):
    resampled = soxr.resample(audio.sum(0).numpy(), RATE, ANALYSIS.sample_rate)
    return place(notes, ANALYSIS(resampled).T.numpy(), mode)


def assert_found(placement, played):
    """Each played note has one of its pitch within 0.1 s, and most within 0.03 s."""
    errors = [
        min(abs(x.start - y.start) for y in placement.notes if y.pitch == x.pitch) for x in played
    ]
    assert max(errors) < 0.1
    assert np.median(errors) < 0.03


RUBATO = [0, 3, 6, 9, 12], [2, 4.3, 8, 10.5, 14.2]


@pytest.mark.parametrize(
    ("written", "played", "tuning", "tempo"),
    [
        (*RUBATO, 0, 0.88),
        ([0, 12], [0, 7], -1, 1.71),
        ([0, 12], [4, 28], 0.5, 0.5),
        ([0, 5.999, 6, 12], [0, 6, 9, 15], 0.9, 1.0),
    ],
    ids=["rubato", "fast and flat", "slow and late", "a pause and sharp"],
)
def test_a_performance_is_followed(written, played, tuning, tempo):
    notes = timed(score(), written, played)
    found = placed(score(), perform(notes, tuning))
    assert_found(found, notes)
    assert (len(found.notes), found.warnings) == (len(notes), [])
    assert found.tuning == pytest.approx(tuning, abs=0.05)
    assert int(re.search(r"(\d+)% of its tempo", found.remarks[0])[1]) / 100 == pytest.approx(
        tempo, 0.1
    )
    assert ("cents" in found.remarks[-1]) == bool(tuning)


def test_a_recording_of_part_of_the_score():
    whole = score(1, 60)
    notes = timed([x for x in whole if 30 <= x.start < 38], [30, 40], [1, 12])
    found = placed(whole, perform(notes))
    assert_found(found, notes)
    assert 0 <= len(found.notes) - len(notes) <= 4  # Those at either end may reach into it.
    missing = len(whole) - len(found.notes)
    assert found.warnings == [
        f"{missing} of the score's {len(whole)} notes fall outside the recording"
    ]


def test_a_repeat_that_is_not_written_out():
    notes = [*timed(score(), [0, 12], [0, 11]), *timed(score(), [0, 12], [11, 24])]
    found = placed(score(), perform(notes))
    assert_found(found, notes)
    assert "in 2 passages" in found.remarks[0]


def test_a_score_of_part_of_the_recording():
    found = placed(score(), perform([*score(), *timed(score(5, 6), [0, 6], [13, 19])]))
    assert found.notes == score()
    assert round(found.uncovered) == 6


def test_times_that_fit_are_kept_unless_alignment_is_asked_for():
    notes = timed(score(), *RUBATO)
    audio = perform(notes)
    kept, moved = placed(notes, audio), placed(notes, audio, True)
    assert (list(kept.notes), kept.warnings) == (notes, [])
    assert kept.remarks == ["Kept the score's times, which fit the recording."]
    assert moved.remarks[0].startswith("Aligned")
    assert_found(moved, notes)
    assert_found(placed(timed(notes, [0, 11, 15], [0, 11, 17]), audio), notes)  # only late on

    forced = placed(score(), audio, False)
    assert forced.notes == score()
    assert "align=auto would move them" in forced.warnings[0]


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_another_piece_in_the_same_key_gets_a_warning(seed):
    assert "another piece" in placed(score(seed), perform(score())).warnings[0]


def test_stems_from_a_strict_score_are_as_good_as_from_the_exact_times():
    notes = timed(score(), *RUBATO)
    true = perform(notes, 0.7)
    exact, aligned = (snr(true, separate(true.sum(0), RATE, score=x)) for x in (notes, score()))
    assert aligned.mean() > exact.mean() - 1 > 9


def test_the_aligned_notes_lie_beside_the_stems(tmp_path):
    notes = timed(score(seconds=6), [0, 6], [1, 8])
    soundfile.write(tmp_path / "duet.wav", perform(notes).sum(0), RATE)
    stems = Separator(score=[replace(x, source=f"={x.source}") for x in score(seconds=6)])
    corpus.separate(tmp_path / "duet.wav", tmp_path / "out", stems=stems, report=False)
    written = read_score(tmp_path / "out/duet.wav/aligned.csv")
    assert {x.source for x in written} == {"'=violin", "'=guitar"}
    np.testing.assert_allclose([x.start for x in written], [x.start for x in notes], atol=0.1)
    (factors,) = (tmp_path / "out").glob("*.safetensors")
    assert load(factors).info["remarks"][0].startswith("Aligned the score: it is played from 1.0")


def random_features(random, frames):
    values = random.standard_normal((frames, 100)).astype(np.float32) / 10
    return Features(values, np.ones(frames), np.zeros(frames))


def test_a_band_finds_a_planted_path_in_linear_memory():
    def peak(frames):
        random = np.random.default_rng(0)
        written = random_features(random, 2 * frames)
        places = np.r_[0, np.cumsum(random.integers(0, 3, frames - 1))]
        heard = Features(written.values[places], np.ones(frames), np.zeros(frames))
        tracemalloc.start()
        path = warping.best_path(
            heard, written, 0.02, places + random.integers(-40, -5, frames), 50
        )
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_array_equal(path.positions, places)
        return used

    assert peak(1200) < 4.5 * peak(300)


def test_the_benchmark_ranks_the_ideal_mask_first(tmp_path, capsys):
    notes = timed(score(seconds=4), [0, 4], [0.2, 4])
    (tmp_path / "duet").mkdir()
    (tmp_path / "duet/score.csv").write_text(Placement(notes, 0, [], []).table())
    for name, part in zip(("violin", "guitar"), perform(notes), strict=True):
        soundfile.write(tmp_path / f"duet/{name}.wav", part, RATE)
    benchmark.main([str(tmp_path), "exact", "others"])
    ideal, own, _, warned = map(float, re.findall(r"-?\d+\.\d\d$", capsys.readouterr().out, re.M))
    assert ideal > own > 8
    assert not warned
