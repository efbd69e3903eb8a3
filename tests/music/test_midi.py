import io
import struct

import mido
import numpy as np
import pytest
from mido import Message, MetaMessage

from tfnmf import InputError
from tfnmf.separation import Note, read_score


def midi(*tracks, kind=1):
    """A file with 100 ticks a beat, which is 200 a second until the tempo changes."""
    file = io.BytesIO()
    mido.MidiFile(type=kind, ticks_per_beat=100, tracks=list(map(mido.MidiTrack, tracks))).save(
        file=file
    )
    return file.getvalue()


def key(pitch, ticks=100, channel=0, after=0):
    on = Message("note_on", note=pitch, channel=channel, time=after)
    return [on, on.copy(velocity=0, time=ticks)]


def named(name):
    return MetaMessage("track_name", name=name)


def program(number, channel):
    return Message("program_change", program=number, channel=channel)


def pedal(value, after=0):
    return Message("control_change", control=64, value=value, time=after)


def raw(events, division=b"\0\x64", extra=b""):
    return b"MThd\0\0\0\6\0\0\0\1" + division + extra + b"MTrk" + len(events).to_bytes(4) + events


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "piece").write_bytes(data)
        return read_score(tmp_path / "piece")

    return read


def sources(notes):
    return list(dict.fromkeys(note.source for note in notes))


def test_parts_come_in_the_files_order_named_by_track_or_instrument(read):
    data = midi(
        [named("Quintet"), program(70, 3)],
        [named("Violin"), *key(76, after=400)],
        [named("violin"), *key(72, channel=1, after=200)],
        key(48, channel=3),
        [named("Flûte\0"), *key(80, channel=2)],
        [named("Piano"), *key(60, channel=4)],
        [named("Piano"), *key(40, channel=4)],
        [named("Brass"), program(56, 5), program(57, 6), *key(60, 9, 5), *key(50, 9, 6)],
        key(36, 0, channel=9),
    )
    notes = read(data)
    assert sources(notes) == [
        *("Violin 1", "violin 2", "Bassoon", "Flûte", "Piano"),
        *("Brass Trumpet", "Brass Trombone", "Drums"),
    ]
    assert (notes[0], notes[-1]) == (
        Note(76, 2, 2.5, "Violin 1"),
        Note(36, 0, 0, "Drums", drum=True),
    )


def test_type_0_has_a_part_a_channel_also_inside_riff(read):
    events = [named("Title"), program(73, 1), program(42, 2), *key(48, 9, 2), *key(72, 9, 1)]
    data = midi(events, kind=0)
    assert sources(read(data)) == ["Flute", "Cello"]
    body = b"RMIDDISP\3\0\0\0abc\0data" + struct.pack("<I", len(data)) + data
    assert read(b"RIFF" + struct.pack("<I", len(body)) + body) == read(data)


def test_the_pedal_holds_notes_until_it_lifts_or_they_are_struck_again(read):
    keys = [*key(60), *key(64), *key(60), *key(67, 300), *key(69)]
    notes = read(midi(keys, [pedal(127, 50), pedal(100, 100), pedal(10, 250)], key(50, channel=1)))
    expected = [(0, 1), (0.5, 2), (1, 2), (1.5, 3), (3, 3.5), (0, 0.5)]
    assert [(note.start, note.end) for note in notes] == expected


NOTE = b"\0\x90\x3c\x40\x64\x3c\0"  # 100 ticks of C4, ended in running status
END = b"\0\xff\x2f\0"
UNUSUAL = {
    "unknown meta event": (raw(b"\x64\xff\x60\1a" + NOTE + END), 0.5, 1),
    "impossible key": (raw(b"\0\xff\x59\2\x20\xff" + NOTE + END), 0, 0.5),
    "system exclusive": (raw(b"\x64\xf0\2\x7e\xf7" + NOTE + END), 0.5, 1),
    "unknown chunk": (raw(NOTE + END, extra=b"XFIH\0\0\0\1a"), 0, 0.5),
    "padding": (raw(NOTE + END + b"\0\0") + b"\x1a" * 20, 0, 0.5),
    "SMPTE time": (raw(NOTE + END, division=bytes([256 - 25, 40])), 0, 0.1),
    "never released": (raw(NOTE[:4] + b"\x64" + END[1:]), 0, 0.5),
    "all notes off": (raw(NOTE[:4] + b"\x64\xb0\x7b\0\x64" + END[1:]), 0, 0.5),
    "key switch": (raw(b"\0\x90\2\x40" + NOTE + END), 0, 0.5),
}


