"""The notes of a Standard MIDI File, part by part."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from mido import Message

from tfnmf.errors import InputError
from tfnmf.music.instruments import PROGRAMS, has_two_staves
from tfnmf.music.midi_file import INSTRUMENT_NAME, PORT, TRACK_NAME, MidiTrack, parse_midi
from tfnmf.music.notes import HIGHEST, LOWEST, Note, check_count
from tfnmf.music.part_names import decode_names, is_heading, number_equal_names

_DRUMS = 9  # "channel 10"
_SUSTAIN, _RESET, _ALL_OFF = 64, 121, (120, 123)
_DATA_HIGH, _DATA_LOW, _RPN_HIGH, _RPN_LOW, _NRPN = 6, 38, 101, 100, (98, 99)
_FINE, _COARSE = (0, 1), (0, 2)  # the registered parameters (RPN) that tune a channel
_MASTER_TUNING = {(0x7F, 4, 3): _FINE, (0x7F, 4, 4): _COARSE}  # system exclusive, less its device

_Channel = tuple[bytes, int]  # Each port has 16 channels of its own.
_Event = tuple[int, Message]  # with the number of its track


@dataclass
class _Key:
    """One press of a key, in ticks."""

    track: int
    channel: int
    program: int | None
    number: int
    tuning: float  # semitones
    start: int
    end: int
    velocity: int
    lacks_off: bool


class _Tuning:
    """Follows the messages that tune one channel, or all."""

    def __init__(self) -> None:
        self._values = {_FINE: (64, 0), _COARSE: (64, 0)}  # high and low byte
        self._selected = 127, 127

    @property
    def semitones(self) -> float:
        high, low = self._values[_FINE]
        return self._values[_COARSE][0] - 64 + (high - 64 + low / 128) / 64

    def control(self, number: int, value: int) -> None:
        if number == _RPN_HIGH:
            self._selected = value, self._selected[1]
        elif number == _RPN_LOW:
            self._selected = self._selected[0], value
        elif number in (*_NRPN, _RESET):
            self._selected = 127, 127
        elif number == _DATA_HIGH:
            self._values[self._selected] = value, 0
        elif number == _DATA_LOW and self._selected == _FINE:
            self._values[_FINE] = self._values[_FINE][0], value

    def system_exclusive(self, data: Sequence[int]) -> None:
        if len(data) == 6 and (parameter := _MASTER_TUNING.get((data[0], data[2], data[3]))):
            self._values[parameter] = data[5], data[4]


def midi_notes(data: bytes, literal: bool = False) -> list[Note]:
    """Notes in seconds, held by the sustain pedal, with the parts in the file's order.

    literal: tune nothing, mend no lost note-off, and take any track name as Western text.
    """
    file = parse_midi(data)
    # Keys below C0 switch a sampler's articulation, and make no sound.
    keys = [
        key
        for key in _play(file.tracks, literal)
        if key.number >= LOWEST and LOWEST <= key.number + key.tuning <= HIGHEST
    ]
    check_count(len(keys))
    if file.kind == 2 and len({key.track for key in keys}) > 1:
        raise InputError("it is a MIDI file of type 2, with a piece in each track; save one piece")
    return [
        Note(
            key.number + key.tuning,
            file.seconds(key.start),
            file.seconds(key.end),
            name,
            key.velocity,
            key.channel == _DRUMS,
        )
        for name, part in _parts(keys, _track_names(file.tracks, keys, literal))
        for key in part
    ]


def _play(tracks: list[MidiTrack], literal: bool) -> list[_Key]:
    """Play all tracks together, since one may hold the pedal or the program for another."""
    events = [(index, message) for index, track in enumerate(tracks) for message in track.messages]
    events.sort(key=lambda event: event[1].time)
    lost = set() if literal else _without_note_off(events)
    keys: list[_Key] = []
    programs: dict[_Channel | tuple[int, _Channel], int] = {}
    tunings: dict[_Channel, _Tuning] = defaultdict(_Tuning)
    master = _Tuning()
    pressed: dict[_Channel, dict[tuple[int, int], list[_Key]]] = defaultdict(dict)
    pedalled: dict[_Channel, dict[int, list[_Key]]] = {}  # for each channel whose pedal is down
    last = max((track.end for track in tracks), default=0)

    def release(key: _Key, channel: _Channel, tick: int) -> None:
        key.end = tick
        if channel in pedalled:
            key.end = last
            pedalled[channel].setdefault(key.number, []).append(key)

    def damp(held: list[_Key], tick: int) -> None:
        for key in held:
            key.end = tick

    for order, (index, message) in enumerate(events):
        if message.type == "sysex":
            master.system_exclusive(message.data)
            continue
        channel, tick = (tracks[index].meta.get(PORT, b"\0"), message.channel), message.time
        if message.type == "program_change":
            programs[channel] = programs[index, channel] = message.program
        elif message.type == "note_on" and message.velocity:
            down = pressed[channel].setdefault((index, message.note), [])
            if down and down[-1].lacks_off:
                release(down.pop(), channel, tick)
            damp(pedalled.get(channel, {}).pop(message.note, []), tick)
            tuned = not literal and message.channel != _DRUMS
            key = _Key(
                index,
                message.channel,
                programs.get((index, channel), programs.get(channel)),
                message.note,
                master.semitones + tunings[channel].semitones if tuned else 0,
                start=tick,
                end=tracks[index].end,
                velocity=message.velocity,
                lacks_off=order in lost,
            )
            keys.append(key)
            down.append(key)
        elif message.type != "control_change":
            if down := pressed[channel].get((index, message.note), []):
                release(down.pop(0), channel, tick)
        elif message.control in _ALL_OFF:
            for down in pressed.pop(channel, {}).values():
                for key in down:
                    release(key, channel, tick)
        elif message.control == _SUSTAIN and message.value >= 64 and message.channel != _DRUMS:
            pedalled.setdefault(channel, {})
        else:
            tunings[channel].control(message.control, message.value)
            if message.control in (_SUSTAIN, _RESET):
                for held in pedalled.pop(channel, {}).values():
                    damp(held, tick)
    return keys


def _without_note_off(events: list[_Event]) -> set[int]:
    """The indices of the note-ons that are left when each note-off takes its key's latest."""
    waiting: dict[tuple[int, int], dict[int, list[int]]] = defaultdict(dict)
    ended: list[dict[int, list[int]]] = []
    for order, (track, message) in enumerate(events):
        if message.type in ("note_on", "note_off"):
            presses = waiting[track, message.channel].setdefault(message.note, [])
            if message.type == "note_on" and message.velocity:
                presses.append(order)
            elif presses:
                presses.pop()
        elif message.type == "control_change" and message.control in _ALL_OFF:
            ended.append(waiting.pop((track, message.channel), {}))
    return {x for keys in (*ended, *waiting.values()) for presses in keys.values() for x in presses}


