import json
import warnings
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tfnmf import InputError
from tfnmf.music import as_notes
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
        (b"PK\3\4\0\0" + b"xl/workbook.xml", "spreadsheet.*save it as CSV"),
        (b"\1\2\0\0\0\3\4\5\6", "not text"),
        ("60,0,1,флейта".encode("cp1251"), "save it as UTF-8"),
        (b"hello\nworld", "no columns"),
        (b"[[60, 0,", "cannot use"),
        (b"pitch,start,end\n\n60,0,1\nH4,1,2", "line 4.*'H4'"),
        (b"pitch,start,end\n#N/A,0,1\n62,1,2", "line 2.*'#N/A'"),
        (b"60,zero,1\n62,1,2", "line 1.*'zero'"),
        (b"pitch,start,end\n60,2,1", "start < end"),
        (b"0.5\t1.0\t60", "start,end,pitch or start,duration,pitch"),
        (b"55,56,60\n56,57,62\n57,58,64", "start,end,pitch or .*pitch,start,end"),
        (b"0,1,60,80\n1,2,62,71\n2,3,64,75", "add a header"),  # Which is the velocity?
        (b"0.5,55.1,0.4\n1.0,61.7,0.3", "start,pitch,duration or start,hz,duration"),
        (b"TIME,VALUE,DURATION\n0.5,55.1,0.4", "MIDI numbers or Hz"),
        (b"1000\t500\t60\t1\n1800\t1500\t64\t2", "add a header"),  # Bach10 gives no ends.
        (b"0,500,60\n500,1000,62", "start_ms"),
        (b"0.00,0\n0.01,220.5\n0.02,221", "pitch track"),
        (b"0,1,60,flute,p\n1,2,62,oboe,f", "several of its columns"),
        (b"pitch,start_beat,end_beat,source\n60,0,4,a", "no start"),
        (b"pitch,start,end\n60,0,1\n62,1,2\n640,2,3", "line 4.*'640'"),
        (b"pitch,start,duration\n60,1,-0.5", "line 2"),
        (b'<?xml version="1.0"?><museScore>', "export it as MusicXML or MIDI"),
        (b'{"tracks": [1]}', "no list of notes"),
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


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("scores") / "notes.txt"

    def read(text):
        path.write_text(text, encoding="utf-8")
        return read_score(path)

    return read


def assert_notes(notes, expected):
    assert [note.source for note in notes] == [(*row, "")[3] for row in expected]
    values = [astuple(note)[:3] for note in notes]
    np.testing.assert_allclose(values, [row[:3] for row in expected], atol=2e-3)


