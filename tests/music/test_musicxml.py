import io
import sys
import zipfile

import pytest

from tfnmf import InputError
from tfnmf.music import musicxml_file, read_score

music21 = pytest.importorskip("music21")

OPEN = '<barline location="left"><repeat direction="forward"/></barline>'
CLOSE = '<barline location="right"><repeat direction="backward"/></barline>'
TIE, UNTIE = '<tie type="start"/>', '<tie type="stop"/>'


def note(name, length=2, after="", before=""):
    """length: in quarter notes."""
    pitch = f"<pitch><step>{name[0]}</step><octave>{name[1:] or 4}</octave></pitch>"
    return f"<note>{before}{pitch}<duration>{length}</duration>{after}</note>"


def ending(numbers, bar):
    start = f'<barline location="left"><ending number="{numbers}" type="start"/></barline>'
    return f'{start}{bar}<barline><ending number="{numbers}" type="stop"/></barline>'


def direction(content, sound=""):
    return f"<direction><direction-type>{content}</direction-type>{sound}</direction>"


def words(text):
    return direction(f"<words>{text}</words>")


def transpose(semitones, octaves=0):
    inner = f"<chromatic>{semitones}</chromatic><octave-change>{octaves}</octave-change>"
    return f"<attributes><transpose>{inner}</transpose></attributes>"


def sheet(**parts):
    """A score in 2/4, from each part's bars."""
    time = "<time><beats>2</beats><beat-type>4</beat-type></time>"
    start = f"<attributes><divisions>1</divisions>{time}</attributes>"
    names, bodies = "", ""
    for index, (name, bars) in enumerate(parts.items()):
        names += f'<score-part id="P{index}"><part-name>{name}</part-name></score-part>'
        measures = (
            f'<measure number="1">{start * (not n)}{x}</measure>' for n, x in enumerate(bars)
        )
        bodies += f'<part id="P{index}">{"".join(measures)}</part>'
    return f"<score-partwise><part-list>{names}</part-list>{bodies}</score-partwise>"


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, name="piece.musicxml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return [(x.pitch, x.start, x.end, x.source) for x in read_score(tmp_path / name)]

    return read


def test_parts_sound_at_their_own_pitch(read):
    octave = direction('<octave-shift type="down" size="8"/>')
    assert read(
        sheet(
            Clarinet=[transpose(-2) + note("D"), transpose(-3) + note("D")],
            Bass=[transpose(0, -1) + note("E3"), note("E3")],
            Flute=[octave + note("C6") + direction('<octave-shift type="stop" size="8"/>')],
        )
    ) == [
        (60, 0, 1, "Clarinet"),
        (59, 1, 2, "Clarinet"),
        (40, 0, 1, "Bass"),
        (40, 1, 2, "Bass"),
        (84, 0, 1, "Flute"),
    ]


C, D, E, F, G = map(note, "CDEFG")


@pytest.mark.parametrize(
    ("bars", "played"),
    [
        ([C, OPEN + D, E + CLOSE, F], "CDEDEF"),
        ([C + CLOSE, D + CLOSE], "CCDD"),
        ([C + CLOSE.replace("/>", ' times="3"/>'), D], "CCCD"),
        ([C, ending(1, D + CLOSE), ending(2, E), F + CLOSE], "CDCEFF"),
        ([C, ending("1, 2", D + CLOSE), ending(3, E)], "CDCDCE"),
        ([C, ending(1, D + CLOSE), ending(2, E + CLOSE), ending(3, F)], "CDCECF"),
        ([C, ending(1, D + CLOSE), E, F + words("D.C.")], "CDCEFCEF"),
        ([C + CLOSE, D + words("Fine"), E + words("D.C. al Fine")], "CCDECD"),
        ([C, ending(1, D + CLOSE), ending(2, E), F + '<sound dacapo="yes"/>'], "CDCEFCEF"),
        (
            [
                C,
                direction("<segno/>") + D,
                E + words("To Coda"),
                F + words("D.S. al Coda"),
                direction("<coda/>") + G,
            ],
            "CDEFDEG",
        ),
    ],
)
def test_repeats_and_jumps_over_one_part_hold_for_all(read, bars, played):
    notes = read(sheet(top=bars, below=[C, D, E, F, G][: len(bars)]))
    pitches = [{"C": 60, "D": 62, "E": 64, "F": 65, "G": 67}[name] for name in played]
    expected = [(pitch, second, second + 1) for second, pitch in enumerate(pitches)]
    assert [x[:3] for x in notes] == 2 * expected


def test_ties_hold_across_bars_and_into_either_ending(read):
    chord = note("C", after=TIE) + note("E", before="<chord/>")
    bars = [chord, ending(1, note("C", after=UNTIE) + CLOSE), ending(2, note("C", after=UNTIE))]
    assert [x[:3] for x in read(sheet(a=bars))] == [(60, 0, 2), (64, 0, 1), (60, 2, 4), (64, 2, 3)]


