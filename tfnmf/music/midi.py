"""The notes of a Standard MIDI File, part by part."""

import io
import struct
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from mido.midifiles.midifiles import read_byte, read_message, read_variable_int

from tfnmf.errors import InputError
from tfnmf.music.instruments import PROGRAMS, has_two_staves
from tfnmf.music.notes import LOWEST, Note, as_text, check_count

MAX_MIDI_BYTES = 4_000_000

_DRUMS = 9  # "channel 10"
_META, _SYSTEM_EXCLUSIVE = 0xFF, (0xF0, 0xF7)
_TRACK_NAME, _INSTRUMENT_NAME, _PORT, _END, _TEMPO = 0x03, 0x04, 0x21, 0x2F, 0x51
_SUSTAIN, _RESET, _ALL_OFF = 64, 121, (120, 123)
_MAX_NAME = 80


@dataclass
class _Track:
    messages: list[Any] = field(default_factory=list)  # mido's, timed in ticks from the start
    tempos: list[tuple[int, int]] = field(default_factory=list)  # tick, microseconds a beat
    meta: dict[int, bytes] = field(default_factory=dict)  # the first of each kind
    end: int = 0

    @property
    def name(self) -> str:
        return _text(self.meta.get(_TRACK_NAME, b"")) or _text(self.meta.get(_INSTRUMENT_NAME, b""))

    def channel(self, message: Any) -> tuple[bytes, int]:
        """Each port has 16 channels of its own."""
        return self.meta.get(_PORT, b"\0"), message.channel


@dataclass
class _Key:
    """One press of a key, in ticks."""

    track: int
    channel: int
    program: int
    pitch: int
    start: int
    end: int
    velocity: int


def midi_notes(data: bytes) -> list[Note]:
    """Notes in seconds, held by the sustain pedal, with the parts in the file's order."""
    if len(data) > MAX_MIDI_BYTES:
        raise InputError(f"it is a MIDI file of more than {MAX_MIDI_BYTES // 10**6} MB")
    try:
        kind, division, tracks = _parsed(data)
    except (EOFError, struct.error):
        raise InputError("it is a MIDI file that is cut off") from None
    except (OSError, ValueError) as error:
        raise InputError(f"it is a damaged MIDI file ({error})") from None
    # Keys below C0 switch a sampler's articulation, and make no sound.
    keys = [key for key in _keys(tracks) if key.pitch >= LOWEST]
    check_count(len(keys))
    if kind == 2 and len({key.track for key in keys}) > 1:
        raise InputError("it is a MIDI file of type 2, with a piece in each track; save one piece")
    seconds = _clock(division, [tempo for track in tracks for tempo in track.tempos])
    return [
        Note(
            key.pitch,
            seconds(key.start),
            seconds(key.end),
            name,
            key.velocity,
            key.channel == _DRUMS,
        )
        for name, part in _parts(keys, tracks)
        for key in part
    ]


def _parsed(data: bytes) -> tuple[int, int, list[_Track]]:
    """The file's type, its unit of time and its tracks."""
    if data.startswith(b"RIFF"):
        data = next((body for name, body in _chunks(data[12:], riff=True) if name == b"data"), b"")
    chunks = _chunks(data)
    kind, count, division = struct.unpack_from(">HHh", next(chunks, (b"", b""))[1])
    if division == 0 or (division < 0 and not division & 0xFF):
        raise ValueError("its ticks have no length")
    bodies = (body for name, body in chunks if name == b"MTrk")  # Other chunks are to be skipped.
    tracks = [_track(body) for _, body in zip(range(count), bodies, strict=False)]
    if len(tracks) < count:
        raise EOFError
    return kind, division, tracks


def _chunks(data: bytes, riff: bool = False) -> Iterator[tuple[bytes, bytes]]:
    place = 0
    while place + 8 <= len(data):
        name, size = struct.unpack_from("<4sI" if riff else ">4sI", data, place)
        body = data[place + 8 : place + 8 + size]
        if len(body) < size and not body.endswith(bytes([_META, _END, 0])):
            raise EOFError
        yield name, body
        place += 8 + size + (size % 2 if riff else 0)


def _track(body: bytes) -> _Track:
    # Event by event, because mido.MidiFile loses the delay before a meta event that it does not
    # know, and refuses a whole file for an impossible key signature.
    track, file, running = _Track(), io.BytesIO(body), 0
    while file.tell() < len(body) and _END not in track.meta:
        track.end += _quantity(file)
        status = read_byte(file)
        if status == _META:
            kind, content = read_byte(file), file.read(_quantity(file))
            track.meta.setdefault(kind, content)
            if kind == _TEMPO and (tempo := int.from_bytes(content[:3])):
                track.tempos.append((track.end, tempo))
        elif status in _SYSTEM_EXCLUSIVE:
            file.read(_quantity(file))
        else:
            running, first = (status, []) if status >= 0x80 else (running, [status])
            message = read_message(file, running, first, track.end, clip=True)
            if message.type in ("note_on", "note_off", "control_change", "program_change"):
                track.messages.append(message)
    return track