PLAYED = [(69, 25.5, 25.75), (57, 26, 26.5)]
JAMS_NOTES = [{"time": s, "duration": e - s, "value": p, "confidence": None} for p, s, e in PLAYED]
WRITTEN = {
    "Basic Pitch": (
        "start_time_s,end_time_s,pitch_midi,velocity,pitch_bend\n"
        "25.5,25.75,69,80,1,1,0,-1\n26,26.5,57,70"
    ),
    "MAPS": "OnsetTime\tOffsetTime\tMidiPitch\n25.5\t25.75\t69\n\n26\t26.5\t57\n",
    "URMP": "25.5\t\t440.0\t\t0.25\n26.0\t\t220.001\t\t0.5\n",
    "Tony": "25.5,440.01,0.25,0.8,\n26,220,0.5,0.8,\n",
    "Sonic Visualiser": "TIME,VALUE,DURATION,LEVEL,LABEL\n25.5,440,0.25,1,\n26,220,0.5,1,\n",
    "pYIN in MedleyDB": "25.5,0.25,440.01\n26,0.5,220\n",
    "mir_eval": "# onset offset Hz\n25.5 25.75 440.0\n26.0 26.5 220.0\n",
    "cante100": "25.5, 0.25, 69\n26, 0.5, 57\n",
    "Dagstuhl ChoirSet": "25.5000,25.7500,69\n26.0000,26.5000,57",
    "PHENICX": "25.5,25.75,A4\n26,26.5,A3\n",
    "Audacity": "25,5\t25,75\tA4\n\\\t400.0\t500.0\n26\t26,5\tA3\n",
    "labels with titles": "start,end,label\n25.5,25.75,A4\n26,26.5,A3",
    "pitches as labels too": "start,end,pitch,label\n25.5,25.75,69,A4\n26,26.5,57,A3",
    "Saarland": "Start;Duration;Pitch;Velocity\n025.500;000.250;69;000.273\n026;000.5;57;000.3",
    "partitura": (
        "onset_beat,onset_sec,duration_sec,pitch,track,channel,id\n"
        "51,25.5,0.25,69,0,1,n0\n52,26,0.5,57,0,1,n1"
    ),
    "other units": "pitch (Hz),onset_ms,Duration [ms]\n440,25500,250\n220,26000,500",
    "JAMS": json.dumps({"annotations": [{"namespace": "note_midi", "data": JAMS_NOTES}]}),
    "JSON lines": "\n".join(json.dumps({"midi": p, "on": s, "off": e}) for p, s, e in PLAYED),
    "JSON with notes": json.dumps({"title": "duet", "notes": [[s, e, p] for p, s, e in PLAYED]}),
    "JSON columns": '{"midi_note": [69, 57], "onset_time": [25.5, 26], "offset": [25.75, 26.5]}',
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("tool", WRITTEN)
def test_what_tools_and_datasets_write(tool, read):
    assert_notes(read(WRITTEN[tool]), PLAYED)


def test_without_a_header_lengths_may_come_first_and_notes_may_be_long(read):
    assert_notes(read("A4,0.5,25.5\nA3,0.25,26"), [(69, 25.5, 26), (57, 26, 26.25)])
    assert_notes(read("69,0,25.5\n57,2,26"), [(69, 0, 25.5), (57, 2, 26)])


def test_musicnet_counts_samples_and_numbers_its_instruments(read):
    notes = read(
        "start_time,end_time,instrument,note,start_beat,end_beat,note_value\n"
        "22050,88200,43,53,4.0,1.5,Dotted Quarter\n44100,88200,41,69,4.0,1.0,Quarter\n"
    )
    assert notes == (Note(53, 0.5, 2, "Cello"), Note(69, 1, 2, "Violin"))


@pytest.mark.parametrize("title", ["stem", "Part", "track", "voice", "label", "track_name"])
def test_the_usual_titles_of_a_source_and_its_case(title, read):
    rows = "0,1,60,80,1,Violin\n1,1,62,70,2,violin\n1,2,48,70,3,Kick"
    notes = read(f"onset_s,offset_s,pitch,velocity,channel,{title}\n{rows}")
    assert notes == (
        Note(60, 0, 1, "Violin"),
        Note(62, 1, 1, "Violin"),
        Note(48, 1, 2, "Kick", drum=True),
    )


def test_a_column_that_is_passed_over_is_mentioned(read):
    with pytest.warns(UserWarning, match="'player' is not used"):
        assert read("pitch,start,end,player\n60,0,1,Ann\n62,1,2,Bo")[0].source == ""
    with pytest.warns(UserWarning, match="column 4 .* velocities"):
        assert read("60,0,1,80\n62,1,2,71") == (Note(60, 0, 1), Note(62, 1, 2))
    assert [note.source for note in read("60,0,1,1\n62,1,2,2")] == ["1", "2"]


def test_a_dataframe_works_as_rows_do():
    rows = [(60, 0, 0.5, "flute"), (62, 0.5, 1, None)]
    frame = pd.DataFrame(rows, columns=["pitch", "start", "end", "stem"])
    turned = frame[["stem", "end", "start", "pitch"]].set_axis([7, 3])
    forms = (frame, turned, pd.DataFrame(rows), turned.to_records(), turned.itertuples())
    for score in (*forms, frame.to_dict("records"), frame.to_dict("list"), frame.values):
        assert as_notes(score) == (Note(60, 0, 0.5, "flute"), Note(62, 0.5, 1))


def test_rows_keep_their_documented_order_unless_it_is_unlikely():
    assert as_notes([(55, 56, 60, 41)]) == (Note(55, 56, 60, "41"),)
    assert_notes(as_notes(np.array([[s, e - s, p] for p, s, e in PLAYED])), PLAYED)
    assert {note.source for note in as_notes([(60, i, i + 1, 50 + i) for i in range(20)])} == {""}


def test_too_many_notes_are_refused_before_they_are_read(read):
    with pytest.raises(InputError, match="at most 200,000 notes"):
        read("x\n" * 300_000)
    with pytest.raises(InputError, match="at most 200,000 notes"):
        as_notes(iter(lambda: (60, 0, 1), None))


def random_table(random):
    """The columns of a piece that may start late, in an order that some tool could write."""
    count = random.choice([2, 3, 8, 40])
    step = random.choice([0.001, 0.25, 1])
    starts = random.choice([0, 13, 50]) + step * np.cumsum(random.integers(1, 1 / step + 2, count))
    lengths = step * random.integers(1, 1 / step + 2, count)
    pitches = random.integers(36, 90, count)
    spelt = {"pitch": pitches, "hz": 440 * 2 ** ((pitches - 69) / 12)}
    pitch = random.choice(list(spelt))
    # Nothing could tell durations from ends if none were below its start.
    lasts = random.random() < 0.5 and (lengths < starts).any()
    ends = ("duration", lengths) if lasts else ("end", starts + lengths)
    times = [("start", starts), ends]
    times.insert(random.integers(pitch == "hz", 3), (pitch, spelt[pitch]))
    columns = {title: [f"{x:.8g}" for x in values] for title, values in times}
    if random.random() < 0.3:
        columns["velocity"] = random.integers(30, 128, count).astype(str)
    names = random.choice(["alto sax", "第二"] if random.random() < 0.5 else [""], count)
    if names[0]:
        columns["part"] = names
    return columns, list(zip(pitches, starts, starts + lengths, names, strict=True))


def test_any_table_is_read_rightly_and_without_its_header_rightly_or_not_at_all(read):
    random, refused = np.random.default_rng(0), 0
    for _ in range(300):
        columns, expected = random_table(random)
        mark = random.choice(list(",;\t"))
        body = "\n".join(map(mark.join, zip(*columns.values(), strict=True)))
        assert_notes(read(mark.join(columns) + "\n" + body), expected)
        try:
            with warnings.catch_warnings(action="ignore"):
                assert_notes(read(body), expected)
        except InputError as error:
            refused += 1
            assert "header" in str(error)  # noqa: PT017
    assert refused < 60


PIECES = [
    *',;\t\n\n "[]{}:#',
    "60",
    "0.5",
    "1e400",
    "nan",
    "-1",
    "C4",
    "pitch",
    "start",
    "end",
    "hz",
]


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(["", "pitch,start,end\n", "60,0,1\n"]), st.lists(st.sampled_from(PIECES)))
@pytest.mark.filterwarnings("ignore:.*each pitch gets a stem")
def test_any_text_gives_notes_or_a_refusal(read, start, pieces):
    try:
        notes = read(start + "".join(pieces))
    except InputError:
        return
    assert all(12 <= note.pitch <= 127 and 0 <= note.start <= note.end for note in notes)


@pytest.mark.parametrize("rows", ["\t", " ", ",", ";"])
@pytest.mark.parametrize("titles", [",", ", ", "\t", " "])
def test_numpy_writes_the_header_with_other_separators_than_the_rows(titles, rows, tmp_path):
    header = titles.join(["onset", "offset", "note", "velocity"])
    table = [[0.5, 1, 60, 80], [1, 1.5, 64, 70]]
    np.savetxt(tmp_path / "notes", table, delimiter=rows, header=f"A title\n{header}")
    notes = read_score(tmp_path / "notes")
    assert notes == (Note(60, 0.5, 1), Note(64, 1, 1.5))
    assert [note.velocity for note in notes] == [80, 70]
