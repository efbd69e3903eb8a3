"""The tracks of a Standard MIDI File, and the time of each tick."""

import io
import struct
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from mido import Message

from tfnmf.errors import InputError

MAX_MIDI_BYTES = 4_000_000
TRACK_NAME, INSTRUMENT_NAME, PORT = 0x03, 0x04, 0x21  # kinds of meta event

_META, _SYSTEM_EXCLUSIVE = 0xFF, (0xF0, 0xF7)
_END, _TEMPO = 0x2F, 0x51
_DATA_BYTES = {0xC0: 1, 0xD0: 1, 0xF0: 0, 0xF1: 1, 0xF2: 2, 0xF3: 1}  # by status; others have 2
_USED = ("note_on", "note_off", "control_change", "program_change")


@dataclass
class MidiTrack:
    messages: list[Message] = field(default_factory=list)  # timed in ticks from the start
    tempos: list[tuple[int, int]] = field(default_factory=list)  # tick, microseconds a beat
    meta: dict[int, bytes] = field(default_factory=dict)  # the first event of each kind
    end: int = 0


@dataclass(frozen=True)
class MidiFile:
    kind: int  # 0, 1 or 2
    tracks: list[MidiTrack]
    seconds: Callable[[int], float]  # of a tick


def parse_midi(data: bytes) -> MidiFile:
    if len(data) > MAX_MIDI_BYTES:
        raise InputError(f"it is a MIDI file of more than {MAX_MIDI_BYTES // 10**6} MB")
    try:
        return _parse(data)
    except (EOFError, struct.error):
        raise InputError("it is a MIDI file that is cut off") from None
    except ValueError as error:
        raise InputError(f"it is a damaged MIDI file ({error})") from None


def _parse(data: bytes) -> MidiFile:
    if data.startswith(b"RIFF"):
        data = next((body for name, body in _chunks(data[12:], riff=True) if name == b"data"), b"")
    chunks = _chunks(data)
    kind, count, division = struct.unpack_from(">HHh", next(chunks, (b"", b""))[1])
    if division == 0 or (division < 0 and not division & 0xFF):
        raise ValueError("its ticks have no length")
    bodies = (body for name, body in chunks if name == b"MTrk")  # Other chunks are to be skipped.
    tracks = [_parse_track(body) for _, body in zip(range(count), bodies, strict=False)]
    if len(tracks) < count:
        raise EOFError
    tempos = [tempo for track in tracks for tempo in track.tempos]
    return MidiFile(kind, tracks, _clock(division, tempos))


def _chunks(data: bytes, riff: bool = False) -> Iterator[tuple[bytes, bytes]]:
    offset = 0
    while offset + 8 <= len(data):
        name, size = struct.unpack_from("<4sI" if riff else ">4sI", data, offset)
        body = data[offset + 8 : offset + 8 + size]
        if len(body) < size and not body.endswith(bytes([_META, _END, 0])):
            raise EOFError
        yield name, body
        offset += 8 + size + (size % 2 if riff else 0)


def _parse_track(body: bytes) -> MidiTrack:
    # Event by event, because mido.MidiFile loses the delay before a meta event that it does not
    # know, and refuses a whole file for an impossible key signature.
    track, file, running = MidiTrack(), io.BytesIO(body), 0
    while file.tell() < len(body) and _END not in track.meta:
        track.end += _read_quantity(file)
        status = _read_byte(file)
        if status == _META:
            kind, content = _read_byte(file), file.read(_read_quantity(file))
            track.meta.setdefault(kind, content)
            if kind == _TEMPO and (tempo := int.from_bytes(content[:3])):
                track.tempos.append((track.end, tempo))
        elif status in _SYSTEM_EXCLUSIVE:
            content = file.read(_read_quantity(file)).removesuffix(b"\xf7")
            if content.isascii():
                track.messages.append(Message("sysex", data=content, time=track.end))
        else:
            running, data = (status, []) if status >= 0x80 else (running, [status])
            size = _DATA_BYTES.get(running, _DATA_BYTES.get(running & 0xF0, 2))
            data += [min(_read_byte(file), 127) for _ in range(size - len(data))]
            message = Message.from_bytes([running, *data], time=track.end)
            if message.type in _USED:
                track.messages.append(message)
    return track


def _read_byte(file: io.BytesIO) -> int:
    if not (byte := file.read(1)):
        raise EOFError
    return byte[0]


def _read_quantity(file: io.BytesIO) -> int:
    """A number in up to four bytes of seven bits. All but the last have their top bit set."""
    value = 0
    for _ in range(4):
        byte = _read_byte(file)
        value = value << 7 | byte & 0x7F
        if byte < 0x80:
            return value
    raise ValueError("a number is longer than four bytes")


def _clock(division: int, tempos: list[tuple[int, int]]) -> Callable[[int], float]:
    """From ticks to seconds."""
    if division < 0:  # SMPTE: frames a second, and ticks a frame
        frames = -(division >> 8)
        return lambda tick: tick / ((30 / 1.001 if frames == 29 else frames) * (division & 0xFF))
    return tempo_clock(0.5 / division, [(tick, tempo / 1e6 / division) for tick, tempo in tempos])


def tempo_clock(first: float, changes: Iterable[tuple[float, float]]) -> Callable[[float], float]:
    """From ticks to seconds. A tick lasts `first` seconds until the changes (tick, seconds)."""
    ticks, times, steps = [0.0], [0.0], [first]
    for tick, step in sorted(changes, key=lambda change: change[0]):
        times.append(times[-1] + (tick - ticks[-1]) * steps[-1])
        ticks.append(tick)
        steps.append(step)

    def seconds(tick: float) -> float:
        last = bisect_right(ticks, tick) - 1
        return times[last] + (tick - ticks[last]) * steps[last]

    return seconds
