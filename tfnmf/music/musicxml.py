"""The notes of a MusicXML score as they sound: transposed, tied, and with repeats played out."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from tfnmf.errors import InputError
from tfnmf.music.instruments import PROGRAMS, is_drum
from tfnmf.music.musicxml_file import parse_musicxml
from tfnmf.music.notes import HIGHEST, LOWEST, Note, check_count
from tfnmf.music.part_names import is_heading, number_equal_names, tidy_name
from tfnmf.music.repeats import playing_order

_USUAL_TEMPO = 120.0  # quarter notes a minute
_BASS_DRUM, _BASS_DRUM_LINES = 36, ("E4", "F4")
_PLACEHOLDERS = ("", "musicxml part")  # what programs write for a part without a name
# What music21 is given of each element. The rest is engraving, which can only slow or break it.
_KEPT = {
    "measure": ("note", "backup", "forward", "attributes", "direction", "sound"),
    "attributes": ("divisions", "time"),
    "note": ("grace", "chord", "pitch", "unpitched", "rest", "duration", "tie"),
    "direction": ("direction-type", "offset", "sound"),
    "direction-type": ("metronome",),
    "forward": ("duration",),
}


class _Written(NamedTuple):
    """A note in its bar, timed in quarter notes."""

    offset: float
    length: float
    pitch: float
    drum: bool
    tied: bool  # to a later note


@dataclass
class _Bar:
    length: float = 0.0  # quarter notes
    tempos: dict[float, float] = field(default_factory=dict)  # by offset
    notes: dict[int, list[_Written]] = field(default_factory=dict)  # by part


def musicxml_notes(data: bytes) -> list[Note]:
    """Notes in seconds, with the parts in the score's order."""
    root = parse_musicxml(data)
    parts = root.findall("part")
    if not parts:
        return []
    check_count(sum(1 for _ in root.iter("note")))
    names, order = _part_names(root, parts), playing_order(parts)
    bars = _read_bars(parts)
    check_count(sum(len(notes) for index in order for notes in bars[index].notes.values()))
    starts = np.cumsum([0.0, *(bars[index].length for index in order)]).tolist()
    beats, seconds = _tempo_map(bars, order, starts)
    notes = []
    for number, name in enumerate(names):
        kit = is_drum(name)
        played = [
            note._replace(offset=start + note.offset)
            for index, start in zip(order, starts, strict=False)
            for note in bars[index].notes.get(number, [])
        ]
        for note in _join_ties(played):
            start, end = np.interp([note.offset, note.offset + note.length], beats, seconds)
            if LOWEST <= note.pitch <= HIGHEST:
                times = round(start, 6), round(end, 6)
                notes.append(Note(note.pitch, *times, name, drum=note.drum or kit))
    return notes


def _part_names(root: Element, parts: Sequence[Element]) -> list[str]:
    entries = {entry.get("id"): entry for entry in root.iterfind("part-list/score-part")}
    names = []
    for number, part in enumerate(parts, 1):
        entry = entries.get(part.get("id"), Element("score-part"))
        program = entry.findtext(".//midi-program", "").strip()
        options = [entry.findtext("part-name", ""), entry.findtext(".//instrument-name", "")]
        options += [name for count, name in enumerate(PROGRAMS, 1) if str(count) == program]
        useful = (x for x in map(tidy_name, options) if x.lower() not in _PLACEHOLDERS)
        names.append(next((name for name in useful if not is_heading(name)), f"Part {number}"))
    return number_equal_names(names)


def _read_bars(parts: Sequence[Element]) -> list[_Bar]:
    bars = [_Bar() for _ in range(max(len(part.findall("measure")) for part in parts))]
    silent_lengths = [0.0] * len(bars)
    for number, part in enumerate(parts):
        transpositions = list(_transpositions(part))
        for index, measure in enumerate(_import_part(part).getElementsByClass("Measure")):
            bar = bars[index]
            bar.notes[number] = list(_written_notes(measure, transpositions[index]))
            for mark in measure.getElementsByClass("MetronomeMark"):
                if (mark.number or mark.numberSounding) and (tempo := mark.getQuarterBPM()) > 0:
                    bar.tempos.setdefault(float(mark.offset), tempo)
            # music21 fills an empty bar with a whole bar's rest, even in an upbeat.
            if bar.notes[number]:
                bar.length = max(bar.length, float(measure.highestTime))
            silent_lengths[index] = max(silent_lengths[index], float(measure.highestTime))
    for bar, length in zip(bars, silent_lengths, strict=True):
        bar.length = bar.length or length
    return bars


