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