def _quantity(file: io.BytesIO) -> int:
    """A number of variable length, which has at most four bytes."""
    start, window = file.tell(), io.BytesIO(file.read(4))
    value = read_variable_int(window)
    file.seek(start + window.tell())
    return value


def _clock(division: int, tempos: list[tuple[int, int]]) -> Callable[[int], float]:
    """From ticks to seconds."""
    if division < 0:  # SMPTE: frames a second, and ticks a frame
        frames = -(division >> 8)
        return lambda tick: tick / ((30 / 1.001 if frames == 29 else frames) * (division & 0xFF))
    ticks, times, steps = [0], [0.0], [0.5 / division]
    for tick, tempo in sorted(tempos, key=lambda change: change[0]):
        times.append(times[-1] + (tick - ticks[-1]) * steps[-1])
        ticks.append(tick)
        steps.append(tempo / 1e6 / division)

    def seconds(tick: int) -> float:
        last = bisect_right(ticks, tick) - 1
        return times[last] + (tick - ticks[last]) * steps[last]

    return seconds


def _keys(tracks: list[_Track]) -> list[_Key]:
    """Play all tracks together, since one may hold the pedal or the program for another."""
    events = [(index, message) for index, track in enumerate(tracks) for message in track.messages]
    events.sort(key=lambda event: event[1].time)
    keys: list[_Key] = []
    programs: dict[Any, int] = {}
    pressed: dict[Any, dict[tuple[int, int], list[_Key]]] = defaultdict(lambda: defaultdict(list))
    pedalled: dict[Any, dict[int, list[_Key]]] = {}  # for each channel whose pedal is down
    last = max((track.end for track in tracks), default=0)

    def release(key: _Key, channel: Any, tick: int) -> None:
        key.end = tick
        if channel in pedalled:
            key.end = last
            pedalled[channel].setdefault(key.pitch, []).append(key)

    def damp(held: list[_Key], tick: int) -> None:
        for key in held:
            key.end = tick

    for index, message in events:
        channel, tick = tracks[index].channel(message), message.time
        if message.type == "program_change":
            programs[channel] = programs[index, channel] = message.program
        elif message.type == "note_on" and message.velocity:
            damp(pedalled.get(channel, {}).pop(message.note, []), tick)
            program = programs.get((index, channel), programs.get(channel, 0))
            keys.append(
                _Key(
                    index,
                    channel[1],
                    program,
                    message.note,
                    tick,
                    tracks[index].end,
                    message.velocity,
                )
            )
            pressed[channel][index, message.note].append(keys[-1])
        elif message.type != "control_change":
            if down := pressed[channel][index, message.note]:
                release(down.pop(0), channel, tick)
        elif message.control in _ALL_OFF:
            for down in pressed.pop(channel, {}).values():
                for key in down:
                    release(key, channel, tick)
        elif message.control == _SUSTAIN and message.value >= 64 and channel[1] != _DRUMS:
            pedalled.setdefault(channel, {})
        elif message.control in (_SUSTAIN, _RESET):
            for held in pedalled.pop(channel, {}).values():
                damp(held, tick)
    return keys


def _parts(keys: list[_Key], tracks: list[_Track]) -> list[tuple[str, list[_Key]]]:
    """A part for each channel of each track, with a name of its own."""
    channels: dict[tuple[int, int], list[_Key]] = defaultdict(list)
    for key in keys:
        channels[key.track, key.channel].append(key)
    in_track = Counter(track for track, _ in channels)
    parts: dict[Any, tuple[str, list[_Key]]] = {}
    for (track, channel), played in sorted(channels.items()):
        instrument = "Drums" if channel == _DRUMS else PROGRAMS[played[0].program]
        name = tracks[track].name
        identity: Any = track, channel
        if in_track[track] > 1 and name and len(in_track) > 1:
            name, identity = f"{name} {instrument}", (track, instrument)
        elif in_track[track] > 1 or not name:  # The only track bears the piece's title.
            name = instrument
        elif has_two_staves(name):
            identity = name, channel
        parts.setdefault(identity, (name, []))[1].extend(played)
    names = _numbered([name for name, _ in parts.values()])
    return [(name, played) for name, (_, played) in zip(names, parts.values(), strict=True)]


def _numbered(names: list[str]) -> list[str]:
    """Violin, Violin → Violin 1, Violin 2."""
    counts = Counter(name.casefold() for name in names)
    taken, numbered = set(counts), []
    for name in names:
        if counts[name.casefold()] > 1:
            options = (f"{name} {number}" for number in range(1, len(names) + 2))
            name = next(option for option in options if option.casefold() not in taken)
            taken.add(name.casefold())
        numbered.append(name)
    return numbered


def _text(raw: bytes) -> str:
    """A MIDI file does not say its encoding."""
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return " ".join(as_text(text).split())[:_MAX_NAME]
