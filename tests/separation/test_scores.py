import numpy as np
import pytest
import torch

from tests.recordings import note
from tests.separation.helpers import RATE, assert_sums_to, drums, snr, tune
from tfnmf import ARMANMF, STFT, InputError, MarkovNMF, separate
from tfnmf.audio import stream_stems
from tfnmf.separation.plan import resolve
from tfnmf.separation.request import Request
from tfnmf.separation.stems import stems_of
from tfnmf.task import Recording


@pytest.mark.parametrize("model", [None, ARMANMF(ar_order=1)], ids=["nmf", "arma"])
def test_a_stem_for_each_source_in_order_of_appearance(model):
    (first, rows), (second, others) = tune("violin", 1, 2), tune("trumpet", 5, 2)
    score = [(*row[:3], name) for name, part in (("b", rows), ("a", others)) for row in part]
    true = torch.stack([first, second])
    stems = separate(true.sum(0), RATE, score=score, model=model, n_iter=15)
    assert_sums_to(stems, true.sum(0))
    assert snr(true, stems).min() > 5 > 0 > snr(true, stems.flip(0)).max()


def fitted(audio, score, stft=None, **stems):
    recording = Recording.of(audio[None], RATE)
    request = Request(stft=stft or {}, stems={"score": score, **stems})
    fit, _ = resolve(request).fit_alone(recording)
    return stems_of(fit, recording).split


def test_a_note_sounds_only_around_its_time_and_at_its_partials():
    audio = torch.from_numpy(np.pad(note("flute", 69, 0.4), (12800, 16000))).float()
    split = fitted(audio, [("A4", 0.8, 1.2, "flute")], STFT(1024, 256, power=1.0), free=1)
    assert split.labels == ["flute A4"] * 3 + ["rest 1"]
    tone, gains = split.fit.factors["templates"][:, 0], split.fit.factors["activations"][0]
    seconds, bin_of = torch.arange(len(gains)) * 256 / RATE, lambda hz: round(hz * 1024 / RATE)
    assert torch.equal(gains > 0, (seconds > 0.737) & (seconds < 1.64))
    assert all(tone[bin_of(440 * n)] > 20 * tone[bin_of(440 * n + 220)] for n in range(1, 6))


def test_an_instruments_other_notes_settle_a_unison():
    """Only the way in which each one's notes die away tells who plays what of the last note."""
    parts = {"guitar": [(55, 0), (59, 1), (64, 2), (67, 6)], "flute": [(72, 3), (76, 4), (67, 6)]}
    true = torch.zeros(2, 7 * RATE)
    for row, (name, notes) in zip(true, parts.items(), strict=True):
        for pitch, start in notes:
            sound = note(name, pitch + 0.1 * (name == "flute"), 0.9)
            row[start * RATE :][: len(sound)] += torch.from_numpy(sound)
    score = [(p, t, t + 0.9, name) for name, notes in parts.items() for p, t in notes]
    guitar, flute = separate(true.sum(0), RATE, score=score)[:, round(6.5 * RATE) :]
    assert flute.norm() > 3 * guitar.norm()


@pytest.mark.filterwarnings("ignore:the score does not match")
def test_a_quiet_part_keeps_its_times_and_takes_nothing_of_the_rest():
    (melody, rows), (other, _) = tune("flute", 0, 3), tune("cello", 1, 3)
    true = torch.stack([0.3 * melody, other])
    assert snr(true, separate(true.sum(0), RATE, score=rows, free=8))[0] > 8


def test_drums_are_not_taken_for_pitches():
    melody, rows = tune("cello", 0, 3)
    hits = [(40 + i % 3, i / 4, i / 4, "Drums") for i in range(12)]
    true = torch.stack([melody, drums(3)])
    assert snr(true, separate(true.sum(0), RATE, score=rows + hits)).min() > 9


@pytest.mark.parametrize("stft", [{"power": 2.0}, {"bins_per_octave": 36}, {"n_mels": 128}])
def test_other_spectrograms(stft):
    (first, rows), (second, others) = tune("cello", 1, 2), tune("flute", 5, 2)
    split = fitted(first + second, rows + others, stft)
    stems = torch.cat(
        list(stream_stems((first + second)[None], split.parts, split.fit.frames, split.fit.stft)),
        -1,
    )
    assert snr(torch.stack([first, second]), stems).min() > 10


@pytest.mark.filterwarnings("ignore:the score does not match")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("audio", [torch.zeros(RATE), torch.ones(1), 1e-12 * drums(1).double()])
def test_silence_one_sample_and_a_faint_noise(audio):
    assert_sums_to(separate(audio, RATE, score=[(60, 0, 0), (64, 0, 1)]), audio)


def test_without_sources_a_stem_a_pitch_and_the_rest_last():
    melody, rows = tune("flute", 0)
    stems = separate(melody + drums(), RATE, score=[row[:3] for row in rows], free=4, n_iter=40)
    assert len(stems) == 5
    assert snr(torch.stack([melody, drums()]), torch.stack([stems[:4].sum(0), stems[4]])).min() > 7


def test_a_score_that_misses_some_of_the_recording_or_its_band():
    audio = tune("flute", 0, 1)[0]
    score = [("A4", 0.2, 0.3), (127, 0, 1), ("C4", 50, 51)]
    with pytest.warns(UserWarning, match="1 of the score's 3 notes falls outside"):
        assert_sums_to(separate(audio, RATE, score=score, align=False), audio)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": [(60, 0, 500), (62, 500, 900)]}, "in seconds"),
        ({"score": [(60, 5, 6)]}, "start after the recording"),
        ({"score": [(60, 0, 1), (62, 1e5, 1e5)]}, "3 hours needs align=false"),
        ({"score": [(440, 0, 1)]}, "note 1: a pitch"),
        ({"score": [60, 0, 1]}, "expected pitch, start, end"),
        ({"score": "absent.csv"}, "cannot read"),
        ({"score": [(60, 0, 1)], "model": MarkovNMF()}, "nmf or arma"),
    ],
)
def test_a_score_that_cannot_apply_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        separate(torch.ones(RATE), RATE, **options)


def test_sound_without_notes_gets_a_warning_where_no_rest_is_wanted():
    melody, rows = tune("flute", 0, 2)
    with pytest.warns(UserWarning, match="no notes for . s of sound"):
        separate(torch.cat([melody, tune("cello", 0, 4)[0]]), RATE, score=rows, free=0)
