"""Notes as a MIDI file, and as a table that `read_score` reads."""

import os
from collections.abc import Sequence

from tfnmf.files import atomic_path
from tfnmf.music.notes import Note
from tfnmf.tables import write_table

_TICKS_A_BEAT, _TEMPO = 480, 500_000  # microseconds a beat, so a tick is about 1 ms
_DRUMS = 9  # "channel 10"
_USUAL_VELOCITY = 80


def write_midi(path: str | os.PathLike[str], notes: Sequence[Note], program: int = 0) -> None:
    """At 120 beats a minute: the pitched notes in one track, and the drums' hits in another.

    program: the General MIDI instrument of the pitched notes, counted from 0.
    """
    from mido import Message, MetaMessage, MidiFile, MidiTrack

    def ticks(seconds: float) -> int:
        return round(seconds * _TICKS_A_BEAT * 1e6 / _TEMPO)

    file = MidiFile(ticks_per_beat=_TICKS_A_BEAT)
    file.tracks.append(MidiTrack([MetaMessage("set_tempo", tempo=_TEMPO)]))
    for channel in sorted({_DRUMS * note.drum for note in notes}):
        events = []  # tick, velocity, key. Sorted, a key is released before it is struck again.
        for note in (note for note in notes if _DRUMS * note.drum == channel):
            start, key = ticks(note.start), round(note.pitch)
            events += [(start, note.velocity or _USUAL_VELOCITY, key)]
            events += [(max(ticks(note.end), start + 1), 0, key)]
        track, now = file.add_track(), 0
        track.append(Message("program_change", channel=channel, program=0 if channel else program))
        for tick, velocity, key in sorted(events):
            kind = "note_on" if velocity else "note_off"
            track.append(
                Message(kind, channel=channel, note=key, velocity=velocity, time=tick - now)
            )
            now = tick
    with atomic_path(path) as partial:
        file.save(partial)


def write_note_table(path: str | os.PathLike[str], notes: Sequence[Note]) -> None:
    rows = (
        {
            "pitch": f"{note.pitch:g}",
            "start": f"{note.start:.3f}",
            "end": f"{note.end:.3f}",
            "velocity": note.velocity,
            "source": note.source,
        }
        for note in notes
    )
    write_table(path, rows, ("pitch", "start", "end", "velocity", "source"))
