"""What is assumed of each kind of recording."""

from dataclasses import dataclass

from tfnmf.errors import InputError, chosen


@dataclass(frozen=True)
class Instrument:
    """name: of its weights. program: General MIDI's, from 0.

    pitches: those that it can play, as MIDI numbers.
    """

    name: str
    program: int = 0
    pitches: range = range(21, 109)
    monophonic: bool = False
    threshold: float = 0.4


ANY = Instrument("any")
PIANO = Instrument("piano")
SAMPLED_PIANO = Instrument("sampled piano")  # with recordings of most of its keys
DRUM_KIT = Instrument("drums", threshold=0.35)
INSTRUMENTS = {
    "piano": PIANO,
    "guitar": Instrument("guitar", program=25, pitches=range(35, 91)),
    "solo": Instrument("solo", program=73, monophonic=True),
    "drums": DRUM_KIT,
}
PITCHED = ("piano", "guitar", "solo")
_KEYBOARD = 60  # keys: more than other instruments have


def instrument_named(name: str | None, keys: int = 0) -> Instrument:
    """keys: how many of them the dictionary holds."""
    kind = ANY if name is None else INSTRUMENTS[chosen("instrument", name, INSTRUMENTS)]
    if keys and kind == DRUM_KIT:
        raise InputError("a dictionary holds pitched keys, so it cannot be used for drums")
    return SAMPLED_PIANO if kind in (ANY, PIANO) and keys >= _KEYBOARD else kind