def test_tempo_marks_hold_for_all_parts_and_again_in_a_repeat(read):
    half = direction(
        "<metronome><beat-unit>half</beat-unit><per-minute>30</per-minute></metronome>"
    )
    bars = [half + C, note("D", 1) + '<sound tempo="240"/>' + note("E", 1) + CLOSE]
    notes = read(sheet(a=bars, b=[C, C]))
    assert [x[1:3] for x in notes if x[3] == "b"] == [(0, 2), (2, 3.25), (3.25, 5.25), (5.25, 6.5)]


def test_two_staves_are_one_part_and_cues_and_chord_symbols_are_silent(read):
    staves = "<attributes><staves>2</staves></attributes>"
    left = "<backup><duration>2</duration></backup>" + note("C3", after="<staff>2</staff>")
    symbol = "<harmony><root><root-step>G</root-step></root><kind>major</kind></harmony>"
    cued = symbol + note("A", 1, before="<cue/>") + note("D", 1)
    assert read(sheet(Piano=[staves + C + left, cued])) == [
        (48, 0, 1, "Piano"),
        (60, 0, 1, "Piano"),
        (62, 1.5, 2, "Piano"),
    ]


def test_an_upbeat_is_as_short_in_a_part_that_rests(read):
    assert read(sheet(a=[note("C", 1), D], b=["", E]))[-1] == (64, 0.5, 1.5, "b")


def test_real_scores():
    """music21's own expansion is the reference, on a piece whose repeats it takes rightly."""
    path = music21.corpus.getWork("leadSheet/fosterBrownHair")
    score = music21.converter.parse(path, forceSource=True, storePickle=False)
    played = score.expandRepeats().stripTies().flatten().getElementsByClass("Note")
    expected = [(x.pitch.ps, x.offset / 2, (x.offset + x.quarterLength) / 2) for x in played]
    assert [(x.pitch, x.start, x.end) for x in read_score(path)] == expected
    kit = read_score(music21.corpus.getWork("demos/drum_sample"))
    assert all(x.drum for x in kit)
    assert 36 in {x.pitch for x in kit}


SONG = sheet(フルート=[C, D])
CONTAINER = '<container><rootfiles><rootfile full-path="a/b.xml"/></rootfiles></container>'
DOCTYPE = '<!DOCTYPE score-partwise PUBLIC "-//Recordare//DTD MusicXML 3.1 Partwise//EN" "p.dtd">'
TIMEWISE = (
    '<score-timewise><part-list><score-part id="P"><part-name>フルート</part-name></score-part>'
    '</part-list><measure><part id="P"><attributes><divisions>1</divisions></attributes>'
    f'{C}</part></measure><measure><part id="P">{D}</part></measure></score-timewise>'
)


def declared(encoding):
    return f'<?xml version="1.0" encoding="{encoding}"?>{DOCTYPE}{SONG}'


SAVED = {
    "with a mark": declared("UTF-8").encode("utf-8-sig"),
    "UTF-16": declared("UTF-16").encode("utf-16"),
    "wrongly declared": declared("UTF-16"),
    "Shift-JIS": declared("Shift_JIS").encode("shift_jis"),
    "after a blank line": "\r\n" + declared("UTF-8"),
    "zipped": zipped({"META-INF/container.xml": CONTAINER, "a.xml": "<a/>", "a/b.xml": SONG}),
    "zipped by hand": zipped({"song.musicxml": SONG, "__MACOSX/._song.musicxml": ""}),
    "timewise": TIMEWISE,
}


@pytest.mark.parametrize("how", SAVED)
def test_however_it_is_saved(read, how):
    assert read(SAVED[how], "piece.XML") == [(60, 0, 1, "フルート"), (62, 1, 2, "フルート")]


REFUSED = {
    "damaged XML": SONG[:-30],
    "no MusicXML score": '<?xml version="1.0"?><html/>',
    "entities": '<!DOCTYPE a [<!ENTITY b "c">]>' + SONG,
    "cannot be opened": zipped({"a.xml": SONG})[:-40],
    "0 MusicXML scores": zipped({"a.txt": ""}),
    "more than 1 MB of XML": zipped({"a.xml": SONG + " " * 10**6}),
    "more than 20,000 bars": sheet(a=[C + CLOSE.replace("/>", ' times="999999999"/>')]),
    "has no notes": sheet(a=[""]),
    "music21 cannot read its part P0": sheet(a=[note("H")]),
    "MuseScore file.*export it as MusicXML": zipped({"a.mscx": "<museScore/>"}),
    "MEI file.*convert it": '<?xml version="1.0"?><mei/>',
    "PDF.*scanner": "%PDF-1.7",
    "ABC notation": "X:1\nK:G\nGABc|",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, monkeypatch, message):
    monkeypatch.setattr(musicxml_file, "MAX_XML_BYTES", 10**6)
    with pytest.raises(InputError, match=message):
        read(REFUSED[message])


def test_a_format_is_known_by_its_suffix_too(read):
    with pytest.raises(InputError, match="Finale"):
        read(zipped({"score.dat": ""}), "piece.musx")


def test_the_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "music21.musicxml.xmlToM21", None)
    with pytest.raises(InputError, match=r"tfnmf\[musicxml\]"):
        read(SONG)