def _transpositions(part: Element) -> Iterator[float]:
    """Semitones from written to sounding pitch, in each bar. music21 refuses some spellings."""
    semitones = 0.0
    for measure in part.iterfind("measure"):
        for change in measure.iterfind("attributes/transpose"):
            steps, octaves = (
                float(change.findtext(x) or 0) for x in ("chromatic", "octave-change")
            )
            semitones = steps + 12 * octaves
        yield semitones


def _import_part(part: Element) -> Any:
    """As music21's `Part`, with all its staves in one."""
    try:
        from music21.musicxml.xmlToM21 import MusicXMLImporter
    except ImportError:
        raise InputError(
            "reading MusicXML needs music21: pip install 'tfnmf[musicxml]', or export it as MIDI"
        ) from None
    for measure in part.iterfind("measure"):
        _strip_engraving(measure)
    root = Element("score-partwise")
    SubElement(SubElement(root, "part-list"), "score-part", id="P")
    SubElement(root, "part", id="P").extend(part.findall("measure"))
    try:
        with warnings.catch_warnings(action="ignore"):
            return MusicXMLImporter().xmlRootToScore(root).parts[0]
    except Exception as error:  # music21 lets errors of any kind through.
        raise InputError(f"music21 cannot read its part {part.get('id')}: {error}") from None


def _strip_engraving(element: Element) -> None:
    if element.tag == "note":
        if element.find("tie") is None:
            element.extend(Element("tie", x.attrib) for x in element.findall("notations/tied"))
        if element.find("cue") is not None:  # Cues are not played.
            element.tag = "forward" if element.find("chord") is None else "print"
    if element.tag == "direction" and element.find("sound[@tempo]") is not None:
        element[:] = [child for child in element if child.tag != "direction-type"]
    if element.tag in _KEPT:
        for child in element:
            _strip_engraving(child)
        element[:] = [child for child in element if child.tag in _KEPT[element.tag]]


def _written_notes(measure: Any, semitones: float) -> Iterator[_Written]:
    for event in measure.flatten().notes:
        for note in getattr(event, "notes", [event]):
            if drum := not hasattr(note, "pitch"):
                low = note.displayName in _BASS_DRUM_LINES
                pitch = _BASS_DRUM if low else note.displayPitch().ps
            else:
                pitch = note.pitch.ps + semitones
            tied = note.tie is not None and note.tie.type in ("start", "continue")
            length = note.quarterLength or event.quarterLength
            yield _Written(float(event.offset), float(length), pitch, drum, tied)


def _join_ties(notes: Sequence[_Written]) -> list[_Written]:
    """Notes that two staves both show, as a guitar's tablature does, count once."""
    joined: list[_Written] = []
    waiting: dict[tuple[float, float], int] = {}  # a pitch and the end of its tie → its index
    for note in sorted(set(notes)):
        index = waiting.pop((note.pitch, round(note.offset, 3)), len(joined))
        if index == len(joined):
            joined.append(note)
        else:
            joined[index] = joined[index]._replace(length=joined[index].length + note.length)
        if note.tied:
            waiting[note.pitch, round(note.offset + note.length, 3)] = index
    return joined


def _tempo_map(
    bars: Sequence[_Bar], order: Sequence[int], starts: Sequence[float]
) -> tuple[list[float], list[float]]:
    """Quarter notes and seconds at each bar and change of tempo. A jump takes its bar's tempo."""
    tempo = next((bar.tempos[min(bar.tempos)] for bar in bars if bar.tempos), _USUAL_TEMPO)
    written = []
    for bar in bars:
        inside = {min(max(offset, 0), bar.length): value for offset, value in bar.tempos.items()}
        written.append(sorted(({0.0: tempo} | inside).items()))
        tempo = written[-1][-1][1]
    changes = [
        (start + offset, tempo)
        for index, start in zip(order, starts, strict=False)
        for offset, tempo in written[index]
    ]
    beats = [beat for beat, _ in changes] + [starts[-1]]
    lengths = np.diff(beats) * 60 / np.array([tempo for _, tempo in changes])
    return beats, [0.0, *np.cumsum(lengths).tolist()]
