"""The order in which the bars of a MusicXML score are played.

music21 expands each part by its own signs, though a jump is often written over the top part only.
It also passes over the jumps in <sound>, and refuses endings that are written loosely.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

from tfnmf.errors import InputError

MAX_BARS = 20_000

# The attributes of <sound> that direct the player, and the words that stand for them.
_WORDS = {
    "dacapo": r"d\.? ?c\b\.?( al .*)?|da capo( al .*)?",
    "dalsegno": r"d\.? ?s\b\.?( al .*)?|dal segno( al .*)?",
    "tocoda": r"(to|al) coda\W*",
    "coda": r"coda",
    "fine": r"fine\.?",
}


@dataclass
class _Bar:
    opens: bool = False  # a repeated section
    times: int = 0  # how often the section that it closes is played
    endings: set[int] = field(default_factory=set)  # the passes that play it; empty for all
    signs: set[str] = field(default_factory=set)


def playing_order(parts: Sequence[Element]) -> list[int]:
    """Indices of bars. After a da capo or dal segno, only last endings and no repeats are taken."""
    bars = _bars(parts)
    segno = next((index for index, bar in enumerate(bars) if "segno" in bar.signs), 0)
    codas = [index for index, bar in enumerate(bars) if "coda" in bar.signs]
    if len(codas) > 1 and not any("tocoda" in bar.signs for bar in bars):
        bars[codas[0]].signs.add("tocoda")  # The same sign marks where to leave.
    order: list[int] = []
    index, section, turn, jumped = 0, 0, 1, False
    while index < len(bars):
        bar = bars[index]
        after_endings = index and bars[index - 1].endings and not bar.endings
        if index != section and (bar.opens or after_endings):
            section, turn = index, 1
        passes = _passes(bars, index)
        if bar.endings and (passes if jumped else turn) not in bar.endings:
            index += 1
            continue
        order.append(index)
        if len(order) > MAX_BARS:
            raise InputError(f"with its repeats it has more than {MAX_BARS:,} bars")
        if bar.times and not jumped and turn < max(bar.times, passes):
            index, turn = section, turn + 1
        elif jumped and "fine" in bar.signs:
            break
        elif jumped and "tocoda" in bar.signs and codas and codas[-1] > index:
            index = codas[-1]
        elif not jumped and bar.signs & {"dacapo", "dalsegno"}:
            index, jumped = segno if "dalsegno" in bar.signs else 0, True
        else:
            index += 1
            if bar.times:
                section, turn = index, 1
    return order


def _passes(bars: list[_Bar], index: int) -> int:
    """The highest number among the endings that follow from this bar on."""
    highest = 0
    while index < len(bars) and bars[index].endings and highest <= max(bars[index].endings):
        highest = max(bars[index].endings)
        index += 1
    closed = highest and bars[index - 1].times  # The last ending may lack its bracket.
    return highest + (highest == 1 and bool(closed))


def _bars(parts: Sequence[Element]) -> list[_Bar]:
    """The signs of all parts together."""
    count = max(len(part.findall("measure")) for part in parts)
    if count > MAX_BARS:
        raise InputError(f"it has more than {MAX_BARS:,} bars")
    bars = [_Bar() for _ in range(count + 1)]
    for part in parts:
        endings: set[int] = set()
        for index, measure in enumerate(part.iterfind("measure")):
            bar, closed = bars[index], False
            for line in measure.iterfind("barline"):
                left = line.get("location") == "left"
                for ending in line.iterfind("ending"):
                    if ending.get("type") == "start":
                        endings = set(map(int, re.findall(r"\d{1,3}", ending.get("number", ""))))
                    else:
                        closed = True
                for repeat in line.iterfind("repeat"):
                    if repeat.get("direction") == "forward":
                        bars[index + (line.get("location") == "right")].opens = True
                    else:
                        times = repeat.get("times", "")
                        bars[index - left].times = int(times) if times.isdecimal() else 2
                        closed = closed or not left
            bar.endings |= endings
            bar.signs |= _signs(measure)
            endings = set() if closed else endings
    return bars[:count]


def _signs(measure: Element) -> set[str]:
    sounds = [sound.attrib for sound in measure.iter("sound")]
    signs = {name for sound in sounds for name, value in sound.items() if value != "no"}
    signs |= {name for name in ("segno", "coda") if measure.find(f".//{name}") is not None}
    for words in measure.iter("words"):
        text = " ".join((words.text or "").lower().split())
        signs |= {name for name, pattern in _WORDS.items() if re.fullmatch(pattern, text)}
    return signs - {"coda"} if signs & {"tocoda", "dacapo", "dalsegno"} else signs
