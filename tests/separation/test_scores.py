import json

import numpy as np
import pytest
import torch

from tests.separation.helpers import RATE, assert_sums_to, drums, snr, tune
from tfnmf import ARMANMF, NMF, STFT, InputError, MarkovNMF, separate
from tfnmf.separation import Note, Separator, read_score

NOTES = (Note(60, 0, 0.5, "flûte"), Note(66, 0.5, 61.25, "cello"))
CLEAN = "pitch,start,end,source\nC4,0,0.5,flûte\nF#4,0.5,61.25,cello\n"
BARE = CLEAN.partition("\n")[2]
SAVED = {
    "clean": CLEAN,
    "no header": BARE,
    "no header, a title": "Duet in C\n\n" + BARE,
    "spaces": "pitch  start end source\n" + BARE.replace(",", "   "),
    "tabs and CRLF": CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "German Excel": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "title and empty rows": "Duet, bars 1 to 20,,\n,,,\n" + CLEAN.replace("\n", ",,\n,,,\n"),
    "padded": CLEAN.replace(",", "\u00a0, ").replace("C4", "C4\u200b") + "\x1a",
    "comments": "# pitch in MIDI\n" + CLEAN + "# the end\n",
    "decomposed letters": CLEAN.replace("û", "u\u0302"),
    "two files joined": CLEAN.replace("F#", CLEAN.partition("C4")[0] + "F#"),
    "other titles": (
        '#,Instrument,"Onset (s)",End_Time,Velocity,MIDI note\n'
        '1,flûte,0,"0,5",80,60.0\n2,cello,0:00.5,1:01.25,90,G♭4\n'
    ),
    "durations": "note,startTime,duration,source\nc4,0,.5,flûte\nFs4,.5,60.75,cello",
    "JSON rows": json.dumps([[60, 0, 0.5, "flûte"], ["Gb4", 0.5, 61.25, "cello"]]),
    "JSON objects": json.dumps([vars(note) for note in NOTES]),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it(form, tmp_path):
    (tmp_path / "score").write_bytes(SAVED[form].encode())
    assert read_score(tmp_path / "score") == NOTES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding, tmp_path):
    (tmp_path / "score").write_bytes(CLEAN.encode(encoding))
    assert read_score(tmp_path / "score") == NOTES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no notes"),
        (b"pitch,start,end\n", "no notes"),
        (b"MThd\0\0\0\6", "MIDI file"),
        (b"PK\3\4\0\0" + b"a workbook", "not text"),
        ("60,0,1,флейта".encode("cp1251"), "save it as UTF-8"),
        (b"hello\nworld", "no columns"),
        (b"[[60, 0,", "cannot use"),
        (b"pitch,start,end\n\n60,0,1\nH4,1,2", "line 4.*'H4'"),
        (b"60,zero,1\n62,1,2", "line 1.*'zero'"),
        (b"60,2,1", "start < end"),
        (b"0.5\t1.0\t60", "pitch is"),  # another order of columns
        (b"pitch (Hz),start,end\n110,0,1", "no pitch"),
        (b"pitch,start_ms,end_ms,source\n60,0,500,a", "no start"),
        (b"pitch,start,end\n60,0,5,1,5", "5 cells"),  # decimal commas
    ],
)
def test_what_could_be_misread_is_refused(content, message, tmp_path):
    (tmp_path / "score.csv").write_bytes(content)
    with pytest.raises(InputError, match=f"score.csv.*{message}|{message}.*score.csv"):
        read_score(tmp_path / "score.csv")


def test_rows_from_python():
    expected = (Note(69, 0, 1),)
    for score in (
        [("A4", 0, 1)],
        np.array([[69, 0, 1]]),
        torch.tensor([[69, 0, 1]]),
        iter(expected),
    ):
        assert Separator(score=score).score == expected
    assert expected[0].hz == 440


@pytest.mark.parametrize("model", [None, ARMANMF(ar_order=1)], ids=["nmf", "arma"])
def test_a_stem_for_each_source_in_order_of_appearance(model):
    (first, rows), (second, others) = tune("violin", 1, 2), tune("trumpet", 5, 2)
    score = [(*row[:3], name) for name, part in (("b", rows), ("a", others)) for row in part]
    true = torch.stack([first, second])
    stems = separate(true.sum(0), RATE, score=score, model=model, n_iter=15)
    assert_sums_to(stems, true.sum(0))
    assert snr(true, stems).min() > 5 > 0 > snr(true, stems.flip(0)).max()


def test_the_scores_zeros_stay_zero():
    audio, stft = tune("flute", 0, 2)[0][None], STFT(1024, 256, power=1.0)
    fit = Separator(score=[("A4", 0.8, 1.2)], free=1).fit(audio, RATE, NMF(), stft, n_iter=20)
    tone, gains = fit.factors["templates"][:, 0], fit.factors["activations"][0]
    seconds, bin_of = torch.arange(fit.frames) * 256 / RATE, lambda hz: round(hz * 1024 / RATE)
    assert torch.equal(gains > 0, (seconds > 0.717) & (seconds < 1.333))
    assert all(tone[bin_of(440 * n)] > 0 == tone[bin_of(440 * n + 220)] for n in range(1, 6))


def test_without_sources_a_stem_a_pitch_and_the_rest_last():
    melody, rows = tune("flute", 0)
    stems = separate(melody + drums(), RATE, score=[row[:3] for row in rows], free=4, n_iter=40)
    assert len(stems) == 5
    assert snr(torch.stack([melody, drums()]), torch.stack([stems[:4].sum(0), stems[4]])).min() > 7


def test_a_score_that_misses_some_of_the_recording_or_its_band():
    audio = tune("flute", 0, 1)[0]
    score = [("A4", 0.2, 0.3), (127, 0, 1), ("C4", 50, 51)]
    assert_sums_to(separate(audio, RATE, score=score, n_iter=10), audio)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": [(60, 0, 500), (62, 500, 900)]}, "in seconds"),
        ({"score": [(60, 5, 6)]}, "start after the recording"),
        ({"score": [(440, 0, 1)]}, "note 1: a pitch"),
        ({"score": [60, 0, 1]}, "expected pitch, start, end"),
        ({"score": "absent.csv"}, "cannot read"),
        ({"score": NOTES, "model": MarkovNMF()}, "nmf or arma"),
    ],
)
def test_a_score_that_cannot_apply_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        separate(torch.ones(RATE), RATE, **options)