def _track_names(tracks: list[MidiTrack], keys: list[_Key], literal: bool) -> list[str]:
    """Empty for a track that is better named after its General MIDI instrument."""
    raw = [track.meta.get(kind, b"") for track in tracks for kind in (TRACK_NAME, INSTRUMENT_NAME)]
    texts = decode_names(raw, western=literal)
    known = {key.track for key in keys if key.program is not None or key.channel == _DRUMS}
    names = []
    for index, (name, instrument) in enumerate(zip(texts[::2], texts[1::2], strict=True)):
        useful = [text for text in (name, instrument) if text and (literal or not is_heading(text))]
        names.append(useful[0] if useful else "" if index in known else name or instrument)
    return names


def _parts(keys: list[_Key], track_names: list[str]) -> list[tuple[str, list[_Key]]]:
    """A part for each channel of each track, with a name of its own."""
    channels: dict[tuple[int, int], list[_Key]] = defaultdict(list)
    for key in keys:
        channels[key.track, key.channel].append(key)
    in_track = Counter(track for track, _ in channels)
    parts: dict[tuple[int | str, int | str], tuple[str, list[_Key]]] = {}
    for (track, channel), played in sorted(channels.items()):
        instrument = "Drums" if channel == _DRUMS else PROGRAMS[played[0].program or 0]
        name = track_names[track]
        identity: tuple[int | str, int | str] = track, channel
        if in_track[track] > 1 and name and len(in_track) > 1:
            name, identity = f"{name} {instrument}", (track, instrument)
        elif in_track[track] > 1 or not name:  # The only track bears the piece's title.
            name = instrument
        elif has_two_staves(name):
            identity = name, channel
        parts.setdefault(identity, (name, []))[1].extend(played)
    names = number_equal_names([name for name, _ in parts.values()])
    return [(name, played) for name, (_, played) in zip(names, parts.values(), strict=True)]