@pytest.mark.parametrize("form", UNUSUAL)
def test_unusual_files(form, read):
    data, start, end = UNUSUAL[form]
    assert read(data) == (Note(60, start, end, "Acoustic Grand Piano"),)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (raw(NOTE + END)[:-6], "cut off"),
        (midi(key(60), key(62))[:-20], "cut off"),
        (raw(b"\0\x3c\x40" + END), "damaged"),
        (raw(NOTE + END, division=b"\0\0"), "damaged"),
        (raw(END), "no notes"),
        (midi(key(60), key(62), kind=2), "type 2"),
        (raw(bytes(5_000_000)), "more than 4 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(data, message, read):
    with pytest.raises(InputError, match=message):
        read(data)


def random_piece(random):
    tracks = [[] for _ in range(3)]
    for channel, track in enumerate(tracks):
        for pitch in random.integers(21, 109, 10).tolist():
            ticks, after, wait = random.integers(0, 300, 3).tolist()
            track += key(pitch, ticks, channel, after)
            if random.random() < 0.2:
                track.append(MetaMessage("set_tempo", tempo=200_000 + 3000 * wait, time=wait))
    return midi(*tracks)


@pytest.mark.parametrize("seed", range(5))
def test_times_are_those_at_which_mido_plays_the_notes(seed, read):
    data, now, played = random_piece(np.random.default_rng(seed)), 0, [[], [], []]
    for message in mido.MidiFile(file=io.BytesIO(data)):
        now += message.time
        if message.type == "note_on":
            played[message.channel].append(now)
    times = [(note.start, note.end) for note in read(data)]
    np.testing.assert_allclose(np.ravel(times), np.ravel(played), atol=1e-9)


def test_a_damaged_file_gives_notes_or_a_refusal(read):
    random, refused = np.random.default_rng(0), 0
    whole = np.frombuffer(random_piece(random), np.uint8)
    for _ in range(200):
        data = whole.copy()
        data[random.integers(4, len(data), 2)] = random.integers(0, 256, 2)
        try:
            assert 1 <= len(read(data.tobytes())) <= 60
        except InputError:
            refused += 1
    assert 0 < refused < 200


def on(pitch, after=0):
    return Message("note_on", note=pitch, time=after)


def off(pitch, after=0):
    return Message("note_off", note=pitch, time=after)


def controls(*pairs, channel=0):
    return [Message("control_change", control=c, value=v, channel=channel) for c, v in pairs]


@pytest.mark.parametrize("ending", [[], controls((123, 0))], ids=["no end", "all notes off"])
def test_a_lost_note_off_lengthens_only_its_own_note(ending, read):
    overlapping = [on(60, 100), on(60, 80), off(60, 20), off(60, 100)]
    notes = read(midi([*key(60), on(60, 100), *key(60, after=200), *overlapping, *ending]))
    times = [(note.start, note.end) for note in notes]
    assert times == [(0, 0.5), (1, 2), (2, 2.5), (3, 3.5), (3.4, 4)]


def test_tuning_moves_the_later_notes_of_its_channel(read):
    coarse, fine = [(101, 0), (100, 2)], [(101, 0), (100, 1)]
    steps = [
        (controls(*coarse, (6, 66)), 62),
        (controls((6, 59)), 55),
        (controls((99, 1), (98, 8), (6, 90)), 55),  # another parameter
        (controls((101, 0), (100, 0), (6, 12)), 55),  # the range of bends
        (controls(*coarse, (6, 70), channel=1), 55),
        (controls(*fine, (6, 80), (38, 64)), 55 + (16 * 128 + 64) / 8192),
        (controls((6, 64), (121, 0), (6, 0)), 55),
        ([Message("sysex", data=[0x7F, 0x7F, 4, 4, 0, 67])], 58),
    ]
    events = [event for messages, _ in steps for event in (*messages, *key(60))]
    notes = read(midi([*events, *key(36, channel=9)]))
    assert [note.pitch for note in notes] == [*(pitch for _, pitch in steps), 36]


def clarinet(name, encoding="utf-8"):
    return [named(name.encode(encoding).decode("latin-1")), program(71, 0), *key(60)]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("shift_jis", ["クラリネット", "歌"]),
        ("gbk", ["单簧管", "鼓"]),
        ("big5", ["單簧管"]),
        ("euc-kr", ["클라리넷"]),
        ("cp1251", ["Кларнет", "Маша"]),
        ("koi8-r", ["Кларнет"]),
        ("cp1252", ["Clarinette à pistons", "Große Flöte", "1º Violão", "Percussões"]),
        ("utf-8", ["Κλαρινέτο"]),
    ],
)
def test_names_in_legacy_encodings(encoding, names, read):
    assert sources(read(midi(*(clarinet(name, encoding) for name in names)))) == names


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *[("Κλαρινέτο", "cp1253"), ("Маша", "cp1251"), ("歌", "shift_jis"), ("鼓", "gbk")],
        *[("Lento ma non troppo", "ascii"), ("II. Andante", "ascii"), ("Etude Op. 10", "ascii")],
        *[("Sequenced by A. Player", "ascii"), ("© 1998", "cp1252"), ("a@example.org", "ascii")],
    ],
)
def test_the_instrument_replaces_a_name_that_is_unreadable_or_a_heading(name, encoding, read):
    assert sources(read(midi(clarinet(name, encoding)))) == ["Clarinet"]


def test_other_names_stay_and_so_does_a_heading_without_an_instrument(read):
    names = ["left", "Melody", "Clarinet (C)", "Baby grand", "Anna", "Basso continuo"]
    assert sources(read(midi(*map(clarinet, names)))) == names
    assert sources(read(midi([named("Lento"), *key(60)]))) == ["Lento"]
    fiddle = MetaMessage("instrument_name", name="Fiddle")
    assert sources(read(midi([named("Lento"), fiddle, *key(60)]))) == ["Fiddle"]
